#!/usr/bin/env bash
# Test and time jaxcg on this machine's GPU, within ten minutes. Without one, it tries each part on the
# CPU at a tiny size. Arguments go to scripts/benchmarks/card.py: see --help.
set -euo pipefail
export JAXCG_VENV=${JAXCG_VENV:-$(dirname "${BASH_SOURCE[0]}")/../.venv-gpu}
source "$(dirname "${BASH_SOURCE[0]}")/venv.sh"

# A Python that has the packages needs no network, and no installed jaxcg.
python=${PYTHON:-python3}
if ! "$python" -c 'import jax, llvmlite, optax, click, tabulate, pytest, hypothesis' 2>/dev/null; then
    install "test,peers$(command -v nvidia-smi >/dev/null && echo ,cuda13)"
    python=$VENV/bin/python
fi
cd "$ROOT"
PYTHONPATH=$ROOT${PYTHONPATH:+:$PYTHONPATH} exec "$python" -m scripts.benchmarks.card "$@"
