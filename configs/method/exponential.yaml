# Phone posteriors inside the emissions, against the usual ways to combine two systems.
defaults:
  - /exponential_schema@_here_
  - _self_

_target_: combo.methods.exponential.run
