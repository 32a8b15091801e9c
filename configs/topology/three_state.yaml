# @package hmm.speech
# Left to right with loops. Moving to state 3 leaves the phone.
successors: [[0, 1], [1, 2], [2, 3]]
distributions: [0, 1, 2]
