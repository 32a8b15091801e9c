defaults:
  - /exponential_schema@_here_
  - _self_

_target_: combo.methods.exponential.run
