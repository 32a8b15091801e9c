# MMI, boosted MMI and MPE, in model space and feature space; and MLLR.
defaults:
  - /discriminative_schema@_here_
  - _self_

_target_: combo.methods.discriminative.run
