"""How well each training transcript fits its audio."""

from collections.abc import Mapping
from statistics import median

from combo.features.dataset import Dataset
from combo.system.adaptation.fmllr import Fmllr, adapt
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.config import DecodeConfig
from combo.system.fit import measure_fits
from combo.system.model import AcousticModel
from combo.training.trainer import Trainer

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
