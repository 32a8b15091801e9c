# @package _global_
# The acoustic model and the network of Plahl, Schlüter and Ney, for 60 hours of speech.
defaults:
  - tandem_network
  - override /topology: six_state

features:
  mfcc: {cepstra: 16}
  normalise_by: utterance
  normalise_variance: true
training:
  gaussians: {pooled_variance: true}
tuning: {protect_cer: false} # the fusions are the paper's own, whatever they do to the CER
method:
  plp: {cepstra: 16}
  voicing: true
  lda: {splice: 4, dimension: 45, states: 4500}
  sat: {states: 4500}
  mllr_classes: 16
  singles: [mfcc, plp, gammatone]
  joint_dimension: 60
  joint_variance: 1.0
  fusions: [frame_wer]
  by_lda: [mfcc+plp, mfcc+gammatone]
  by_network: [mfcc, plp, gammatone, mfcc+plp, mfcc+gammatone, plp+gammatone, mfcc+plp+gammatone]
  by_lattices: [mfcc+plp, mfcc+gammatone, plp+gammatone, mfcc+plp+gammatone]
