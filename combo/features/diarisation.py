"""Finds who speaks at each frame of a recording, with no model but what its own speech gives.

:func:`cluster_block` divides some minutes of speech into many clusters, each a full-covariance
Gaussian. It then merges the two closest and assigns the frames again by a Viterbi search, until all
that are left sound like different people. :class:`KnownSpeakers` links the clusters of each block
to the speakers of the blocks before it.

The likelihood that a merge loses cannot say when to stop, since it grows with the amount of speech,
and one person's vowels differ more than two people do. So :meth:`Voices.distances` compares like
sounds with like, and doubts a cluster that never holds the floor for long.

Moments here are the summed outer products of frames that end with a one. They thus hold the count
and the sums too, and those of two clusters add.
"""

from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np

from combo.common.jit import kernel
from combo.features.speakers import merge_gaussians

CEPSTRA = 24  # of each of the two kinds, counting C0

# Amounts of speech are in frames of 20 ms, and count only the frames that are heard.
_QUIET_SHARE = 0.15  # This share of a piece's frames, the quietest, is not heard.
_WINDOW_FRAMES = 50  # The first clusters are made of windows of about this length.
_CLUSTER_FRAMES, _MOST_CLUSTERS = 250, 16  # There is a first cluster for so many frames.
_FIRST_SEARCHES = 3  # These come before any merge, and one follows each.
_LEAST_FRAMES = 100  # A smaller cluster is no speaker.

_PRIOR_FRAMES = 60.0  # Each Gaussian is drawn towards that of the whole block.
_FOLDS, _FOLD_FRAMES = 5, 100  # No frame is scored by a Gaussian that its own fold helped to make.
_MOST_EVIDENCE = 8.0  # the log-likelihood that one frame can hold against a speaker
_CLUSTERING_PENALTY, _FINAL_PENALTY = 30.0, 70.0  # the log-likelihood that a change must gain
_PAUSE_SHARE = 0.6  # Between two pieces, a change needs only this share of that.

_CLASS_CEPSTRA = 3  # A frame's class of sound is whether each is above its mean nearby.
_CLASSES, _NEARBY_FRAMES = 2**_CLASS_CEPSTRA, 50
_DOUBT_FRAMES = 250.0  # A distance that rests on so many frames is halved.
# A cluster of like sounds has short turns, so a distance has these weights at these mean lengths.
_TURN_FRAMES, _TURN_WEIGHTS = (28, 60, 200), (0.05, 0.52, 0.65)
_CHANCE_MEANS, _CHANCE_COVARIANCES = 500.0, 200.0  # By chance, two samples differ by this / frames.
_SAME_MEANS, _SAME_VOICE = 1.6, 2.05  # the units of the two distances between clusters


@dataclass(frozen=True)
class Block:
    """Some minutes of speech, in pieces. Only its louder frames are heard.

    Attributes:
        splits: The first frame of each piece, and the end of the last.
        levels: The loudness of every frame.
        heard: The indices of the frames that are heard. The other attributes have a row for each.
        mel: Their mel cepstra without C0, and then a one.
        linear: Their cepstra of equal bands, in the same form.
        classes: Their classes of sound, which are roughly the same for any speaker.
        pieces: The pieces that they are in.
    """

    splits: np.ndarray
    levels: np.ndarray
    heard: np.ndarray
    mel: np.ndarray
    linear: np.ndarray
    classes: np.ndarray
    pieces: np.ndarray

    @staticmethod
    def of(frames: np.ndarray, splits: np.ndarray) -> "Block":
        """Make a block from the frames of ``VoiceCepstra``, (frames, 2 * CEPSTRA)."""
        levels, is_heard = frames[:, 0].copy(), np.zeros(len(frames), bool)
        for first, end in pairwise(splits):
            by_level = first + levels[first:end].argsort(kind="stable")
            is_heard[by_level[int(_QUIET_SHARE * (end - first)) :]] = True
        heard = np.flatnonzero(is_heard)
        mel, linear = np.hsplit(frames[heard], 2)
        broad = linear[:, :_CLASS_CEPSTRA]
        classes = (broad > _nearby_means(broad)) @ 2 ** np.arange(_CLASS_CEPSTRA)
        mel, linear = (np.insert(kind[:, 1:], CEPSTRA - 1, 1, axis=1) for kind in (mel, linear))
        pieces = np.searchsorted(splits, heard, "right") - 1
        return Block(splits, levels, heard, mel, linear, classes, pieces)

    def best_path(self, scores: np.ndarray, penalty: float) -> np.ndarray:
        """Return the likeliest speaker of each heard frame, given scores of (frames, speakers)."""
        scores = np.maximum(scores - scores.max(1, keepdims=True), -_MOST_EVIDENCE)
        follows_pause = np.diff(self.pieces, prepend=-1) > 0
        return _viterbi(scores, np.where(follows_pause, _PAUSE_SHARE * penalty, penalty))

    def of_all_frames(self, labels: np.ndarray) -> np.ndarray:
        """Give every frame the label of the nearest heard one."""
        middles = (self.heard[1:] + self.heard[:-1]) / 2
        return labels[np.searchsorted(middles, np.arange(len(self.levels)))]


@dataclass(frozen=True)
class Voices:
    """What is known of how some clusters sound.

    Attributes:
        mel: The moments of the mel cepstra, (clusters, CEPSTRA, CEPSTRA).
        linear: Those of the linear cepstra in each class, (clusters, classes, CEPSTRA, CEPSTRA).
        changes: How often each two clusters follow each other, (clusters, clusters).
    """

    mel: np.ndarray
    linear: np.ndarray
    changes: np.ndarray

    @staticmethod
    def of(block: Block, labels: np.ndarray) -> "Voices":
        """Gather the statistics of a block's clusters, given that of each heard frame."""
        count = labels.max() + 1
        linear = _moments(block.linear, labels * _CLASSES + block.classes, count * _CLASSES)
        linear = linear.reshape(count, _CLASSES, CEPSTRA, CEPSTRA)
        changes = np.bincount(labels[1:] * count + labels[:-1], minlength=count**2)
        changes = changes.reshape(count, count)
        return Voices(_moments(block.mel, labels, count), linear, changes + changes.T)

    def beside(self, other: "Voices") -> "Voices":
        """Return these clusters, and then those of another block."""
        count = len(self.mel)
        changes = np.pad(self.changes, (0, len(other.mel)))
        changes[count:, count:] = other.changes
        mel = np.concatenate([self.mel, other.mel])
        return Voices(mel, np.concatenate([self.linear, other.linear]), changes)

    def merged(self, pair: tuple[int, int]) -> "Voices":
        """Return the clusters after the first of a pair has absorbed the second, a later one."""
        changes = _added_rows(_added_rows(self.changes, *pair).T, *pair)
        return Voices(_added_rows(self.mel, *pair), _added_rows(self.linear, *pair), changes)

    @property
    def frames(self) -> np.ndarray:
        """Return the number of frames in each cluster."""
        return self.mel[:, -1, -1]

    def distances(self, firsts: np.ndarray, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Measure in two ways how unlike each other some pairs of clusters sound.

        Returns:
            How far their means lie apart, which counts for less if the smaller cluster has very
            short turns. Then how they differ in ways that another microphone could not cause, as
            that shifts all frames alike. A pair that is under one in either is one person.
        """
        of_means, beyond_shift = self._mean_distances(firsts, seconds)
        turns = (self.changes.sum(1) - self.changes.diagonal()) / 2
        weights = np.interp(self.frames / turns.clip(0.5), _TURN_FRAMES, _TURN_WEIGHTS)
        smaller = np.where(self.frames[firsts] < self.frames[seconds], firsts, seconds)
        of_voice = beyond_shift + self._covariance_distances(firsts, seconds)
        return of_means * weights[smaller] / _SAME_MEANS, of_voice / _SAME_VOICE

    def _mean_distances(
        self, firsts: np.ndarray, seconds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Compare the means of pairs in each class, by their squared Mahalanobis distance.

        Returns:
            Its average over the classes, and the same without the shift that all classes share.
        """
        counts, sums = self.linear[..., -1, -1] + 1e-6, self.linear[..., -1, :-1]
        means = sums / counts[..., None]
        scatters = self.linear[..., :-1, :-1].sum(1) - sums.transpose(0, 2, 1) @ means
        pooled = scatters[firsts] + scatters[seconds] + np.eye(CEPSTRA - 1)
        covariances = pooled / (self.frames[firsts] + self.frames[seconds])[:, None, None]
        differences = means[firsts] - means[seconds]
        products = differences @ np.linalg.solve(covariances, differences.transpose(0, 2, 1))
        weights = 1 / (1 / counts[firsts] + 1 / counts[seconds])
        summed, evidence = np.einsum("pcc,pc->p", products, weights), weights.sum(1)
        of_shift = np.einsum("pcd,pc,pd->p", products, weights, weights) / evidence
        return summed / (evidence + _DOUBT_FRAMES), (summed - of_shift - _CHANCE_MEANS) / evidence

    def _covariance_distances(self, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Return the log-determinant divergence of pairs' mel covariances, beyond chance."""
        averages = self.mel / self.frames[:, None, None]
        means = averages[:, -1:, :-1]
        covariances = averages[:, :-1, :-1] - means.transpose(0, 2, 1) @ means
        covariances += 1e-3 * np.eye(CEPSTRA - 1)
        own = np.linalg.slogdet(covariances)[1]
        joint = np.linalg.slogdet((covariances[firsts] + covariances[seconds]) / 2)[1]
        chance = _CHANCE_COVARIANCES * (1 / self.frames[firsts] + 1 / self.frames[seconds])
        return joint - (own[firsts] + own[seconds]) / 2 - chance

    def pair_to_merge(self, speakers: int | None, first_new: int = 0) -> tuple[int, int] | None:
        """Return the two clusters to merge next, the earlier first, or None if none should merge.

        Args:
            speakers: The number of clusters to end with, or None to merge while some sound alike.
            first_new: The clusters before this one are not compared with each other.
        """
        frames = self.frames
        firsts, seconds = np.triu_indices(len(frames), 1)
        is_candidate = seconds >= first_new
        if is_too_small := frames.min() < _LEAST_FRAMES:
            is_candidate = (firsts == frames.argmin()) | (seconds == frames.argmin())
        if len(frames) <= (speakers or 1) or not is_candidate.any():
            return None
        firsts, seconds = firsts[is_candidate], seconds[is_candidate]
        of_means, of_voice = self.distances(firsts, seconds)
        # The second measure needs more speech, so it waits until the first has nothing to merge.
        distances = of_means if is_too_small or of_means.min() < 1 else of_voice
        if speakers is None and not is_too_small and distances.min() >= 1:
            return None
        return int(firsts[distances.argmin()]), int(seconds[distances.argmin()])


def cluster_block(block: Block, speakers: int | None) -> np.ndarray:
    """Return the cluster of each heard frame of a block, counted from 0.

    Args:
        speakers: The number of clusters to make, as far as one block can hold them, or None for
            one for each person who is heard.
    """
    if not len(block.heard):
        return np.zeros(0, int)
    count = speakers and min(speakers, _MOST_CLUSTERS)
    least = count or 1
    labels = _first_clusters(block, least)
    for _ in range(_FIRST_SEARCHES):
        labels = _resegment(block, labels, least)
    while pair := Voices.of(block, labels).pair_to_merge(count):
        labels = _resegment(block, _merged(labels, *pair), least)
    return labels


class KnownSpeakers:
    """The speakers of the blocks so far, as sums of a fixed size for each.

    Args:
        count: The number of speakers in the whole recording, or None to find it.
    """

    def __init__(self, count: int | None) -> None:
        self._count = count
        shapes = (0, CEPSTRA, CEPSTRA), (0, _CLASSES, CEPSTRA, CEPSTRA), (0, 0)
        self._voices = Voices(*map(np.zeros, shapes))
        self._speaker_of_cluster = np.zeros(0, int)  # for the clusters of all blocks, in order

    def label(self, block: Block, clusters: np.ndarray) -> np.ndarray:
        """Learn from a block and its :func:`cluster_block`, and return a label for every frame.

        All known speakers compete for the frames, so one who says little in this block is found
        too. Speakers may yet merge, so a label's speaker is given by :meth:`speaker`.
        """
        if not len(clusters):
            return clusters
        self._add(block, clusters)
        moments = self._voices.mel
        path = block.best_path(_log_likelihoods(block.mel, moments, moments.sum(0)), _FINAL_PENALTY)
        own = self._speaker_of_cluster[-(clusters.max() + 1) :][clusters]
        if self._count is not None and not np.isin(own, path).all():
            path = own  # The search has left out one of the speakers who were asked for.
        _, first_clusters = np.unique(self._speaker_of_cluster, return_index=True)
        return block.of_all_frames(first_clusters[path])

    def speaker(self, label: int) -> int:
        """Return the speaker that a label stands for, once all blocks are labelled."""
        return int(self._speaker_of_cluster[label])

    def _add(self, block: Block, clusters: np.ndarray) -> None:
        """Add a block's clusters as new speakers, and merge them with any who sound the same."""
        known, added = len(self._voices.mel), clusters.max() + 1
        self._voices = self._voices.beside(Voices.of(block, clusters))
        self._speaker_of_cluster = np.append(self._speaker_of_cluster, known + np.arange(added))
        first_new = known if self._count is None else 0
        while pair := self._voices.pair_to_merge(self._count, first_new):
            self._voices = self._voices.merged(pair)
            self._speaker_of_cluster = _merged(self._speaker_of_cluster, *pair)


def _first_clusters(block: Block, least: int) -> np.ndarray:
    """Cut the pieces into short windows, and return each frame's cluster of similar windows."""
    lengths = np.bincount(block.pieces)
    sizes = [
        len(window)
        for length in lengths[lengths > 0].tolist()
        for window in np.array_split(np.arange(length), max(round(length / _WINDOW_FRAMES), 1))
    ]
    windows, clusters = np.repeat(np.arange(len(sizes)), sizes), np.arange(len(sizes))
    wanted = max(min(len(windows) // _CLUSTER_FRAMES, _MOST_CLUSTERS), 2 * least)
    merges = merge_gaussians(_moments(block.mel, windows, len(sizes)))
    for _, survivor, absorbed in islice(merges, max(len(sizes) - wanted, 0)):
        clusters[clusters == absorbed] = survivor
    return np.unique(clusters, return_inverse=True)[1][windows]


def _resegment(block: Block, labels: np.ndarray, least: int) -> np.ndarray:
    """Assign the frames to the clusters again, unless fewer than ``least`` would keep any.

    A Gaussian would always win back its own frames. So the frames are dealt into folds, and each
    fold is scored by Gaussians of the others.
    """
    count, folds = labels.max() + 1, np.arange(len(labels)) // _FOLD_FRAMES % _FOLDS
    if count == 1:
        return labels
    by_fold = _moments(block.mel, folds * count + labels, _FOLDS * count)
    by_fold = by_fold.reshape(_FOLDS, count, CEPSTRA, CEPSTRA)
    moments, scores = by_fold.sum(0), np.empty((len(labels), count), np.float32)
    for fold, held_out in enumerate(by_fold):
        rows = np.flatnonzero(folds == fold)
        scores[rows] = _log_likelihoods(block.mel[rows], moments - held_out, moments.sum(0))
    kept, path = np.unique(block.best_path(scores, _CLUSTERING_PENALTY), return_inverse=True)
    return path if len(kept) >= least else labels


def _log_likelihoods(frames: np.ndarray, moments: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Return the score of each frame under each Gaussian, up to a constant: (frames, Gaussians).

    Args:
        moments: Those of each Gaussian's frames.
        total: Those of all the speech, from which the prior is made.
    """
    smoothed = moments + _PRIOR_FRAMES * total / total[-1, -1] + 1e-2 * np.eye(CEPSTRA)
    whitening = np.linalg.inv(np.linalg.cholesky(smoothed / smoothed[:, -1:, -1:]))
    log_scales = np.log(whitening.diagonal(axis1=1, axis2=2)).sum(1)
    scores = np.empty((len(frames), len(moments)), np.float32)
    for index, matrix in enumerate(whitening.astype(np.float32)):
        whitened = frames @ matrix.T
        scores[:, index] = log_scales[index] - np.einsum("ij,ij->i", whitened, whitened) / 2
    return scores


def _moments(frames: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Return the moments of the frames that have each label: (count, CEPSTRA, CEPSTRA)."""
    in_order = frames[labels.argsort(kind="stable")].astype(np.float64)
    groups = np.split(in_order, np.bincount(labels, minlength=count).cumsum()[:-1])
    return np.array([group.T @ group for group in groups])


def _nearby_means(values: np.ndarray) -> np.ndarray:
    """Return the mean of the rows within ``_NEARBY_FRAMES`` of each row."""
    sums = np.pad(values, ((1, 0), (0, 0))).cumsum(0, dtype=np.float64)
    rows = np.arange(len(values))
    firsts, ends = (rows - _NEARBY_FRAMES).clip(0), (rows + _NEARBY_FRAMES).clip(max=len(values))
    return (sums[ends] - sums[firsts]) / (ends - firsts)[:, None]


def _merged(labels: np.ndarray, survivor: int, absorbed: int) -> np.ndarray:
    """Return labels in which an earlier cluster has absorbed a later one, with no gap left."""
    return np.where(labels == absorbed, survivor, labels - (labels > absorbed))


def _added_rows(sums: np.ndarray, survivor: int, absorbed: int) -> np.ndarray:
    """Return the clusters' sums after the merge that :func:`_merged` makes."""
    remaining = np.delete(sums, absorbed, axis=0)
    remaining[survivor] += sums[absorbed]
    return remaining


@kernel
def _viterbi(scores: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Return the best column for each row of scores, where a change costs that row's penalty."""
    frames, count = scores.shape
    totals, previous = np.zeros(count), np.empty((frames, count), np.int32)
    for frame in range(frames):
        best = totals.argmax()
        changed = totals[best] - penalties[frame]
        for column in range(count):
            previous[frame, column] = column if totals[column] >= changed else best
            totals[column] = max(totals[column], changed) + scores[frame, column]
    path, last = np.empty(frames, np.int64), totals.argmax()
    for frame in range(frames - 1, -1, -1):
        path[frame] = last
        last = previous[frame, last]
    return path
