defaults:
  - gpu_schema
  - app
  - _self_
