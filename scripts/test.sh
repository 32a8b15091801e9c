#!/usr/bin/env bash
# Install combo into .venv, and run the linters and the quick tests. Arguments go to pytest:
# `-m ""` adds the slow ones.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/venv.sh

activate "${VENV:-.venv}"
pip install --quiet --editable ".[test,lint,pretrained]"
ruff check
ruff format --check
mypy
lint-imports
pytest -m "not slow" "$@"
