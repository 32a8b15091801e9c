# Sourced by the other scripts. `activate DIR [PYTHON]` enters a virtual environment, and makes it
# first if need be.
activate() {
    if [ ! -x "$1/bin/pip" ]; then
        "${2:-${PYTHON:-python3}}" -m venv "$1"
    fi
    source "$1/bin/activate"
    echo "Installing into $1. The first time takes a few minutes." >&2
}
