#!/usr/bin/env bash
# Install jaxcg and its test tools in .venv, then run the tests. Arguments go to pytest, with paths
# taken from the top of the checkout.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/venv.sh"

install test
cd "$ROOT"
# The tests of one file share compiled solves, so each file stays with one worker.
exec "$VENV/bin/python" -m pytest -n auto --maxprocesses 8 --dist loadfile "$@"
