defaults:
  - check_schema
  - app
  - corpus: demo
  - _self_

hydra:
  help:
    header: "corpus=NAME chooses an4, demo, folder or mini_librispeech.\n"
