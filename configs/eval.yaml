defaults:
  - eval_schema
  - app
  - corpus: demo
  - _self_

checkpoint: ??? # a folder under systems/
split: test
out: ??? # folder for results.json, SPLIT.hyp and SPLIT.ctm
rescore_lm: null # an ARPA file whose scores replace the checkpoint's LM in the lattices
