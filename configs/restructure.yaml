defaults:
  - restructure_schema
  - app
  - corpus: null
  - _self_

checkpoint: ??? # a folder under systems/
gaussians: ??? # in the whole model
out: ??? # folder for the smaller checkpoint
criterion: entropy # entropy, kl, bayes or wlml
refinement: vem # vem, mcgmm, mchmm or null

hydra:
  help:
    header: "refinement=mchmm trains on corpus=NAME: an4, demo, folder or mini_librispeech.\n"
