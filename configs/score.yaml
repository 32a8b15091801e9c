defaults:
  - score_schema
  - app
  - _self_
