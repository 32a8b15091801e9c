#!/usr/bin/env bash
# Install combo into .venv, and train on a small corpus of synthetic speech.
# Arguments go to `combo train`.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/venv.sh

activate "${VENV:-.venv}"
pip install --quiet --editable ".[demo]"
combo train method=baseline corpus=demo out=exp/demo "$@"
