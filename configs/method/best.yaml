# The parts of all the methods that there is time for, each kept only if it gains on dev.
defaults:
  - /best_schema@_here_
  - _self_

_target_: combo.methods.best.run
