defaults:
  - eval_schema
  - app
  - corpus: demo
  - _self_

checkpoint: ??? # a folder under systems/
split: test
out: ??? # folder for results.json, SPLIT.hyp and SPLIT.ctm
rescore_lm: null # an ARPA file whose scores replace the checkpoint's LM in the lattices
supervision: null # another recogniser's SPLIT.hyp, to adapt to in place of a first pass
lattices: null # slf or kaldi, to write them into SPLIT-lattices/

hydra:
  help:
    header: "corpus=NAME chooses an4, demo, folder or mini_librispeech.\n"
