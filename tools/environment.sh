# Sourced by the scripts beside it. `prepare TARGET` makes .venv and installs pip's TARGET into it, once.
root=$(CDPATH='' cd -- "$(dirname -- "$(readlink -f -- "$0")")/.." && pwd)
venv=$root/.venv

find_python() {
    for candidate in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "streamrx needs Python 3.11 or later: install it, or set PYTHON to its path." >&2
    return 1
}

prepare() {
    stamp=$venv/installed$1
    wanted=$(echo "$root" | cat - "$root/pyproject.toml" "$root/constraints.txt" | cksum)
    [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
    python=$(find_python) || exit 1
    "$python" "$root/tools/install.py" "$1" "$stamp" "$wanted" </dev/null >&2 || exit 1
}
