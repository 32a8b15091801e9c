defaults:
  - gpu_schema
  - app
  - _self_

device: cuda # or cuda:N
minutes: 30 # of made-up speech
states: 2000 # tied, with eight Gaussians each
repeats: 50 # of each kernel, which must give the same bits every time
out: gpu-check.json
