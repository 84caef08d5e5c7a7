# Sourced by the scripts beside it: makes .venv in the checkout, and installs the extras in $1.
# PYTHON picks the interpreter, and P2P_VENV another place for the environment.
checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${P2P_VENV:-$checkout/.venv}

find_python() {
    for candidate in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "p2p: error: found no Python 3.11 or newer; set PYTHON to one" >&2
    return 2
}

stamp="$venv/installed-$1-$(cksum <"$checkout/pyproject.toml" | cut -d ' ' -f 1)"
if [ ! -e "$stamp" ]; then
    echo "Installing p2p-pagerank[$1] into $venv. This takes a minute or two, once." >&2
    if [ ! -x "$venv/bin/pip" ]; then
        python=$(find_python) || exit 2
        "$python" -m venv "$venv" || exit 2
    fi
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile --editable "$checkout[$1]" >&2 || exit 2
    # pip would compile bytecode on one core, and for the libraries' own tests too, which are most of their code.
    "$venv/bin/python" -m compileall -qq -j 0 -x '/tests/' "$venv/lib" || true
    touch "$stamp"
fi
export PATH="$venv/bin:$PATH"
