defaults:
  - eval_schema
  - app
  - corpus: demo
  - _self_
