# A factorised TDNN as the emissions, trained with lattice-free MMI, against the Gaussians.
defaults:
  - /hybrid_schema@_here_
  - _self_

_target_: combo.methods.hybrid.run
