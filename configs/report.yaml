defaults:
  - report_schema
  - app
  - _self_

out: ??? # the folder of a train or eval run
