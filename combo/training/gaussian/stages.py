"""The stages of maximum-likelihood training. Each starts from the one before."""

from collections import Counter
from dataclasses import replace

from combo.features.dataset import Dataset
from combo.features.front_end import FrontEnd
from combo.features.layers import Deltas, Splice
from combo.graphs.config import HmmConfig
from combo.graphs.hmm import Hmm
from combo.graphs.vocabulary import POSITIONS
from combo.system.adaptation.fmllr import adapt
from combo.system.model import AcousticModel
from combo.training.config import LdaConfig, MonophoneConfig, SatConfig, TreeConfig, TriphoneConfig
from combo.training.gaussian import sizes
from combo.training.gaussian.initialisation import flat_start, retie
from combo.training.gaussian.projections import estimate_lda, update_stc
from combo.training.gaussian.retraining import with_speaker_independent
from combo.training.trainer import Fit, Trainer

_FEWEST_EXAMPLES = 10  # utterances with a phone, from which the monophones learn it


def train_monophones(trainer: Trainer, config: MonophoneConfig, hmm: HmmConfig) -> AcousticModel:
    """Context-independent phones on cepstra and deltas, from a flat start."""
    front_end = trainer.front_end.with_layers(Deltas())
    data = _first_utterances(trainer, config.utterances)
    fit = flat_start(trainer, data, front_end, Hmm.untrained(hmm, trainer.inventory))
    gaussians = config.gaussians or sizes.monophone_gaussians(trainer.hours)
    return trainer.run_em(fit, config, gaussians).model


def _first_utterances(trainer: Trainer, count: int) -> Dataset:
    """Return the shortest utterances, and more of those with a phone that these seldom have.

    A phone that is learnt from one example fits no other, and its utterances would never align.
    """
    vocabulary, chosen, seen = trainer.vocabulary, list[str](), Counter[int]()
    for utterance in sorted(trainer.data.utterances, key=lambda utterance: utterance.length):
        words = map(vocabulary.first_pronunciation, vocabulary.encode(utterance.words))
        phones = {phone // POSITIONS for word in words for phone in word.tolist()}
        if len(chosen) < count or any(seen[phone] < _FEWEST_EXAMPLES for phone in phones):
            chosen.append(utterance.id)
            seen.update(phones)
    return trainer.data.only(chosen)


def train_triphones(
    trainer: Trainer,
    previous: AcousticModel,
    config: TriphoneConfig,
    tree: TreeConfig,
) -> AcousticModel:
    """Tied context-dependent phones on the same features."""
    states, gaussians = sizes.tied_model(config, trainer.hours, share=2 / 3)
    fit = trainer.align(previous, trainer.adapted(previous), best_path=True)
    fit = retie(trainer, fit, previous.front_end, states, tree)
    return trainer.run_em(fit, config, gaussians).model


def train_lda(
    trainer: Trainer,
    previous: AcousticModel,
    config: LdaConfig,
    tree: TreeConfig,
    features: FrontEnd | None = None,
    score_scale: float | None = None,
) -> AcousticModel:
    """Spliced ``features``, by default MFCC, through LDA, with a semi-tied covariance.

    The model has the ``score_scale`` of ``previous``, unless one is given.
    """
    states, gaussians = sizes.tied_model(config, trainer.hours)
    fit = trainer.align(previous, trainer.data, best_path=True)
    fit = replace(fit, model=previous.rescaled(score_scale or previous.score_scale))
    spliced = (features or trainer.front_end).then(Splice(config.splice, config.splice_step))
    fit = retie(
        trainer, fit, spliced.then(estimate_lda(fit, spliced, config.dimension)), states, tree
    )
    return trainer.run_em(fit, config, gaussians, update_stc, config.stc_updates).model


def train_sat(
    trainer: Trainer, previous: AcousticModel, config: SatConfig, tree: TreeConfig
) -> AcousticModel:
    """Speaker-adaptive training: the same features through each speaker's fMLLR transform."""

    def update_fmllr(fit: Fit, iterations: int = 1) -> Fit:
        """One step is enough from a transform that was estimated before."""
        settings = replace(config.fmllr, iterations=iterations)
        return replace(fit, data=adapt(fit.model, fit.data, fit.alignments, settings))

    states, gaussians = sizes.tied_model(config, trainer.hours)
    fit = update_fmllr(
        trainer.align(previous, trainer.data, best_path=True), config.fmllr.iterations
    )
    fit = retie(trainer, fit, previous.front_end, states, tree)
    fit = trainer.run_em(fit, config, gaussians, update_fmllr, config.fmllr_updates)
    return with_speaker_independent(fit, trainer.config.gaussians)
