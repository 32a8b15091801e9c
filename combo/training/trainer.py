"""The training data, and the passes over it: aligning, accumulating, and EM made of those two.

A *stage* is a function from a :class:`Trainer` and earlier results to a new result, which an
experiment caches. Within a stage, a :class:`Fit` holds the model with its present alignments.
:meth:`Trainer.run_em` is the loop that all of Kaldi's ``steps/train_*.sh`` scripts share.

The stages here need nothing more than an alignment: they train a user's emissions, find wrong
transcripts, and estimate the probabilities of pronunciations.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Any

import numpy as np

from combo.common.errors import require
from combo.common.journal import add_curve_point
from combo.common.parallel import parallel_sum
from combo.common.progress import track
from combo.common.ragged import rows_of
from combo.common.storable import storable
from combo.config.decoding import DecodeConfig
from combo.config.training import Schedule, TrainingConfig
from combo.emissions.base import Emissions, require_kind
from combo.emissions.gaussian import mix_up
from combo.features.dataset import Dataset, Transforms, Utterance
from combo.features.front_end import FrontEnd
from combo.graphs.vocabulary import NO_WORD, SILENCE, Vocabulary
from combo.search.engine import Engine
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.alignment import Alignment, Alignments, by_utterance, in_gpu_batches
from combo.system.fmllr import Fmllr, estimate_fmllr
from combo.system.model import AcousticModel
from combo.system.verification import goodness_of_pronunciation

log = logging.getLogger(__name__)

# The mean goodness of pronunciation (GOP) of each utterance, or None if it does not align.
UtteranceGops = dict[str, float | None]

# With more than this, an hour, iterations that go on to split Gaussians use every second frame.
_AMPLE_FRAMES = 360_000

# One frame in this many is scored, in the quick check of all transcripts and in the close one.
_QUICK_STRIDE, _CLOSE_STRIDE = 12, 3
# A GOP this far above the median makes a transcript suspect, or poor. Right transcripts stay under
# the second margin, and wrong ones are far over it.
_SUSPECT_MARGIN, _POOR_MARGIN = 1.5, 2.5

# A word's rate of pauses is pulled towards that of all words, as if by this many more occurrences.
_PRIOR_WORDS = 2.0


@dataclass(frozen=True)
class Fit:
    """A model in training, its data with any speaker transforms, and an alignment of each batch."""

    model: AcousticModel
    data: Dataset
    alignments: Sequence[Alignment]

    def statistics(self) -> Any:
        """Return the statistics of the emissions over all the data, like ``gmm-acc-stats-ali``."""
        emissions = require_kind(Emissions, self.model.emissions)
        alignments, data = in_gpu_batches(self.alignments, self.data)

        def add(statistics: Any, index: int) -> None:
            frames = self.model.frames(data[index]).values
            emissions.accumulate(statistics, frames, alignments[index].occupancy(frames.device))

        return parallel_sum(add, emissions.new_statistics, range(len(data)), "Statistics")

    def halved(self, parity: int) -> "Fit":
        """Return a fit of only the even or the odd frames, each counted twice.

        Neighbouring frames are so alike that little is lost.
        """
        halves = (alignment.where(alignment.frames % 2 == parity) for alignment in self.alignments)
        doubled = (replace(alignment, weights=2 * alignment.weights) for alignment in halves)
        return replace(self, alignments=Alignments.of(doubled, self.data))

    def transition_counts(self) -> np.ndarray:
        """Return how often the alignments take each transition of the HMMs."""
        size = self.model.hmm.num_transitions
        counts = (
            np.bincount(alignment.transitions, alignment.weights, size)
            for alignment in self.alignments
        )
        return sum(counts, np.zeros(size))

    def unaligned(self) -> list[str]:
        """Return the ids of the utterances that have no alignment, and so are not trained on."""
        parts = by_utterance(self.alignments, self.data)
        return [utterance_id for utterance_id, part in parts.items() if not len(part.frames)]


@storable
@dataclass(frozen=True)
class Aligned:
    """The training data's speaker transforms and alignments, for later stages to start from.

    This is what Kaldi keeps in an ``_ali`` directory.
    """

    transforms: Transforms
    alignments: Sequence[Alignment]

    def fit(self, model: AcousticModel, data: Dataset) -> Fit:
        """Return the fit of ``model`` to the training ``data``, with these alignments."""
        return Fit(model, data.adapted(self.transforms), self.alignments)


@dataclass(frozen=True)
class Trainer:
    """What every stage of training is given: the data, the lexicon and the means of searching.

    Attributes:
        data: The transcribed training speech, with no speaker transforms.
        front_end: The front end of the MFCC, without layers.
        vocabulary: The lexicon that transcripts are aligned with.
        inventory: The names of the base phones.
    """

    data: Dataset
    front_end: FrontEnd
    vocabulary: Vocabulary
    inventory: list[str]
    engine: Engine
    config: TrainingConfig
    seed: int

    @property
    def hours(self) -> float:
        """Return the hours of training speech."""
        return self.data.num_frames * self.front_end.frame_shift / 3600

    def aligner(self, model: AcousticModel, best_path: bool = False) -> Aligner:
        """Return an aligner by the configured algorithm, or by Viterbi if ``best_path`` is set."""
        return Aligner(model, self.vocabulary, self.engine, self.config.pruning(best_path))

    def align(self, model: AcousticModel, data: Dataset, best_path: bool = False) -> Fit:
        """Align ``data`` with ``model``. The frames of model-labelled words get their weights.

        Raises:
            ComboError: If no utterance aligns.
        """
        alignments = require_aligned(self.aligner(model, best_path).align(data))
        if any(utterance.doubts for utterance in data.utterances):
            alignments = Alignments.of(map(_weighted, alignments, data.groups), data)
        return Fit(model, data, alignments)

    def adapted(self, model: AcousticModel) -> Dataset:
        """Return the training data, with fMLLR transforms if ``model`` uses them."""
        return self.aligner(model.ml_model()).adapted(self.data, DecodeConfig())

    def run_em(
        self,
        fit: Fit,
        schedule: Schedule,
        gaussians: int,
        transform: Callable[[Fit], Fit] | None = None,
        transform_updates: int = 0,
    ) -> Fit:
        """Train the Gaussians and the transitions by EM, while mixing up.

        Args:
            fit: The model to start from, with its first alignments.
            schedule: How many iterations there are, and which of them realign.
            gaussians: The number of Gaussians, in all states together, to mix up to.
            transform: It re-estimates a transform of the features, such as MLLT or fMLLR.
            transform_updates: How often it does so: before iterations 2, 4 and so on, counted from
                0.

        Returns:
            The trained model, with the last alignments. Utterances that did not align are named in
            a warning.
        """
        random = np.random.default_rng(self.seed)
        start = len(fit.model.gaussians.means)
        for iteration in track(range(schedule.iterations), "Iterations", schedule.iterations):
            if schedule.realigns(iteration):
                fit = self.align(fit.model, fit.data)
            if transform and iteration in range(2, 2 * transform_updates + 1, 2):
                fit = transform(fit)
            size = schedule.size_after(iteration, start, gaussians)
            is_rough = size and fit.data.num_frames > _AMPLE_FRAMES  # it is to be split anyway
            statistics = (fit.halved(iteration % 2) if is_rough else fit).statistics()
            emissions = fit.model.gaussians.update(statistics, self.config.gaussians)
            if size:
                emissions = mix_up(
                    emissions, statistics.occupancy, size, self.config.gaussians, random
                )
            hmm = fit.model.hmm.update(fit.transition_counts())
            fit = replace(fit, model=fit.model.replace(emissions=emissions, hmm=hmm))
            likelihood = statistics.log_likelihood / statistics.occupancy.sum()
            log.debug("Iteration %d: log-likelihood %.4f a frame", iteration + 1, likelihood)
            add_curve_point("log-likelihood a frame", likelihood)
        skipped = fit.unaligned()
        if skipped:
            log.warning(
                "%d of %d utterances did not align to their transcripts, and were skipped: %s",
                len(skipped),
                len(fit.data.utterances),
                " ".join(skipped),
            )
        return fit


def _weighted(alignment: Alignment, utterances: Sequence[Utterance]) -> Alignment:
    weights = np.concatenate([utterance.weights(utterance.length) for utterance in utterances])
    return replace(alignment, weights=alignment.weights * weights[alignment.frames])


def require_aligned(alignments: Sequence[Alignment]) -> Sequence[Alignment]:
    """Return ``alignments``, or raise ``ComboError`` if all are empty."""
    require(
        any(len(alignment.frames) for alignment in alignments),
        "No training utterance could be aligned. Check that the transcripts match the audio.",
    )
    return alignments


def align_training_data(trainer: Trainer, model: AcousticModel, best_path: bool = False) -> Aligned:
    """Adapt to the training speakers and align them, like ``align_si.sh`` or ``align_fmllr.sh``.

    It is the maximum-likelihood model behind ``model`` that aligns.
    """
    fit = trainer.align(model.ml_model(), trainer.adapted(model), best_path)
    return Aligned(fit.data.transforms, fit.alignments)


def train_emissions(
    trainer: Trainer,
    start: AcousticModel,
    emissions: Emissions,
    iterations: int,
    config: Any = None,
) -> AcousticModel:
    """Train any emission model by EM, on the fixed alignment of a trained model.

    Args:
        trainer: ``experiment.train`` supplies it.
        start: It aligns the training data, and lends its frames, HMMs and tree.
        emissions: The model to start from, with a density for each tied state of ``start``.
        iterations: The passes of ``accumulate`` and ``update``.
        config: It is passed to ``emissions.update``.

    Returns:
        A model like ``start`` with the trained emissions, and with no MLLR.

    Raises:
        ComboError: If no utterance aligns.
    """
    aligned, model = align_training_data(trainer, start), start.in_feature_space()
    for _ in range(iterations):
        statistics = aligned.fit(model.with_emissions(emissions), trainer.data).statistics()
        emissions = emissions.update(statistics, config)
    return model.with_emissions(emissions)


def transcript_gops(trainer: Trainer, model: AcousticModel) -> UtteranceGops:
    """Return each training utterance's mean GOP under a maximum-likelihood model.

    This serves the purpose of Kaldi's ``find_bad_utts.sh``. All utterances get a quick check with
    no adaptation, and those that seem to fit poorly then get a closer one.
    """
    aligner = Aligner(model, trainer.vocabulary, trainer.engine, BEST_PATH)

    def check(data: Dataset, stride: int) -> UtteranceGops:
        return {
            utterance_id: None if scores is None else round(model.score_scale * scores.mean(), 3)
            for utterance_id, scores in goodness_of_pronunciation(
                model, data, aligner.align(data), stride
            )
        }

    gops = check(trainer.data, _QUICK_STRIDE)
    unaligned = [utterance_id for utterance_id, gop in gops.items() if gop is None]
    suspects = trainer.data.subset([*unaligned, *_above_median(gops, _SUSPECT_MARGIN)])
    if not suspects.utterances:
        return gops
    if model.adaptation(Fmllr):
        settings = DecodeConfig()
        paths = aligner.align(suspects)
        suspects = estimate_fmllr(model, suspects, paths, settings.fmllr, settings.prior_frames)
    return gops | check(suspects, _CLOSE_STRIDE)


def poorly_fitting(fits: UtteranceGops) -> list[str]:
    """Return the ids of the utterances that align, but fit as poorly as wrong transcripts do."""
    return _above_median(fits, _POOR_MARGIN)


def _above_median(fits: Mapping[str, float | None], margin: float) -> list[str]:
    aligned = {utterance_id: gop for utterance_id, gop in fits.items() if gop is not None}
    limit = median(aligned.values()) + margin if aligned else 0.0
    return [utterance_id for utterance_id, gop in aligned.items() if gop > limit]


def train_pronunciation_probabilities(
    trainer: Trainer, vocabulary: Vocabulary, model: AcousticModel, aligned: Aligned
) -> Vocabulary:
    """Estimate the probabilities of pronunciations, and of a pause after each word.

    They are those of Kaldi's ``lexiconp_silprob.txt``, without its corrections for the next word. A
    word's likeliest pronunciation has the probability one.

    Args:
        aligned: The best paths of ``model`` through the training transcripts.

    Returns:
        ``vocabulary`` with these probabilities. Those of pauses are left as they are if the HMMs
        allow no optional silence.
    """
    paths = by_utterance(aligned.alignments, trainer.data)
    counts = np.exp(vocabulary.variant_scores)  # the lexicon's probabilities count as one word
    chances, pauses = np.zeros((2, len(vocabulary.words)))
    for utterance in trainer.data.utterances:
        path = paths[utterance.id].transitions
        phones = model.hmm.transitions.phone[path[model.hmm.begins_phone[path]]]
        previous, words = NO_WORD, iter(vocabulary.encode(utterance.words))
        while len(phones):
            if phones[0] == SILENCE:
                if (
                    len(phones) > 1
                ):  # the pause that ends an utterance says nothing of its last word
                    pauses[previous] += 1
                phones = phones[1:]
                continue
            chances[previous] += 1
            previous = next(words)
            variant, size = _spoken_variant(vocabulary, previous, phones)
            counts[variant] += 1
            phones = phones[size:]
    rate = (pauses[1:].sum() + 1) / (chances[1:].sum() + 2)
    word_of_variant, highest = rows_of(vocabulary.variant_splits), np.zeros(len(vocabulary.words))
    np.maximum.at(highest, word_of_variant, counts)
    scores = np.log(counts / highest[word_of_variant])
    if not model.hmm.config.silence_probability:
        return replace(vocabulary, variant_scores=scores)
    pauses = (pauses + _PRIOR_WORDS * rate) / (chances + _PRIOR_WORDS)
    return replace(vocabulary, variant_scores=scores, pauses=pauses)


def _spoken_variant(vocabulary: Vocabulary, word: int, phones: np.ndarray) -> tuple[int, int]:
    """Return the pronunciation of ``word`` with which ``phones`` begin, and its length."""
    for variant in range(*vocabulary.variant_splits[word : word + 2]):
        pronunciation = vocabulary.phones[slice(*vocabulary.phone_splits[variant : variant + 2])]
        if np.array_equal(pronunciation, phones[: len(pronunciation)]):
            return variant, len(pronunciation)
    raise AssertionError("An alignment follows the pronunciations of its transcript.")
