defaults:
  - graph_schema
  - app
  - _self_
