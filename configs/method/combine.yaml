# @package _global_
defaults:
  - /combine_schema@method
  - _self_

method:
  _target_: combo.methods.combine.run
