defaults:
  - compare_schema
  - app
  - corpus: null
  - _self_
