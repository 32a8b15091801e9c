#!/usr/bin/env bash
# Run the test cases for CUDA, with a tiny run of each method, in what scripts/test.sh installed.
# Without a GPU, name a script that runs a module on a simulated device.
set -euo pipefail
cd "$(dirname "$0")/.."
source "${VENV:-.venv}/bin/activate"

if [ $# -gt 0 ]; then
    unset COMBO_CORPORA # real speech takes minutes there
    # A simulated device makes and frees many large tensors, which should not each cost page faults.
    export OMP_NUM_THREADS=1 MALLOC_ARENA_MAX=1 MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=4000000000
fi
COMBO_REQUIRE_CUDA=1 python "$@" -m pytest -m cuda
