"""Groups utterances by voice, where nobody has said who speaks.

Each utterance is one full-covariance Gaussian of its louder frames. The closest groups merge for
as long as that costs little likelihood, after Chen and Gopalakrishnan, "Speaker, environment and
channel change detection and clustering via the Bayesian information criterion". The aim is enough
like speech to normalise and adapt on, so one speaker may well fill several groups.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from statistics import median
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from lhotse import SupervisionSegment
from lhotse.cut.data import DataCut
from lhotse.utils import fastcopy

from combo.audio.samples import read_audio, speaker_of
from combo.common.clustering import merges
from combo.common.jit import kernel
from combo.common.parallel import in_order, num_workers, shared_map
from combo.common.ragged import pack
from combo.config.features import MfccConfig
from combo.features.mfcc import Mfcc

if TYPE_CHECKING:
    from lhotse.cut import Cut

# --- Groups utterances by voice, where nobody has said who speaks.
#
# Each utterance is one full-covariance Gaussian of its louder frames. The closest groups merge for
# as long as that costs little likelihood, after Chen and Gopalakrishnan, "Speaker, environment and
# channel change detection and clustering via the Bayesian information criterion". The aim is enough
# like speech to normalise and adapt on, so one speaker may well fill several groups.

_MFCC = MfccConfig(shift_seconds=0.02, cepstra=20, mel_bins=30)
_EXCERPT_SECONDS = 60.0  # of one utterance
_READ_SECONDS = 100.0  # by one thread at a time
_QUIET_SHARE = 0.3  # of an utterance's frames, which are left out
_PRIOR_FRAMES = 20.0  # of all the speech, which keep a short utterance's covariance invertible
_SAME_VOICE = 1000.0  # the log-likelihood that a merge may lose
_BLOCK = 1000  # neighbours that are grouped together, since the time grows with their square
_SIDE_BY_SIDE = 64
_SAMPLED_CUTS = 100  # of a folder, by which it is judged
_SAMPLED_SECONDS = 6.0  # of each of those
_JUDGED_SECONDS = 10.0  # at least, in each group of a folder
_ONE_WORD_SECONDS = 1.5
_CHANCE_LOSS = 400.0  # of a merge of two samples of one voice
_OTHER_VOICE = 2.0  # a divergence. Those within one speaker were under 1.8, and most others over 3


def cluster_speakers(
    cuts: Sequence["Cut"], sample_rate: int, least_seconds: float, pool_below: float = 0.0
) -> dict[str, str]:
    """A group for each cut that has no speaker, by id. One has ``least_seconds`` if it can.

    Named speakers with less than ``pool_below`` seconds are grouped too, each as a whole.
    """
    loose = sorted(loose_cuts(cuts, pool_below), key=lambda cut: (speaker_of(cut), cut.id))
    seconds = _seconds(loose)
    names = list(dict.fromkeys(map(speaker_of, loose)))
    if not least_seconds or len(names) < 2:
        return {}
    size = math.ceil(len(names) / math.ceil(len(names) / _BLOCK))
    extractor = Mfcc(_MFCC, sample_rate)
    places = {name: divmod(number, size) for number, name in enumerate(names)}
    blocks: dict[int, list[Cut]] = {}
    for cut in loose:
        blocks.setdefault(places[speaker_of(cut)][0], []).append(cut)

    def speakers_of(number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments and the seconds of the speakers of a block."""
        own = names[number * size : (number + 1) * size]
        rows = [places[speaker_of(cut)][1] for cut in blocks[number]]
        moments = np.zeros((len(own), _MFCC.cepstra + 1, _MFCC.cepstra + 1))
        np.add.at(moments, rows, _moments(blocks[number], extractor))
        return moments, np.array([seconds[name] for name in own])

    def grouped(speakers: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return group(*speakers, least_seconds)

    groups = list(in_order(grouped, map(speakers_of, blocks), num_workers()))
    voices = {}
    for cut in loose:
        number, row = places[speaker_of(cut)]
        voices[cut.id] = f"voice of {names[number * size + groups[number][row]]}"
    return voices


def folder_speakers(cuts: Iterable["Cut"]) -> list[str]:
    """Return the speakers whom only a folder names, and who have more than one cut."""
    counts = Counter(speaker_of(cut) for cut in cuts if _is_in_folder(cut))
    return sorted(name for name, count in counts.items() if count > 1)


def mixed_folders(cuts: Sequence["Cut"], folders: Sequence[str], sample_rate: int) -> list[str]:
    """Return those of these speakers whose cuts do not sound like one person at one microphone.

    A folder of single words is trusted, since they would be grouped by word and not by voice.
    """
    by_folder: dict[str, list[Cut]] = {name: [] for name in folders}
    for cut in sorted(cuts, key=lambda cut: cut.id):
        by_folder.get(speaker_of(cut), []).append(cut)
    extractor, mixed = Mfcc(_MFCC, sample_rate), []
    for name, own in by_folder.items():
        if median(cut.duration for cut in own) < _ONE_WORD_SECONDS:
            continue
        heard = own[:: math.ceil(len(own) / _SAMPLED_CUTS)]
        moments = _moments(heard, extractor, _SAMPLED_SECONDS)
        if _greatest_divergence(moments) > _OTHER_VOICE:
            mixed.append(name)
    return mixed


def without_speakers(cuts: Iterable["Cut"], speakers: Collection[str]) -> list["Cut"]:
    """Return ``cuts``, with no speaker for those that had one of these."""
    cuts = list(cuts)
    return with_speaker_clusters(
        cuts, {cut.id: cut.id for cut in cuts if speaker_of(cut) in speakers}
    )


def as_one_speaker(cuts: Iterable["Cut"]) -> list["Cut"]:
    """Return ``cuts`` with the same speaker for all, who is trusted whatever their folders are."""
    cuts = [
        fastcopy(cut, custom={**cut.custom, "speaker_is_folder": False})
        if _is_in_folder(cut)
        else cut
        for cut in cuts
    ]
    return with_speaker_clusters(cuts, {cut.id: "the given speaker" for cut in cuts})


def _is_in_folder(cut: "Cut") -> bool:
    return getattr(cut, "speaker_is_folder", False)


def _greatest_divergence(moments: np.ndarray) -> float:
    """Return the most likelihood that a frame loses, when their groups by voice all merge."""
    seconds = moments[:, -1, -1] * _MFCC.shift_seconds / (1 - _QUIET_SHARE)
    groups = group(moments, seconds, _JUDGED_SECONDS)
    sums = _lower(np.array([moments[groups == row].sum(0) for row in np.unique(groups)]))
    counts, greatest = sums[:, -1].clip(1), 0.0
    for loss, kept, absorbed in merges(sums, _Likelihood(moments.sum(0))):
        divergence = (loss - _CHANCE_LOSS) * (1 / counts[kept] + 1 / counts[absorbed])
        greatest = max(greatest, divergence)
        counts[kept] += counts[absorbed]
    return greatest


def loose_cuts(cuts: Sequence["Cut"], pool_below: float = 0.0) -> list["Cut"]:
    """Those that :func:`cluster_speakers` groups."""
    seconds = _seconds(cuts)
    return [c for c in cuts if speaker_of(c) == c.id or seconds[speaker_of(c)] < pool_below]


def _seconds(cuts: Iterable["Cut"]) -> dict[str, float]:
    seconds: dict[str, float] = defaultdict(float)
    for cut in cuts:
        seconds[speaker_of(cut)] += cut.duration
    return seconds


def with_speaker_clusters(cuts: Iterable["Cut"], voices: Mapping[str, str]) -> list["Cut"]:
    """``cuts``, with the groups of :func:`cluster_speakers` as their speakers."""

    def spoken_by(cut: "Cut", speaker: str) -> "Cut":
        if not cut.supervisions and isinstance(cut, DataCut):
            blank = SupervisionSegment(cut.id, cut.recording_id, 0, cut.duration)
            cut = fastcopy(cut, supervisions=[blank])
        return cut.map_supervisions(lambda said: fastcopy(said, speaker=speaker))

    return [spoken_by(cut, voices[cut.id]) if cut.id in voices else cut for cut in cuts]


def group(moments: np.ndarray, seconds: np.ndarray, least_seconds: float) -> np.ndarray:
    """For each row of ``moments``, a row that stands for its group."""
    likelihood, groups = _Likelihood(moments.sum(0)), np.arange(len(moments))
    moments, seconds = _lower(moments), seconds.copy()

    def merge(kept: int, absorbed: int) -> None:
        groups[groups == absorbed] = kept
        moments[kept] += moments[absorbed]
        seconds[kept], seconds[absorbed] = seconds[kept] + seconds[absorbed], np.inf

    for loss, kept, absorbed in merges(moments, likelihood):
        if loss > _SAME_VOICE:
            break
        merge(kept, absorbed)
    while seconds.min() < least_seconds and np.isfinite(seconds).sum() > 1:
        short = int(seconds.argmin())
        others = np.setdiff1d(groups, [short])
        gains = likelihood(moments[others] + moments[short]) - likelihood(moments[others])
        merge(others[gains.argmax()], short)
    return groups


class _Likelihood:
    """The likelihood of frames under their own Gaussian, up to a constant for each frame.

    Moments are the lower triangles of the outer products of frames that end with a one. Their
    determinant over the count is then that of the covariance.
    """

    def __init__(self, total: np.ndarray) -> None:
        averages = total / max(total[-1, -1], 1)
        covariance = averages - np.outer(averages[-1], averages[-1])
        self._size = len(total)
        self._prior = _lower(_PRIOR_FRAMES * covariance + 1e-3 * np.eye(self._size))

    def __call__(self, moments: np.ndarray) -> np.ndarray:
        rows, counts = moments.reshape(-1, moments.shape[-1]), moments[..., -1]
        volumes = _log_determinants(rows, self._prior, self._size).reshape(counts.shape)
        return -counts * (volumes - self._size * np.log(counts.clip(1))) / 2


def _lower(matrices: np.ndarray) -> np.ndarray:
    rows, columns = np.tril_indices(matrices.shape[-1])
    return np.ascontiguousarray(matrices[..., rows, columns])


@kernel
def _log_determinants(lowers: np.ndarray, added: np.ndarray, size: int) -> np.ndarray:
    """Return that of each matrix plus ``added``, by Gaussian elimination of many at once.

    The matrices lie side by side, so that the innermost loops run on vectors.
    """
    found = np.zeros(len(lowers))
    cells, factors = np.empty((len(added), _SIDE_BY_SIDE)), np.empty(_SIDE_BY_SIDE)
    for first in range(0, len(lowers), _SIDE_BY_SIDE):
        count = min(_SIDE_BY_SIDE, len(lowers) - first)
        for i in range(count):
            for cell in range(len(added)):
                cells[cell, i] = lowers[first + i, cell] + added[cell]
        for last in range(size - 1, -1, -1):
            top = last * (last + 1) // 2
            for i in range(count):
                found[first + i] += np.log(cells[top + last, i])
            for row in range(last):
                for i in range(count):
                    factors[i] = cells[top + row, i] / cells[top + last, i]
                for column in range(row + 1):
                    cell, above = cells[row * (row + 1) // 2 + column], cells[top + column]
                    for i in range(count):
                        cell[i] -= factors[i] * above[i]
    return found


def _moments(
    cuts: Sequence["Cut"], extractor: Mfcc, longest: float = _EXCERPT_SECONDS
) -> np.ndarray:
    """(cuts, cepstra + 1, cepstra + 1). They are made on the CPU, so every device groups alike."""

    def of_run(run: Sequence["Cut"]) -> list[np.ndarray]:
        excerpts = [
            cut.truncate(duration=longest) if cut.duration > longest else cut for cut in run
        ]
        frames = extractor(
            [torch.from_numpy(read_audio(c, extractor.sample_rate)) for c in excerpts]
        )
        found = []
        for values in np.split(frames.values.double().numpy(), frames.splits[1:-1]):
            loud = values[values[:, 0].argsort(kind="stable")[int(_QUIET_SHARE * len(values)) :]]
            extended = np.column_stack([loud, np.ones(len(loud))])
            found.append(extended.T @ extended)
        return found

    runs = pack(cuts, lambda cut: min(cut.duration, longest), _READ_SECONDS)
    return np.array([each for run in shared_map(of_run, runs, "Voices") for each in run])


# --- What a recogniser has learnt of one voice, kept from one call to the next.

Sums = TypeVar("Sums")


class Speaker:
    """One person at one microphone. Each file that is transcribed with it helps with the next.

    It keeps sums over the frames, of a fixed size, and no audio. They serve one loaded system.

    >>> anna = combo.Speaker()
    >>> texts = [system.transcribe(path, speaker=anna).text for path in paths]
    """

    def __init__(self) -> None:
        self._earlier: dict[object, Any] = {}  # by the part of the recogniser that made them
        self._with_this_call: dict[object, Any] = {}

    def add(self, part: object, sums: Sums) -> Sums:
        """Return ``sums`` plus those of earlier calls. Of one call, a part's last sums are kept."""
        total = self._earlier[part] + sums if part in self._earlier else sums
        self._with_this_call[part] = total
        return total

    @contextmanager
    def speaking(self) -> Iterator[None]:
        """Make this the :func:`current_speaker` for one call. One that fails adds nothing."""
        token, self._with_this_call = _current.set(self), {}
        try:
            yield
            self._earlier |= self._with_this_call
        finally:
            _current.reset(token)


_current: ContextVar[Speaker | None] = ContextVar("speaker", default=None)


def current_speaker() -> Speaker | None:
    """Return the one who says all that is being transcribed, if the caller has given one."""
    return _current.get()
