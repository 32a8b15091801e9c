defaults:
  - check_schema
  - app
  - corpus: demo
  - _self_
