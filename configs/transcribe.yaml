defaults:
  - transcribe_schema
  - app
  - _self_
