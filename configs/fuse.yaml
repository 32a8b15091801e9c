defaults:
  - fuse_schema
  - app
  - _self_
