defaults:
  - /discriminative_schema@_here_
  - _self_

_target_: combo.methods.discriminative.run
