#!/usr/bin/env bash
# Install combo into .venv, and run the linters and the quick tests. Arguments go to pytest:
# `-m ""` adds the slow ones, and `-n 0` runs them in one process.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/venv.sh

activate "${VENV:-.venv}"
pip install --quiet --editable ".[test,lint,docs,pretrained]"
ruff check
ruff format --check
mypy
lint-imports
OMP_NUM_THREADS=1 pytest -m "not slow" -n auto --maxprocesses 4 --dist loadfile "$@"
