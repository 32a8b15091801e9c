# @package hmm.speech
# Three distributions, each used twice, with loops and skips.
successors: [[0, 1, 2], [1, 2, 3], [2, 3, 4], [3, 4, 5], [4, 5, 6], [5, 6]]
distributions: [0, 0, 1, 1, 2, 2]
