# Sourced by the other scripts and .ci/run: finds a Python, and keeps a virtual environment current.
# Everything here writes to standard error, so standard output belongs to the command that follows.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
VENV=${JAXCG_VENV:-$ROOT/.venv}
[[ $VENV == /* ]] || VENV=$PWD/$VENV
LOCK=${JAXCG_LOCK:-$ROOT/requirements/lock.txt}
SUPPORTED='>= (3, 11)'

die() {
    echo "error: $*" >&2
    exit 1
}

# version_is PYTHON TEST: whether it runs at all (a pyenv shim may not), and its version passes.
version_is() {
    "$1" -c "import sys; sys.exit(not sys.version_info[:2] $2)" >/dev/null 2>&1
}

# find_python TEST: print the first Python that passes, such as with "== (3, 13)".
find_python() {
    local python
    for python in python3 python python3.{14,13,12,11} \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/*/bin/python3; do
        # Debian ships ensurepip apart from Python, and venv fails without it.
        if version_is "$python" "$1" && "$python" -c 'import ensurepip' 2>/dev/null; then
            command -v "$python"
            return
        fi
    done
    return 1
}

# make_venv: make $VENV if need be, with $PYTHON if that is set.
make_venv() {
    local python
    if ! version_is "$VENV/bin/python" "$SUPPORTED"; then
        if [[ -e $VENV ]]; then
            die "$VENV has no working Python 3.11 or newer. Delete it and run this again."
        fi
        python=${PYTHON:-$(find_python "$SUPPORTED" || true)}
        version_is "$python" "$SUPPORTED" ||
            die "jaxcg needs Python 3.11 or newer with venv (on Debian, python3-venv)." \
                "Install one, or set PYTHON to its path."
        echo "Making $VENV with $python" >&2
        "$python" -m venv "$VENV" >&2
    fi
    "$VENV/bin/python" -m pip --version >/dev/null 2>&1 || "$VENV/bin/python" -m ensurepip >&2
}

# install [EXTRA]: install the checkout in $VENV, with the versions in $LOCK. Does nothing if that
# was done before for these files in this folder.
install() {
    local stamp="$VENV/.installed-${1:-base}" wanted
    make_venv
    wanted="$ROOT $(cat "$ROOT/pyproject.toml" "$LOCK" | cksum)"
    if [[ ! -f $stamp || $(<"$stamp") != "$wanted" ]]; then
        echo "Installing jaxcg${1:+[$1]} in $VENV. The first time takes a minute or two." >&2
        # An isolated build would take the newest release of its tools.
        quiet_pip "$VENV" install --constraint "$LOCK" --requirement "$ROOT/requirements/build.in"
        (cd "$ROOT" && quiet_pip "$VENV" install --constraint "$LOCK" --no-build-isolation \
            --editable ".${1:+[$1]}")
        echo "$wanted" >"$stamp"
    fi
}

# quiet_pip VENV ARGUMENTS...
quiet_pip() {
    "$1/bin/python" -m pip --quiet --disable-pip-version-check "${@:2}" >&2
}
