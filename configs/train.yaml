defaults:
  - train_schema
  - app
  - method: baseline
  - corpus: demo
  - topology: three_state
  - _self_
