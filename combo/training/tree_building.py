"""Growing the tying tree from the statistics of phones in context."""

import heapq
from dataclasses import dataclass

import numpy as np

from combo.common.clustering import merges
from combo.common.jit import kernel
from combo.config.training import TreeConfig
from combo.graphs.hmm import Hmm
from combo.graphs.tree import LEAF, Tree, diacritic_sets, families
from combo.graphs.vocabulary import BEGINS_WORD, ENDS_WORD, POSITIONS

# --- Likelihoods of pooled frames under one Gaussian.


class Likelihood:
    """Scores moments, (..., 2 * dimension + 1), up to a constant for each frame."""

    def __init__(self, total: np.ndarray, floor: float = 0.01) -> None:
        """Variances are floored at a share of that of all frames, whose moments are ``total``."""
        self.floor = np.maximum(floor * self._variances(total), 1e-10)

    @staticmethod
    def _variances(moments: np.ndarray) -> np.ndarray:
        averages = moments[..., :-1] / np.maximum(moments[..., -1:], 1e-10)
        dimension = averages.shape[-1] // 2
        return averages[..., dimension:] - averages[..., :dimension] ** 2

    def __call__(self, moments: np.ndarray) -> np.ndarray:
        log_variances = np.log(np.maximum(self._variances(moments), self.floor))
        return -0.5 * moments[..., -1] * log_variances.sum(-1)


# --- Growing the tying tree from the statistics of phones in context.


@dataclass(frozen=True)
class ContextStatistics:
    """One row for each distribution of each phone in context that the data holds."""

    windows: np.ndarray  # (rows, 2 * context + 1) phones
    distributions: np.ndarray  # (rows,)
    moments: np.ndarray  # (rows, 2 * dimension + 1)

    @property
    def centres(self) -> np.ndarray:
        return self.windows[:, self.windows.shape[1] // 2]


@kernel
def pool(moments: np.ndarray, rows: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    """Add each of the chosen rows to its group."""
    sums = np.zeros((size, moments.shape[1]))
    for index, row in enumerate(rows):
        total, part = sums[groups[index]], moments[row]
        for column in range(len(total)):
            total[column] += part[column]
    return sums


def automatic_questions(
    statistics: ContextStatistics, hmm: Hmm, likelihood: Likelihood, word_positions: bool
) -> np.ndarray:
    """Sets of phones, (questions, phones): every cluster of base phones that sound alike.

    Phones are clustered by each distribution in turn, since a left neighbour matters by its end
    and a right one by its start.
    """
    size = len(hmm.inventory)
    sets = list(np.eye(size, dtype=bool))
    for distribution in set(hmm.config.speech.distributions):
        rows = np.flatnonzero(statistics.distributions == distribution)
        moments = pool(statistics.moments, rows, statistics.centres[rows] // POSITIONS, size)
        members = np.eye(size, dtype=bool)
        for _, kept, absorbed in merges(moments, likelihood):
            members[kept] |= members[absorbed]
            sets.append(members[kept].copy())
    questions = list(np.unique(sets, axis=0).repeat(POSITIONS, axis=1))
    if word_positions:
        positions = np.arange(hmm.num_phones) % POSITIONS
        questions += [positions == position for position in range(POSITIONS)]
        questions += [positions & edge > 0 for edge in (BEGINS_WORD, ENDS_WORD)]
    return np.array(questions)


def grow_tree(statistics: ContextStatistics, hmm: Hmm, states: int, config: TreeConfig) -> Tree:
    """A tree of about ``states`` tied states, or as many as the data supports.

    Each distribution of each base phone is a root, which phones that differ in their diacritics
    may share. The leaf that gains most is split, again and again; then the closest leaves under a
    root are tied, which no question could have done.
    """
    likelihood = Likelihood(statistics.moments.sum(0))
    questions = automatic_questions(statistics, hmm, likelihood, config.word_positions)
    monophone = Tree.monophone(hmm)
    if config.share_diacritics:
        monophone = Tree.monophone(hmm, families(hmm.inventory))
        sets = [each.repeat(POSITIONS) for each in diacritic_sets(hmm.inventory)]
        questions = np.array([*questions, *sets])
    leaves = monophone.tied_states(statistics.windows, statistics.distributions)
    nodes, roots = monophone.nodes.tolist(), list(range(monophone.num_states))
    queue: list[tuple[float, int, int, int, np.ndarray]] = []

    def offer(node: int, rows: np.ndarray) -> None:
        leaves[rows] = node
        if len(rows) > 1 and (config.split_silence or hmm.is_speech(statistics.centres[rows[0]])):
            gain, *choice = _best_split(statistics, rows, questions, likelihood, config.min_frames)
            if gain > 0:
                heapq.heappush(queue, (-gain, node, choice[0], choice[1], rows))

    for root in range(len(nodes)):
        offer(root, np.flatnonzero(leaves == root))
    for _ in range(round(states * config.overgrowth) - len(nodes)):
        if not queue:
            break
        _, node, column, question, rows = heapq.heappop(queue)
        answers = questions[question, statistics.windows[rows, column]]
        nodes[node] = [column - config.context, question, len(nodes), len(nodes) + 1]
        for part in (rows[answers], rows[~answers]):
            nodes.append([0, LEAF, 0, 0])
            roots.append(roots[node])
            offer(len(nodes) - 1, part)

    table = np.array(nodes)
    is_leaf = table[:, 1] == LEAF
    moments = pool(statistics.moments, np.arange(len(leaves)), leaves, len(table))[is_leaf]
    table[is_leaf, 2:] = _tie(moments, np.array(roots)[is_leaf], states, likelihood)[:, None]
    return Tree(config.context, monophone.roots, table, questions)


def _best_split(
    statistics: ContextStatistics,
    rows: np.ndarray,
    questions: np.ndarray,
    likelihood: Likelihood,
    min_frames: float,
) -> tuple[float, int, int]:
    """The gain in likelihood, the window's column and the question."""
    best = (0.0, 0, 0)
    for column, phones in enumerate(statistics.windows[rows].T):
        seen, groups = np.unique(phones, return_inverse=True)
        moments = pool(statistics.moments, rows, groups, len(seen))
        asked, members = np.nonzero(questions[:, seen])
        yes, total = pool(moments, members, asked, len(questions)), moments.sum(0)
        allowed = np.flatnonzero(np.minimum(yes[:, -1], total[-1] - yes[:, -1]) >= min_frames)
        if len(allowed):
            gains = likelihood(yes[allowed]) + likelihood(total - yes[allowed]) - likelihood(total)
            best = max(best, (float(gains.max()), column, int(allowed[gains.argmax()])))
    return best


def _tie(moments: np.ndarray, roots: np.ndarray, states: int, likelihood: Likelihood) -> np.ndarray:
    """The tied state of each leaf, after the cheapest merges within roots."""

    def within(leaves: np.ndarray) -> list[tuple[float, int, int]]:
        return [(loss, leaves[a], leaves[b]) for loss, a, b in merges(moments[leaves], likelihood)]

    ordered = heapq.merge(*(within(np.flatnonzero(roots == root)) for root in np.unique(roots)))
    clusters = np.arange(len(moments))
    for _, (_, kept, absorbed) in zip(range(len(moments) - states), ordered, strict=False):
        clusters[clusters == absorbed] = kept
    return np.unique(roots * len(moments) + clusters, return_inverse=True)[1]
