"""Growing the decision tree that ties states, from the statistics of phones in context.

:func:`automatic_questions` does the work of Kaldi's ``cluster-phones``, and :func:`grow_tree` that
of ``build-tree``. Both judge a set of frames by its likelihood under one diagonal Gaussian, which
needs only its *moments*: the sum of the frames, the sum of their squares, and their count, in one
row of ``2 * dimension + 1`` values.
"""

import heapq
from dataclasses import dataclass
from itertools import islice

import numpy as np

from combo.common.clustering import cluster_bottom_up
from combo.common.jit import kernel
from combo.config.training import TreeConfig
from combo.graphs.hmm import Hmm
from combo.graphs.tree import LEAF, Tree, diacritic_sets, phone_families
from combo.graphs.vocabulary import BEGINS_WORD, ENDS_WORD, POSITIONS


@dataclass(frozen=True)
class ContextStatistics:
    """The moments of each distribution of each phone in context that the data holds.

    A distribution is what Kaldi calls a pdf-class.
    """

    windows: np.ndarray  # (rows, 2 * context + 1) phones
    distributions: np.ndarray  # (rows,)
    moments: np.ndarray  # (rows, 2 * dimension + 1)

    @property
    def centres(self) -> np.ndarray:
        """Return the central phone of each row."""
        return self.windows[:, self.windows.shape[1] // 2]


class Likelihood:
    """The log-likelihood of pooled frames under their own Gaussian, up to a constant a frame.

    Args:
        total: The moments of all the frames.
        floor: Variances are floored at this share of the variance of all the frames.
    """

    def __init__(self, total: np.ndarray, floor: float = 0.01) -> None:
        self.floor = np.maximum(floor * self._variances(total), 1e-10)

    @staticmethod
    def _variances(moments: np.ndarray) -> np.ndarray:
        averages = moments[..., :-1] / np.maximum(moments[..., -1:], 1e-10)
        dimension = averages.shape[-1] // 2
        return averages[..., dimension:] - averages[..., :dimension] ** 2

    def __call__(self, moments: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of each row of ``moments``, (..., 2 * dimension + 1)."""
        log_variances = np.log(np.maximum(self._variances(moments), self.floor))
        return -0.5 * moments[..., -1] * log_variances.sum(-1)


def grow_tree(statistics: ContextStatistics, hmm: Hmm, states: int, config: TreeConfig) -> Tree:
    """Return a tree of about ``states`` tied states, or of as many as the data supports.

    Each distribution of each base phone is a root, which phones that differ in their diacritics may
    share. The leaf that gains most is split, again and again, until there are too many. Then the
    closest leaves under each root are tied, which no question could have done.
    """
    likelihood = Likelihood(statistics.moments.sum(0))
    questions = automatic_questions(statistics, hmm, likelihood, config.word_positions)
    monophone = Tree.monophone(hmm)
    if config.share_diacritics:
        monophone = Tree.monophone(hmm, phone_families(hmm.inventory))
        sets = [phone_set.repeat(POSITIONS) for phone_set in diacritic_sets(hmm.inventory)]
        questions = np.array([*questions, *sets])
    leaves = monophone.tied_states(statistics.windows, statistics.distributions)
    nodes, roots = monophone.nodes.tolist(), list(range(monophone.num_states))
    # The best split of each leaf: minus its gain, the node, the column, the question and the rows.
    queue: list[tuple[float, int, int, int, np.ndarray]] = []

    def queue_best_split(node: int, rows: np.ndarray) -> None:
        leaves[rows] = node
        if len(rows) > 1 and (config.split_silence or hmm.is_speech(statistics.centres[rows[0]])):
            gain, column, question = _best_split(
                statistics, rows, questions, likelihood, config.min_frames
            )
            if gain > 0:
                heapq.heappush(queue, (-gain, node, column, question, rows))

    for root in range(len(nodes)):
        queue_best_split(root, np.flatnonzero(leaves == root))
    for _ in range(round(states * config.overgrowth) - len(nodes)):
        if not queue:
            break
        _, node, column, question, rows = heapq.heappop(queue)
        answers = questions[question, statistics.windows[rows, column]]
        nodes[node] = [column - config.context, question, len(nodes), len(nodes) + 1]
        for part in (rows[answers], rows[~answers]):
            nodes.append([0, LEAF, 0, 0])
            roots.append(roots[node])
            queue_best_split(len(nodes) - 1, part)

    table = np.array(nodes)
    is_leaf = table[:, 1] == LEAF
    moments = pool_moments(statistics.moments, np.arange(len(leaves)), leaves, len(table))[is_leaf]
    table[is_leaf, 2:] = _tie(moments, np.array(roots)[is_leaf], states, likelihood)[:, None]
    return Tree(config.context, monophone.roots, table, questions)


def automatic_questions(
    statistics: ContextStatistics, hmm: Hmm, likelihood: Likelihood, word_positions: bool
) -> np.ndarray:
    """Return the questions, as a boolean (questions, phones) array of sets of phones.

    There is one for every cluster of base phones that sound alike. Phones are clustered by each
    distribution in turn, since a left neighbour matters by its end and a right one by its start.
    With ``word_positions``, there are also questions about a phone's position in its word.
    """
    size = len(hmm.inventory)
    sets = list(np.eye(size, dtype=bool))
    for distribution in set(hmm.config.speech.distributions):
        rows = np.flatnonzero(statistics.distributions == distribution)
        moments = pool_moments(
            statistics.moments, rows, statistics.centres[rows] // POSITIONS, size
        )
        members = np.eye(size, dtype=bool)
        for _, survivor, absorbed in cluster_bottom_up(moments, likelihood):
            members[survivor] |= members[absorbed]
            sets.append(members[survivor].copy())
    questions = list(np.unique(sets, axis=0).repeat(POSITIONS, axis=1))
    if word_positions:
        positions = np.arange(hmm.num_phones) % POSITIONS
        questions += [positions == position for position in range(POSITIONS)]
        questions += [(positions & edge) > 0 for edge in (BEGINS_WORD, ENDS_WORD)]
    return np.array(questions)


def _best_split(
    statistics: ContextStatistics,
    rows: np.ndarray,
    questions: np.ndarray,
    likelihood: Likelihood,
    min_frames: float,
) -> tuple[float, int, int]:
    """Return the gain in log-likelihood of a leaf's best split, its column and its question.

    The column is that of the window which is asked about. The gain is zero if no split is allowed.
    """
    best = (0.0, 0, 0)
    for column, phones in enumerate(statistics.windows[rows].T):
        seen, groups = np.unique(phones, return_inverse=True)
        moments = pool_moments(statistics.moments, rows, groups, len(seen))
        asked, members = np.nonzero(questions[:, seen])
        yes, total = pool_moments(moments, members, asked, len(questions)), moments.sum(0)
        allowed = np.flatnonzero(np.minimum(yes[:, -1], total[-1] - yes[:, -1]) >= min_frames)
        if len(allowed):
            gains = likelihood(yes[allowed]) + likelihood(total - yes[allowed]) - likelihood(total)
            best = max(best, (float(gains.max()), column, int(allowed[gains.argmax()])))
    return best


def _tie(moments: np.ndarray, roots: np.ndarray, states: int, likelihood: Likelihood) -> np.ndarray:
    """Return the tied state of each leaf, after the cheapest merges within roots."""

    def merges_within(leaves: np.ndarray) -> list[tuple[float, int, int]]:
        return [
            (loss, leaves[a], leaves[b])
            for loss, a, b in cluster_bottom_up(moments[leaves], likelihood)
        ]

    ordered = heapq.merge(
        *(merges_within(np.flatnonzero(roots == root)) for root in np.unique(roots))
    )
    clusters = np.arange(len(moments))
    for _, survivor, absorbed in islice(ordered, max(len(moments) - states, 0)):
        clusters[clusters == absorbed] = survivor
    return np.unique(roots * len(moments) + clusters, return_inverse=True)[1]


@kernel
def pool_moments(
    moments: np.ndarray, rows: np.ndarray, groups: np.ndarray, size: int
) -> np.ndarray:
    """Return the moments of ``size`` groups, where ``groups`` has the group of each of ``rows``."""
    sums = np.zeros((size, moments.shape[1]))
    for index, row in enumerate(rows):
        total, part = sums[groups[index]], moments[row]
        for column in range(len(total)):
            total[column] += part[column]
    return sums
