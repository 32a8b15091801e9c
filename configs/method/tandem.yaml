# Features combined by a network, against one LDA and against combining whole systems.
defaults:
  - /tandem_schema@_here_
  - _self_

_target_: combo.methods.tandem.run
