# @package _global_
# The model of Goel, Sainath, Ramabhadran, Olsen, Nahamoo and Kanevsky, for 50 hours of speech.
defaults:
  - override /method: exponential

baseline_feature: plp
features: {normalise_variance: true, vtln: true}
tuning: {protect_cer: false} # the fusions are the paper's own, whatever they do to the CER
method:
  lda: {splice: 4, dimension: 40, states: 2206, gaussians: 50000}
  sat: {states: 2206, gaussians: 50000}
  criterion: fmmi_bmmi
  offsets: {gaussians: 1024}
  posteriors: [spif]
  spif: {dictionary: gaussians}
  models: [model1, model2]
  thresholds: [0.5, 1, 2, 3, 4]
  lower_bounds: [0, -1]
  theta_scales: [1]
