"""Timing a solve apart from its compilation, and saying where it ran."""

import os
import platform
import time
from collections.abc import Callable
from typing import TypeVar

import jax

import jaxcg

# A solve much shorter than this many seconds is timed again, at most so often, and the least
# time kept: one reading of a few microseconds is mostly noise.
SHORT_SOLVE = 0.01
MOST_TIMINGS = 5

T = TypeVar("T")


def timed(solve: Callable[[], T]) -> tuple[T, float]:
    """The result of ``solve()``, and the seconds until it was ready."""
    started = time.perf_counter()
    result = jax.block_until_ready(solve())
    return result, time.perf_counter() - started


def timed_warm(solve: Callable[[], T]) -> tuple[T, float]:
    """As :func:`timed` for compiled code, with a short solve timed several times."""
    times: list[float] = []
    while len(times) < MOST_TIMINGS and sum(times) < SHORT_SOLVE:
        result, seconds = timed(solve)
        times.append(seconds)
    return result, min(times)


def environment() -> dict[str, str]:
    """The versions and the device."""
    device = jax.device_put(0).device
    kind = device.device_kind
    if device.platform == "cpu":
        kind = f"cpu ({platform.machine()}, {os.cpu_count()} cores)"
    return {
        "jaxcg": jaxcg.__version__,
        "jax": jax.__version__,
        "python": platform.python_version(),
        "device": kind,
    }
