#!/usr/bin/env bash
# Renew the locks in requirements/, to the newest releases that pyproject.toml allows.
set -euo pipefail
export JAXCG_VENV=${JAXCG_VENV:-$(dirname "${BASH_SOURCE[0]}")/../.venv-lock}
source "$(dirname "${BASH_SOURCE[0]}")/venv.sh"

make_venv
quiet_pip "$VENV" install --upgrade uv
cd "$ROOT"

# lock FILE ARGUMENTS...
lock() {
    "$VENV/bin/uv" pip compile --quiet --upgrade --system-certs --no-annotate pyproject.toml \
        requirements/build.in --extra test --extra notebooks \
        --custom-compile-command scripts/lock.sh --output-file "requirements/$1" "${@:2}"
}

lock lock.txt --universal --python-version 3.11 --extra lint --extra docs --extra ptx
lock colab.txt --python-version 3.13 --python-platform linux --constraint requirements/colab.in
