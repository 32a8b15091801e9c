# What all verbs ask of Hydra: no folder or log file of its own, and a short help page.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: stderr
  - _self_

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    header: ""
    template: |
      Usage: combo ${hydra.job.config_name} [key=value ...] [--cfg job] [--multirun]

      ${hydra.help.header}
      Settings, changed with key=value (??? must be given):

      $CONFIG
