# @package _global_
# The parts of all the methods that there is time for, each kept only if it gains on dev.
defaults:
  - /best_schema@method
  - _self_

method:
  _target_: combo.methods.best.run
keep_gb: 1.0 # the frames that its networks read are large, and quick to make again
