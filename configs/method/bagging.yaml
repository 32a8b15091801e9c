# Models of many subsets of the data, averaged, and merged back to the ordinary size.
defaults:
  - /bagging_schema@_here_
  - _self_

_target_: combo.methods.bagging.run
