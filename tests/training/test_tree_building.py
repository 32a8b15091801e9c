import itertools

import numpy as np
import pytest

from combo.config.topology import HmmConfig
from combo.config.training import TreeConfig
from combo.graphs.hmm import Hmm
from combo.training.tree_building import (
    ContextStatistics,
    Likelihood,
    automatic_questions,
    grow_tree,
)
from tests.tiny import ONE_STATE

HMM = Hmm.untrained(HmmConfig(ONE_STATE, ONE_STATE), ["<sil>", "<spn>", "m", "n", "s", "z"])
M, N, S, Z = 8, 12, 16, 20
CENTRES = {0: 0.0, 4: -2.0, M: 10.0, N: 11.0, S: 20.0, Z: 21.0}
ROOTS = 6


def statistics(windows, shift, count=100.0):
    windows = np.array(list(windows))
    means = np.array([CENTRES[w[len(w) // 2] & ~3] + shift(w) for w in windows])
    moments = count * np.column_stack([means, means**2 + 1, np.ones_like(means)])
    return ContextStatistics(windows, np.zeros(len(windows), int), moments)


def all_windows(context):
    return itertools.product(CENTRES, repeat=2 * context + 1)


def states_of(tree, *windows):
    return tree.tied_states(np.array(windows), np.zeros(len(windows), int)).tolist()


def test_questions_group_phones_that_sound_alike():
    seen = statistics(all_windows(1), lambda _: 0)
    questions = automatic_questions(seen, HMM, Likelihood(seen.moments.sum(0), 1e-4), False)
    sets = {tuple(np.flatnonzero(question[::4]) * 4) for question in questions}
    assert {(M, N), (S, Z), (M,)} <= sets
    assert (N, S) not in sets


@pytest.mark.parametrize(("context", "column"), [(1, 0), (1, 2), (2, 0), (2, 4)])
def test_a_planted_context_effect_is_found(context, column):
    def affected(window):
        return window[context] == M and window[column] in (S, Z)

    seen = statistics(all_windows(context), lambda window: 4 * affected(window))
    tree = grow_tree(seen, HMM, ROOTS + 1, TreeConfig(context))
    states = states_of(tree, *seen.windows)
    classes = [(window[context], affected(window)) for window in seen.windows]
    assert tree.num_states == len(set(zip(states, classes, strict=True))) == ROOTS + 1


@pytest.mark.parametrize("allowed", [True, False])
def test_word_positions_are_asked_about_only_if_allowed(allowed):
    seen = statistics([(0, M + position, 0) for position in range(4)], lambda w: 5 * (w[1] & 1))
    tree = grow_tree(seen, HMM, ROOTS + 1, TreeConfig(word_positions=allowed))
    assert len(set(states_of(tree, (0, M, 0), (0, M + 1, 0)))) == 1 + allowed


def test_no_split_leaves_too_few_frames_or_touches_shared_silence():
    seen = statistics(all_windows(1), lambda window: window[0] + window[2] / 2, count=10)
    tree = grow_tree(seen, HMM, 1000, TreeConfig(min_frames=90, split_silence=False))
    states = np.array(states_of(tree, *seen.windows))
    assert tree.num_states > ROOTS + 4
    assert 10 * np.bincount(states).min() >= 90
    assert len(set(states[seen.centres == 0])) == 1


def test_merging_ties_leaves_that_no_one_question_could():
    windows = [(left, M, right) for left in (M, S) for right in (M, S)]
    seen = statistics(windows, lambda window: 9 * (window[0] == window[2] == S))
    tree = grow_tree(seen, HMM, ROOTS + 1, TreeConfig(overgrowth=2))
    *plain, special = states_of(tree, *windows)
    assert len(set(plain)) == 1
    assert special not in plain


@pytest.mark.parametrize(("audible", "shared"), [(0.0, True), (3.0, False)])
def test_a_letter_and_its_tones_share_states_unless_they_sound_different(audible, shared):
    hmm = Hmm.untrained(HMM.config, ["<sil>", "<spn>", "a", "n", "á", "z"])

    def shift(window):
        return (audible - 10) * (window[1] == S) + 2 * (window[1] in (M, S) and window[0] == Z)

    seen = statistics(all_windows(1), shift)
    tree = grow_tree(seen, hmm, ROOTS, TreeConfig())
    assert (len(set(states_of(tree, (N, M, N), (N, S, N)))) == 1) == shared
    assert set(tree.base_phones()) == {0, 1, 2, 3, 5}
    apart = grow_tree(seen, hmm, ROOTS, TreeConfig(share_diacritics=False))
    assert len(set(states_of(apart, (N, M, N), (N, S, N)))) == 2
