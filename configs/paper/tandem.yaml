# @package _global_
# The acoustic model and the network of Plahl, Schlüter and Ney, for 60 hours of speech.
defaults:
  - override /method: tandem
  - override /topology: six_state

features:
  mfcc: {cepstra: 16}
  normalise_by: utterance
  normalise_variance: true
training:
  gaussians: {pooled_variance: true}
method:
  plp: {cepstra: 16}
  voicing: true
  adapted_inputs: false
  lda: {splice: 4, dimension: 45, states: 4500}
  sat: {states: 4500}
  mllr_classes: 16
  network: {depth: 1, width: 4000, activation: sigmoid, bottleneck: 0, targets: phones, dropout: 0.0, distortion: 0.0}
  pca: {variance: 0.95}
  by_lda: [mfcc+plp, mfcc+gammatone]
  by_network: [mfcc, plp, gammatone, mfcc+plp, mfcc+gammatone, plp+gammatone, mfcc+plp+gammatone]
  by_lattices: [mfcc+plp, mfcc+gammatone, plp+gammatone, mfcc+plp+gammatone]
