"""The training data, and the passes over it: align, accumulate, and EM made of those."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Any

import numpy as np

from combo.common.distributed import plot
from combo.common.errors import require
from combo.common.parallel import parallel_sum
from combo.common.progress import track
from combo.common.ragged import rows_of
from combo.common.storage import storable
from combo.config.decoding import DecodeConfig
from combo.config.training import Schedule, TrainingConfig
from combo.emissions.base import Emissions, as_kind
from combo.emissions.gaussian import mix_up
from combo.features.dataset import Dataset, Transforms
from combo.features.front_end import FrontEnd
from combo.graphs.vocabulary import NO_WORD, SILENCE, Vocabulary
from combo.search.engine import Engine
from combo.system.aligner import BEST_PATH, Aligner, measure_fits
from combo.system.alignment import Alignment, Alignments, by_utterance, in_gpu_batches
from combo.system.fmllr import Fmllr, adapt
from combo.system.model import AcousticModel

log = logging.getLogger(__name__)

# --- The training data, and the passes over it: align, accumulate, and EM made of those.

_AMPLE_FRAMES = 360_000  # an hour


@dataclass(frozen=True)
class Fit:
    """A model in training, its data with any speaker transforms, and an alignment of each batch."""

    model: AcousticModel
    data: Dataset
    alignments: Sequence[Alignment]

    def statistics(self) -> Any:
        emissions = as_kind(Emissions, self.model.emissions)
        alignments, data = in_gpu_batches(self.alignments, self.data)

        def add(statistics: Any, index: int) -> None:
            frames = self.model.frames(data[index]).values
            emissions.accumulate(statistics, frames, alignments[index].occupancy(frames.device))

        return parallel_sum(add, emissions.new_statistics, range(len(data)), "Statistics")

    def halved(self, parity: int) -> "Fit":
        """Every second frame, counted twice. Neighbours are so alike that little is lost."""
        halves = (each.where(each.frames % 2 == parity) for each in self.alignments)
        doubled = (replace(each, weights=2 * each.weights) for each in halves)
        return replace(self, alignments=Alignments.of(doubled, self.data))

    def transition_counts(self) -> np.ndarray:
        size = self.model.hmm.num_transitions
        counts = (np.bincount(a.transitions, a.weights, size) for a in self.alignments)
        return sum(counts, np.zeros(size))

    def unaligned(self) -> list[str]:
        """The ids of the utterances that have no alignment, and so are not trained on."""
        parts = by_utterance(self.alignments, self.data)
        return [name for name, part in parts.items() if not len(part.frames)]


@storable
@dataclass(frozen=True)
class Aligned:
    """What a model made of the training data, for several stages to start from."""

    transforms: Transforms
    alignments: Sequence[Alignment]

    def fit(self, model: AcousticModel, data: Dataset) -> Fit:
        return Fit(model, data.adapted(self.transforms), self.alignments)


@dataclass(frozen=True)
class Trainer:
    """What every stage of training is given."""

    data: Dataset
    front_end: FrontEnd  # of the MFCC, without layers
    vocabulary: Vocabulary
    inventory: list[str]
    engine: Engine
    config: TrainingConfig
    seed: int

    @property
    def hours(self) -> float:
        return self.data.num_frames * self.front_end.frame_shift / 3600

    def aligner(self, model: AcousticModel, best_path: bool = False) -> Aligner:
        """Aligns by the configured algorithm, or else to the best paths."""
        return Aligner(model, self.vocabulary, self.engine, self.config.pruning(best_path))

    def align(self, model: AcousticModel, data: Dataset, best_path: bool = False) -> Fit:
        return Fit(model, data, require_aligned(self.aligner(model, best_path).align(data)))

    def adapted(self, model: AcousticModel) -> Dataset:
        """The training data, with fMLLR transforms if ``model`` uses them."""
        return self.aligner(model.ml_model()).adapted(self.data, DecodeConfig())

    def run_em(
        self,
        fit: Fit,
        schedule: Schedule,
        gaussians: int,
        transform: Callable[[Fit], Fit] | None = None,
        transform_updates: int = 0,
    ) -> Fit:
        """Train emissions and transitions while mixing up to ``gaussians`` components.

        ``transform`` re-estimates the features before each of the first even iterations.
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
            plot("log-likelihood a frame", likelihood)
        if skipped := fit.unaligned():
            log.warning(
                "%d of %d utterances did not align to their transcripts, and were skipped: %s",
                len(skipped),
                len(fit.data.utterances),
                " ".join(skipped),
            )
        return fit


def align_training_data(trainer: Trainer, model: AcousticModel, best_path: bool = False) -> Aligned:
    """The stage that adapts to the training speakers and aligns, with ``model``'s ML model."""
    fit = trainer.align(model.ml_model(), trainer.adapted(model), best_path)
    return Aligned(fit.data.transforms, fit.alignments)


def train_emissions(
    trainer: Trainer,
    start: AcousticModel,
    emissions: Emissions,
    iterations: int,
    config: Any = None,
) -> AcousticModel:
    """The stage that trains any ``emissions`` by EM, in the states that ``start`` aligns."""
    aligned, model = align_training_data(trainer, start), start.in_feature_space()
    for _ in range(iterations):
        statistics = aligned.fit(model.succeeded_by(emissions), trainer.data).statistics()
        emissions = emissions.update(statistics, config)
    return model.succeeded_by(emissions)


def require_aligned(alignments: Sequence[Alignment]) -> Sequence[Alignment]:
    """``alignments``, unless all are empty."""
    require(
        any(len(alignment.frames) for alignment in alignments),
        "No training utterance could be aligned. Check that the transcripts match the audio.",
    )
    return alignments


# --- How well each training transcript fits its audio.

Fits = dict[str, float | None]  # each utterance's mean shortfall, or None if it does not align

_ROUGH_STRIDE, _STRIDE = 12, 3  # frames, of which one is scored
# Shortfalls above the median. Right transcripts stay under the second, and wrong ones are far over.
_SUSPECT, _POOR = 1.5, 2.5


def shortfalls(trainer: Trainer, model: AcousticModel) -> Fits:
    """The stage that judges the transcripts by a maximum-likelihood model.

    All get a quick look with no adaptation, and those that seem to fit poorly then a closer one.
    """
    aligner = Aligner(model, trainer.vocabulary, trainer.engine, BEST_PATH)

    def judged(data: Dataset, stride: int) -> Fits:
        fits = measure_fits(model, data, aligner.align(data), stride)
        return {name: fit and round(model.score_scale * fit.mean(), 3) for name, fit in fits}

    found = judged(trainer.data, _ROUGH_STRIDE)
    unaligned = [name for name, shortfall in found.items() if shortfall is None]
    suspects = trainer.data.only([*unaligned, *_above_median(found, _SUSPECT)])
    if not suspects.utterances:
        return found
    if model.adaptation(Fmllr):
        settings = DecodeConfig()
        paths = aligner.align(suspects)
        suspects = adapt(model, suspects, paths, settings.fmllr, settings.prior_frames)
    return found | judged(suspects, _STRIDE)


def poor_fits(fits: Fits) -> list[str]:
    """Return the ids of the utterances that align, but as a wrong transcript would."""
    return _above_median(fits, _POOR)


def _above_median(fits: Mapping[str, float | None], margin: float) -> list[str]:
    aligned = {name: shortfall for name, shortfall in fits.items() if shortfall is not None}
    limit = median(aligned.values()) + margin if aligned else 0.0
    return [name for name, shortfall in aligned.items() if shortfall > limit]


# --- The probabilities of pronunciations, and of a pause after each word, from forced alignments.
#
# They are those of Kaldi's ``lexiconp_silprob.txt``, without its corrections for the next word.

_PRIOR_WORDS = 2.0  # worth of pull towards the rate of pauses after all words


def train_lexicon(
    trainer: Trainer, vocabulary: Vocabulary, model: AcousticModel, aligned: Aligned
) -> Vocabulary:
    """``aligned`` holds best paths. A word's likeliest pronunciation has the probability one."""
    paths = by_utterance(aligned.alignments, trainer.data)
    counts = np.exp(vocabulary.variant_scores)  # the lexicon's own count as one word
    chances, pauses = np.zeros((2, len(vocabulary.words)))
    for utterance in trainer.data.utterances:
        path = paths[utterance.id].transitions
        phones = model.hmm.transitions.phone[path[model.hmm.begins_phone[path]]]
        previous, said = NO_WORD, iter(vocabulary.encode(utterance.words))
        while len(phones):
            if phones[0] == SILENCE:
                pauses[previous] += len(phones) > 1  # the last says nothing of the last word
                phones = phones[1:]
                continue
            chances[previous] += 1
            previous = next(said)
            variant, size = _variant(vocabulary, previous, phones)
            counts[variant] += 1
            phones = phones[size:]
    rate = (pauses[1:].sum() + 1) / (chances[1:].sum() + 2)
    owners, highest = rows_of(vocabulary.variant_splits), np.zeros(len(vocabulary.words))
    np.maximum.at(highest, owners, counts)
    scores = np.log(counts / highest[owners])
    if not model.hmm.config.silence_probability:
        return replace(vocabulary, variant_scores=scores)
    pauses = (pauses + _PRIOR_WORDS * rate) / (chances + _PRIOR_WORDS)
    return replace(vocabulary, variant_scores=scores, pauses=pauses)


def _variant(vocabulary: Vocabulary, word: int, phones: np.ndarray) -> tuple[int, int]:
    """The pronunciation of ``word`` with which ``phones`` begin, and its length."""
    for variant in range(*vocabulary.variant_splits[word : word + 2]):
        own = vocabulary.phones[slice(*vocabulary.phone_splits[variant : variant + 2])]
        if np.array_equal(own, phones[: len(own)]):
            return variant, len(own)
    raise AssertionError("An alignment follows the pronunciations of its transcript.")
