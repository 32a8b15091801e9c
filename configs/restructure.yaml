defaults:
  - restructure_schema
  - app
  - corpus: null
  - _self_
