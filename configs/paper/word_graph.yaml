# @package _global_
# The models of Kosaka, Goto, Ito and Kato, for 203 hours of speech.
defaults:
  - override /method: word_graph

features:
  mfcc: {shift_seconds: 0.008}
method:
  start: triphone
  triphone: {states: 3000, gaussians: 48000}
  competitors: phones
  discrete: {cell_volumes: false}
