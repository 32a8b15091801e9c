"""Decodes all of a split's audio, and reports what its headers do not show."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from lhotse import MonoCut

from combo.common.parallel import parallel_map
from combo.corpus.faults import Fault, Faults, InputError, report
from combo.corpus.pieces import blocks

_CLIPPED_SHARE = 0.01  # of the samples
_MISSING_SECONDS = 0.5
_BATCH = 64  # cuts that a thread reads in one go


class _Counts(NamedTuple):
    samples: int
    sounding: int  # not zero
    loudest: int  # at full scale


def listen(split: str, cuts: Sequence[MonoCut], faults: Faults) -> None:
    """Report silent, missing and clipped audio. What cannot be read is added to ``faults``."""
    cuts = sorted(cuts, key=lambda cut: (cut.recording_id, cut.start))
    batches = [cuts[first : first + _BATCH] for first in range(0, len(cuts), _BATCH)]
    counted = parallel_map(lambda batch: list(map(_count, batch)), batches, f"Reading {split}")
    damaged, clipped = [], []
    for cut, found in zip(cuts, chain.from_iterable(counted), strict=True):
        if isinstance(found, InputError):
            faults.found += found.faults
        elif (seconds := found.samples / cut.sampling_rate) < cut.duration - _MISSING_SECONDS:
            cause = f"has only {seconds:.1f} of its {cut.duration:.1f} s of audio"
            damaged.append(Fault(cut.place, f"{cut.id} {cause}"))
        elif found.samples and not found.sounding and cut.supervisions[0].text:
            damaged.append(Fault(cut.place, f"{cut.id} is digital silence"))
        elif found.loudest > _CLIPPED_SHARE * found.samples:
            clipped.append(f"{cut.id} ({found.loudest / found.samples:.0%})")
    report(f"{split}: audio that lacks its speech", damaged)
    report(f"{split}: clipped audio, with its share of samples at full scale", clipped)


def _count(cut: MonoCut) -> _Counts | InputError:
    samples = sounding = loudest = 0
    try:
        for block in blocks(cut):
            samples += len(block)
            sounding += int(np.count_nonzero(block))
            loudest += int(np.count_nonzero(abs(block) > 0.999))
    except InputError as error:
        return error
    return _Counts(samples, sounding, loudest)
