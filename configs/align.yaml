defaults:
  - align_schema
  - app
  - corpus: demo
  - _self_

checkpoint: ??? # a folder under systems/
split: test
out: ??? # folder for SPLIT.words.ctm, SPLIT.phones.ctm and SPLIT-textgrids/

hydra:
  help:
    header: "corpus=NAME chooses an4, demo, folder or mini_librispeech.\n"
