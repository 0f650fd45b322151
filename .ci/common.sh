# Sourced by the scripts in this folder. PYTHON needs the package's `test` extra.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

PYTHON="${PYTHON:-$PWD/.venv/bin/python}"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

# need PROGRAM PACKAGE: install Debian's package unless the program is there.
need() {
    command -v "$1" >/dev/null && return
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$2" >/dev/null
}

# find_python VERSIONS...: the first of them that is installed, or else conda-forge's build of the first.
find_python() {
    local version candidate
    for version in "$@"; do
        for candidate in "python$version" "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version"*/bin/python; do
            if "$candidate" -c '' 2>/dev/null; then command -v "$candidate"; return; fi
        done
    done
    local prefix="$PWD/.venv-python$1"
    [ -d "$prefix" ] || micromamba create -q -y -p "$prefix" -c conda-forge "python=$1" >&2
    echo "$prefix/bin/python"
}
