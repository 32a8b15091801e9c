defaults:
  - /feature_bootstrap_schema@_here_
  - _self_

_target_: combo.methods.feature_bootstrap.run
