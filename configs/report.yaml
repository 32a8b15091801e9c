defaults:
  - report_schema
  - app
  - _self_
