"""Hints to XLA's CPU backend. They change speed and compile time, never the mathematics.

That backend runs a loop as a list of kernels, about one for each value that is computed, and the
line search alone has dozens. Their dispatch, not their arithmetic, is the cost of a small solve.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.scheduling_groups import xla_metadata_call
import os
T = TypeVar("T")


def one_kernel(function: Callable[..., T], *args: Any) -> T:
    """``function(*args)``, compiled as a single kernel on a CPU.

    Such a kernel cannot call a library or another device. Elementwise operations never do.
    """
    if jax.default_backend() != "cpu" or os.environ.get("NOK"):
        return function(*args)
    return xla_metadata_call(lambda *a: (function(*a), a), xla_cpu_small_call="true", inlineable="false")(*args)[0]
