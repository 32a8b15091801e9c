"""Finds speakers for normalisation and adaptation, where nobody has said who speaks.

:func:`cluster_speakers` models each utterance as one full-covariance Gaussian of its louder frames.
The closest clusters merge for as long as that costs little likelihood, after Chen and
Gopalakrishnan, "Speaker, environment and channel change detection and clustering via the Bayesian
information criterion". The aim is enough like speech to normalise and adapt on, so one person may
well fill several clusters. To tell the people of a whole recording apart, see ``turns``.

:func:`mixed_folders` tests whether a folder's name can be trusted as a speaker, and
:class:`Speaker` carries one person's statistics from one call of a recogniser to the next.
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
from combo.common.clustering import cluster_bottom_up
from combo.common.jit import kernel
from combo.common.parallel import distributed_map, num_workers, threaded_map
from combo.common.ragged import pack
from combo.config.features import MfccConfig
from combo.features.mfcc import Mfcc

if TYPE_CHECKING:
    from lhotse.cut import Cut

Sums = TypeVar("Sums")

_MFCC = MfccConfig(shift_seconds=0.02, cepstra=20, mel_bins=30)
_EXCERPT_SECONDS = 60.0  # the most that is read of one utterance
_RUN_SECONDS = 100.0  # the audio that one thread reads at a time
_QUIET_SHARE = 0.3  # This share of an utterance's frames, the quietest, is left out.
_PRIOR_FRAMES = 20.0  # A prior from all the speech keeps a short cut's covariance invertible.
_MAX_MERGE_LOSS = 1000.0  # the log-likelihood that a merge may lose
_BLOCK_SPEAKERS = 1000  # The time grows with the square of this, so more are clustered in blocks.
_SIDE_BY_SIDE = 64  # the matrices whose determinants are computed at once

# These are for the turns of one speaker in a whole recording.
_MAX_TURN_LOSS, _TURN_CLUSTER_SECONDS = 450.0, 10.0
_REASSIGNMENTS = 3  # the passes over all the turns
_NEIGHBOURS, _NEIGHBOUR_GAIN = 4, 5.0  # Each of so many turns on a side draws one to its cluster.

# A folder is judged by the start of a sample of its cuts.
_SAMPLED_CUTS, _SAMPLED_SECONDS = 100, 6.0
_FOLDER_CLUSTER_SECONDS = 10.0  # the least speech in each cluster of that sample
_ONE_WORD_SECONDS = 1.5  # A folder whose median cut is shorter holds single words.
_CHANCE_LOSS = 400.0  # what is lost by merging two samples of one speaker
# Divergences within one speaker were measured at under 1.8, and most others at over 3.
_MAX_DIVERGENCE = 2.0

_current_speaker: ContextVar["Speaker | None"] = ContextVar("speaker", default=None)


def cluster_speakers(
    cuts: Sequence["Cut"], sample_rate: int, least_seconds: float, pool_below: float = 0.0
) -> dict[str, str]:
    """Return the name of a speaker cluster for each cut that has no speaker, by the cut's id.

    Args:
        least_seconds: The speech that each cluster should have, if there is enough. With zero,
            nothing is clustered.
        pool_below: Named speakers with fewer seconds than this are clustered too, each as a whole.
    """
    loose = sorted(cuts_to_cluster(cuts, pool_below), key=lambda cut: (speaker_of(cut), cut.id))
    seconds = _seconds_by_speaker(loose)
    speakers = list(seconds)  # A cut with no speaker counts as one, under its id.
    if not least_seconds or len(speakers) < 2:
        return {}
    size = math.ceil(len(speakers) / math.ceil(len(speakers) / _BLOCK_SPEAKERS))
    blocks = [speakers[first : first + size] for first in range(0, len(speakers), size)]
    cuts_of: dict[str, list[Cut]] = defaultdict(list)
    for cut in loose:
        cuts_of[speaker_of(cut)].append(cut)
    extractor = Mfcc(_MFCC, sample_rate)

    def statistics_of(block: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments and the seconds of each speaker of a block."""
        block_cuts = [cut for speaker in block for cut in cuts_of[speaker]]
        rows = [row for row, speaker in enumerate(block) for _ in cuts_of[speaker]]
        moments = np.zeros((len(block), _MFCC.cepstra + 1, _MFCC.cepstra + 1))
        np.add.at(moments, rows, _cut_moments(block_cuts, extractor))
        return moments, np.array([seconds[speaker] for speaker in block])

    def cluster_block(statistics: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return _cluster(*statistics, least_seconds)

    clusters = list(threaded_map(cluster_block, map(statistics_of, blocks), num_workers()))
    names = {}
    for block, rows in zip(blocks, clusters, strict=True):
        for speaker, row in zip(block, rows, strict=True):
            names[speaker] = f"voice of {block[row]}"
    return {cut.id: names[speaker_of(cut)] for cut in loose}


def cluster_turns(turns: Sequence["Cut"], sample_rate: int) -> dict[str, str]:
    """Return the name of a cluster for each of one speaker's turns in a recording, by its id.

    One person sounds different in another room or mood, and two may have been taken for one. So
    these clusters are finer than those of :func:`cluster_speakers`, and each turn then moves to the
    one that it fits best.

    Args:
        turns: They are in order of time, since a turn tends to sound like those around it.
    """
    names, extractor = {}, Mfcc(_MFCC, sample_rate)
    for block in np.array_split(np.arange(len(turns)), len(turns) // _BLOCK_SPEAKERS + 1):
        cuts = [turns[index] for index in block]
        moments, seconds = _cut_moments(cuts, extractor), np.array([cut.duration for cut in cuts])
        clusters = _cluster(moments, seconds, _TURN_CLUSTER_SECONDS, _MAX_TURN_LOSS)
        for cut, row in zip(cuts, _reassigned(clusters, moments, seconds), strict=True):
            names[cut.id] = f"voice of {cuts[row].id}"
    return names


def cuts_to_cluster(cuts: Sequence["Cut"], pool_below: float = 0.0) -> list["Cut"]:
    """Return the cuts that have no speaker, or one with under ``pool_below`` seconds of speech."""
    seconds = _seconds_by_speaker(cuts)
    return [
        cut for cut in cuts if speaker_of(cut) == cut.id or seconds[speaker_of(cut)] < pool_below
    ]


def with_speaker_clusters(cuts: Iterable["Cut"], clusters: Mapping[str, str]) -> list["Cut"]:
    """Return ``cuts``, with the result of :func:`cluster_speakers` as their speakers."""

    def spoken_by(cut: "Cut", speaker: str) -> "Cut":
        if not cut.supervisions and isinstance(cut, DataCut):
            blank = SupervisionSegment(cut.id, cut.recording_id, 0, cut.duration)
            cut = fastcopy(cut, supervisions=[blank])
        return cut.map_supervisions(lambda supervision: fastcopy(supervision, speaker=speaker))

    return [spoken_by(cut, clusters[cut.id]) if cut.id in clusters else cut for cut in cuts]


def without_speakers(cuts: Iterable["Cut"], speakers: Collection[str]) -> list["Cut"]:
    """Return ``cuts``, with no speaker for those that had one of these."""
    cuts = list(cuts)
    # A cut whose speaker is its own id has none.
    own_ids = {cut.id: cut.id for cut in cuts if speaker_of(cut) in speakers}
    return with_speaker_clusters(cuts, own_ids)


def as_one_speaker(cuts: Iterable["Cut"]) -> list["Cut"]:
    """Return ``cuts`` with the same speaker for all, who is trusted whatever their folders are."""
    trusted = []
    for cut in cuts:
        if _is_in_folder(cut):
            cut = fastcopy(cut, custom={**cut.custom, "speaker_is_folder": False})
        trusted.append(cut)
    return with_speaker_clusters(trusted, {cut.id: "the given speaker" for cut in trusted})


def folder_speakers(cuts: Iterable["Cut"]) -> list[str]:
    """Return the speakers whom only a folder names, and who have more than one cut."""
    counts = Counter(speaker_of(cut) for cut in cuts if _is_in_folder(cut))
    return sorted(name for name, count in counts.items() if count > 1)


def mixed_folders(cuts: Sequence["Cut"], folders: Sequence[str], sample_rate: int) -> list[str]:
    """Return those of these speakers whose cuts do not sound like one person at one microphone.

    A folder of single words is trusted, since they would cluster by word and not by speaker.
    """
    by_folder: dict[str, list[Cut]] = {name: [] for name in folders}
    for cut in sorted(cuts, key=lambda cut: cut.id):
        if speaker_of(cut) in by_folder:
            by_folder[speaker_of(cut)].append(cut)
    extractor, mixed = Mfcc(_MFCC, sample_rate), []
    for name, folder_cuts in by_folder.items():
        if median(cut.duration for cut in folder_cuts) < _ONE_WORD_SECONDS:
            continue
        sample = folder_cuts[:: math.ceil(len(folder_cuts) / _SAMPLED_CUTS)]
        moments = _cut_moments(sample, extractor, _SAMPLED_SECONDS)
        if _greatest_divergence(moments) > _MAX_DIVERGENCE:
            mixed.append(name)
    return mixed


class Speaker:
    """One person at one microphone. Each file that is transcribed with it helps with the next.

    It keeps sums over the frames, of a fixed size, and no audio. They serve one loaded system.
    For example::

        anna = combo.Speaker()
        texts = [system.transcribe(path, speaker=anna).text for path in paths]
    """

    def __init__(self) -> None:
        self._earlier: dict[object, Any] = {}  # by the part of the recogniser that made them
        self._with_this_call: dict[object, Any] = {}

    def add(self, part: object, sums: Sums) -> Sums:
        """Return ``sums`` plus those that ``part`` of the recogniser added in earlier calls.

        If a part adds several times in one call, only its last sums are kept for later calls.
        """
        total = self._earlier[part] + sums if part in self._earlier else sums
        self._with_this_call[part] = total
        return total

    @contextmanager
    def speaking(self) -> Iterator[None]:
        """Make this the :func:`current_speaker` for one call. One that fails adds nothing."""
        token = _current_speaker.set(self)
        self._with_this_call = {}
        try:
            yield
            self._earlier |= self._with_this_call
        finally:
            _current_speaker.reset(token)


def current_speaker() -> Speaker | None:
    """Return the one who says all that is being transcribed, if the caller has given one."""
    return _current_speaker.get()


def merge_gaussians(moments: np.ndarray) -> Iterator[tuple[float, int, int]]:
    """Do :func:`cluster_bottom_up` on full-covariance Gaussians.

    Args:
        moments: The summed outer products of each Gaussian's frames, which end with a one:
            (Gaussians, dimension + 1, dimension + 1).
    """
    return cluster_bottom_up(_lower_triangles(moments), _Likelihood(moments.sum(0)))


def _is_in_folder(cut: "Cut") -> bool:
    return getattr(cut, "speaker_is_folder", False)


def _seconds_by_speaker(cuts: Iterable["Cut"]) -> dict[str, float]:
    seconds: dict[str, float] = defaultdict(float)
    for cut in cuts:
        seconds[speaker_of(cut)] += cut.duration
    return seconds


def _cut_moments(
    cuts: Sequence["Cut"], extractor: Mfcc, longest: float = _EXCERPT_SECONDS
) -> np.ndarray:
    """Return the moments of each cut's louder frames: (cuts, cepstra + 1, cepstra + 1).

    They cover at most ``longest`` seconds, and are made on the CPU, so every device clusters alike.
    """

    def waveform_of(cut: "Cut") -> torch.Tensor:
        excerpt = cut.truncate(duration=longest) if cut.duration > longest else cut
        return torch.from_numpy(read_audio(excerpt, extractor.sample_rate))

    def moments_of(run: Sequence["Cut"]) -> list[np.ndarray]:
        frames = extractor([waveform_of(cut) for cut in run])
        moments = []
        for values in np.split(frames.values.double().numpy(), frames.splits[1:-1]):
            by_loudness = values[:, 0].argsort(kind="stable")
            loud = values[by_loudness[int(_QUIET_SHARE * len(values)) :]]
            extended = np.column_stack([loud, np.ones(len(loud))])
            moments.append(extended.T @ extended)
        return moments

    runs = pack(cuts, lambda cut: min(cut.duration, longest), _RUN_SECONDS)
    by_run = distributed_map(moments_of, runs, "Speakers")
    return np.array([moments for run in by_run for moments in run])


def _cluster(
    moments: np.ndarray,
    seconds: np.ndarray,
    least_seconds: float,
    max_loss: float = _MAX_MERGE_LOSS,
) -> np.ndarray:
    """Cluster the rows of ``moments``, and return for each a row that stands for its cluster.

    Close clusters merge first. Then each that has less than ``least_seconds``, from the shortest
    up, joins the one that it fits best.
    """
    likelihood, clusters = _Likelihood(moments.sum(0)), np.arange(len(moments))
    moments, seconds = _lower_triangles(moments), seconds.copy()

    def merge(survivor: int, absorbed: int) -> None:
        clusters[clusters == absorbed] = survivor
        moments[survivor] += moments[absorbed]
        seconds[survivor] += seconds[absorbed]
        seconds[absorbed] = np.inf  # so that it is never the shortest

    for loss, survivor, absorbed in cluster_bottom_up(moments, likelihood):
        if loss > max_loss:
            break
        merge(survivor, absorbed)
    while seconds.min() < least_seconds and np.isfinite(seconds).sum() > 1:
        short = int(seconds.argmin())
        others = np.setdiff1d(clusters, [short])
        gains = likelihood(moments[others] + moments[short]) - likelihood(moments[others])
        merge(others[gains.argmax()], short)
    return clusters


def _reassigned(clusters: np.ndarray, moments: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Move each turn to the cluster that it fits best, unless that leaves its own too short."""
    likelihood, moments = _Likelihood(moments.sum(0)), _lower_triangles(moments)
    rows, clusters = np.unique(clusters, return_inverse=True)
    sums = np.array([moments[clusters == number].sum(0) for number in range(len(rows))])
    for turn in np.tile(np.arange(len(clusters)), _REASSIGNMENTS):
        if seconds[clusters == clusters[turn]].sum() - seconds[turn] >= _TURN_CLUSTER_SECONDS:
            sums[clusters[turn]] -= moments[turn]
            before, after = clusters[:turn][-_NEIGHBOURS:], clusters[turn + 1 :][:_NEIGHBOURS]
            nearby = np.bincount(np.concatenate([before, after]), minlength=len(rows))
            gains = likelihood(sums + moments[turn]) - likelihood(sums) + _NEIGHBOUR_GAIN * nearby
            clusters[turn] = gains.argmax()
            sums[clusters[turn]] += moments[turn]
    return rows[clusters]


def _greatest_divergence(moments: np.ndarray) -> float:
    """Cluster some cuts, merge all the clusters, and return the greatest divergence of a merge.

    That is the likelihood which the merge loses beyond chance, scaled so that it does not grow
    with the number of frames.
    """
    seconds = moments[:, -1, -1] * _MFCC.shift_seconds / (1 - _QUIET_SHARE)
    clusters = _cluster(moments, seconds, _FOLDER_CLUSTER_SECONDS)
    sums = np.array([moments[clusters == row].sum(0) for row in np.unique(clusters)])
    counts, greatest = sums[:, -1, -1].clip(1), 0.0
    for loss, survivor, absorbed in merge_gaussians(sums):
        divergence = (loss - _CHANCE_LOSS) * (1 / counts[survivor] + 1 / counts[absorbed])
        greatest = max(greatest, divergence)
        counts[survivor] += counts[absorbed]
    return greatest


class _Likelihood:
    """The likelihood of frames under their own Gaussian, up to a constant for each frame.

    Moments are the lower triangles of the outer products of frames that end with a one. Their
    determinant over the count is then that of the covariance.
    """

    def __init__(self, total: np.ndarray) -> None:
        averages = total / max(total[-1, -1], 1)
        covariance = averages - np.outer(averages[-1], averages[-1])
        self._size = len(total)
        self._prior = _lower_triangles(_PRIOR_FRAMES * covariance + 1e-3 * np.eye(self._size))

    def __call__(self, moments: np.ndarray) -> np.ndarray:
        rows, counts = moments.reshape(-1, moments.shape[-1]), moments[..., -1]
        volumes = _log_determinants(rows, self._prior, self._size).reshape(counts.shape)
        return -counts * (volumes - self._size * np.log(counts.clip(1))) / 2


def _lower_triangles(matrices: np.ndarray) -> np.ndarray:
    rows, columns = np.tril_indices(matrices.shape[-1])
    return np.ascontiguousarray(matrices[..., rows, columns])


@kernel
def _log_determinants(lowers: np.ndarray, added: np.ndarray, size: int) -> np.ndarray:
    """Return the log determinant of each symmetric matrix plus ``added``, by elimination.

    The matrices are given by their lower triangles. Many are worked on side by side, so that the
    innermost loops run on vectors.
    """
    results = np.zeros(len(lowers))
    cells, factors = np.empty((len(added), _SIDE_BY_SIDE)), np.empty(_SIDE_BY_SIDE)
    for first in range(0, len(lowers), _SIDE_BY_SIDE):
        count = min(_SIDE_BY_SIDE, len(lowers) - first)
        for i in range(count):
            for cell in range(len(added)):
                cells[cell, i] = lowers[first + i, cell] + added[cell]
        for last in range(size - 1, -1, -1):
            top = last * (last + 1) // 2
            for i in range(count):
                results[first + i] += np.log(cells[top + last, i])
            for row in range(last):
                for i in range(count):
                    factors[i] = cells[top + row, i] / cells[top + last, i]
                for column in range(row + 1):
                    cell, above = cells[row * (row + 1) // 2 + column], cells[top + column]
                    for i in range(count):
                        cell[i] -= factors[i] * above[i]
    return results
