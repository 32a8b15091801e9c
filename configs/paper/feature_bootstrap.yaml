# @package _global_
# The model of Cui, Xue, Xiang and Zhou, for 240 hours of speech.
defaults:
  - override /method: feature_bootstrap

features:
  mfcc: {cepstra: 24, mel_bins: 24}
  normalise_by: utterance
tree: {context: 2}
tuning: {protect_cer: false} # the fusions are the paper's own, whatever they do to the CER
method:
  features: [mfcc, plp, lpcc]
  start: lda
  mllr_classes: 0
  lda: {splice: 4, dimension: 40, states: 7000, gaussians: 100000}
  retraining: {iterations: 0}
  criterion: fmpe_mpe
  offsets: {gaussians: 1024}
  rivals: [independent, rover] # the primary has the most cepstra, and the others' splice
  totals: [0.35, 0.15]
