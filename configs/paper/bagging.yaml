# @package _global_
# The model of Cui, Xue, Dognin, Chaudhari and Zhou for 35 hours, and all three of their tables.
defaults:
  - override /method: bagging

baseline_feature: plp
features:
  mfcc:
    cepstra: 24
    mel_bins: 30
tree:
  context: 2
method:
  lda:
    splice: 4
    dimension: 40
    states: 1000
    gaussians: 60000
  occupancy_power: 0.0
  tree_scales: [1.0]
  size_scales: [1.0]
  states: 3000
  subsets:
    count: 15
    share: 0.7
    gaussians: 66667
  sizes: [100000, 200000, 300000, 500000]
  discriminative: [fmpe_mpe, fmmi_bmmi]
  discriminative_start: mchmm
