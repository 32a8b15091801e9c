# @package _global_
defaults:
  - /best_schema@method
  - _self_

method:
  _target_: combo.methods.best.run
# The frames that its networks read are large, and quick to make again.
keep_gb: 1.0
