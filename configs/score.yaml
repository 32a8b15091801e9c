defaults:
  - score_schema
  - app
  - _self_

ref: ??? # lines of "<id> <words>"
hyp: ???
format: text # text or json
