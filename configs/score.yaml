defaults:
  - score_schema
  - app
  - _self_

ref: ??? # lines of "<id> <words>", sclite's formats, or any file or folder of a corpus
hyp: ??? # the same
format: text # text or json
