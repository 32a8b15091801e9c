# Every key is typed, with its default, in combo/experiment/config.py and the classes it names.
defaults:
  - train_schema
  - app
  - method: baseline
  - corpus: demo
  - topology: three_state
  - _self_

out: ??? # folder for results.json, systems/ and cache/
init: null # a checkpoint to fine-tune, in place of training from nothing
device: auto # auto, cpu or cuda
search:
  engine: auto # auto, k2 or native

hydra:
  help:
    header: "Groups, chosen with group=option:\n\n$APP_CONFIG_GROUPS"
