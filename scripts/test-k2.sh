#!/usr/bin/env bash
# Run the tests against real k2, on the oldest Python and torch that combo supports (Linux only).
# PYTHON310 names a Python 3.10 that is not on the PATH or in pyenv. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/venv.sh

for python in "${PYTHON310:-}" python3.10 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.10*/bin/python ""; do
    "$python" -c "" 2>/dev/null && break
done
[ -n "$python" ] || { echo "Python 3.10 was not found. Set PYTHON310." >&2; exit 1; }

activate "${VENV_K2:-.venv-k2}" "$python"
pip install --quiet torch==1.13.1 torchaudio==0.13.1 "numpy<2" graphviz --editable ".[test]"
# The hash picks the build for Python 3.10; pip alone would pick the one for 3.9.
echo "k2==1.23.4 --hash=sha256:1404589732fdb7f6f5bf62297a20dd73318b7b4f2e10dd52dc3d5b6669688a4c" \
    >"$VIRTUAL_ENV/k2.txt"
pip install --quiet --no-deps --require-hashes --requirement "$VIRTUAL_ENV/k2.txt"
COMBO_REQUIRE_K2=1 pytest "$@"
