defaults:
  - /baseline_schema@_here_
  - _self_

_target_: combo.methods.baseline.run
