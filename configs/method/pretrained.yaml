# Gaussians on a layer of a pretrained speech encoder, against MFCC and against both together.
defaults:
  - /pretrained_schema@_here_
  - _self_

_target_: combo.methods.pretrained.run
