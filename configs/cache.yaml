defaults:
  - cache_schema
  - app
  - _self_

out: ??? # the folder of a train run. With no other setting, nothing is deleted
keep_gb: null # prune to this size, from what is quickest to make again; 0 empties the cache
keep_days: null # delete what no run has used for this long
