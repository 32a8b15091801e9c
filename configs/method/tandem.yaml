defaults:
  - /tandem_schema@_here_
  - _self_

_target_: combo.methods.tandem.run
