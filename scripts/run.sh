#!/usr/bin/env bash
# Install jaxcg in .venv, then run `jaxcg demo`, or `jaxcg` with the arguments given.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/venv.sh"

install
exec "$VENV/bin/jaxcg" "${@:-demo}"
