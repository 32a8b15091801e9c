defaults:
  - score_schema
  - app
  - _self_

ref: ??? # lines of "<id> <words>"
hyp: ??? # the same, or a .ctm file
format: text # text or json
