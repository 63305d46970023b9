"""Ctrl-C stops a plain call, and nothing else."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg.backend.native import runtime
from tests.backend import endless
from tests.backend.native.kernels import needs_kernels

pytestmark = needs_kernels


def test_ctrl_c_leaves_nothing_running():
    """A call that went on would also keep the process from ending."""
    command = [sys.executable, "-m", endless.__name__, *endless.CASES]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == [f"stopped {name}" for name in endless.CASES]


@pytest.mark.parametrize(
    ("read", "count"), [(lambda x: x + 1, 10**7), (lambda x: jnp.abs(x + 1 + 0j), 10**6)]
)
def test_a_signal_that_raises_nothing_changes_no_result(read, count, request):
    heard, solve, count = [], endless.countdown(read, 64), np.int32(count)
    solve(np.int32(1))
    before = signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    timer = threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT))
    with ThreadPoolExecutor() as threads:
        others = [threads.submit(function, count) for function in (solve, solve.plain)]
        timer.start()
        found = [solve(count), *(other.result() for other in others)]
    timer.join()
    assert heard == [True]
    np.testing.assert_array_equal(found, count + 1)


def test_only_a_plain_call_polls():
    solve, count = endless.countdown(endless.only_for_xla, 200_000), np.int32(3)
    assert runtime.POLL in solve.executable(count).as_text()
    assert "custom_call" not in jax.jit(solve).lower(count).as_text()
    assert "custom_call" not in jax.export.export(jax.jit(solve))(count).mlir_module()
