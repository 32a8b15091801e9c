defaults:
  - search_schema
  - app
  - _self_
