defaults:
  - cache_schema
  - app
  - _self_
