# What all verbs ask of Hydra: no folder or log file of its own.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: stderr
  - _self_

hydra:
  output_subdir: null
  run:
    dir: .
