# @package hmm.speech
# Three states from left to right, with loops. This is the default of the class Topology.
