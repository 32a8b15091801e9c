#!/usr/bin/env bash
# Install combo into .venv, and run the linters and the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/venv.sh

activate "${VENV:-.venv}"
pip install --quiet --editable ".[test,lint,pretrained]"
ruff check
ruff format --check
mypy
lint-imports
pytest "$@"
