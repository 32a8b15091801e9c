# @package _global_
# The network of Plahl, Schlüter and Ney alone, with the usual features and Gaussians.
defaults:
  - override /method: tandem

method:
  adapted_inputs: false
  network: {depth: 1, width: 4000, activation: sigmoid, bottleneck: 0, targets: phones, dropout: 0.0, distortion: 0.0}
  pca: {variance: 0.95}
  singles: [mfcc]
  by_lda: []
  by_network: [mfcc+plp+gammatone]
  by_lattices: []
