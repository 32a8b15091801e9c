defaults:
  - align_schema
  - app
  - corpus: demo
  - _self_
