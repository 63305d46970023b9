"""Sweeps over simulated CPU devices, and over two processes on this machine."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PATIENCE = 900  # seconds; it only keeps a deadlock from hanging the suite


def run_together(*commands):
    # A proxy would take the processes' traffic off this machine.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
    script = [sys.executable, "-m", "tests.sweep.on_devices"]
    processes = [subprocess.Popen([*script, *words], env=environment) for words in commands]
    try:
        return [process.wait(PATIENCE) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.parametrize("axes", ["explicit", "automatic"])
def test_four_devices(axes):
    assert run_together([axes]) == [0]


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert run_together(["process", address, "0"], ["process", address, "1"]) == [0, 0]
