"""A gradient that XLA alone compiles, with AVX-512, into code that reads outside its array."""

import subprocess
import sys
from pathlib import Path

import pytest

import jaxcg

# The array lies between pages that cannot be read.
SCRIPT = """
import ctypes, mmap, jax, jax.numpy as jnp, numpy as np
from jaxcg.backend import overrun

jax.config.update("jax_disable_most_optimizations", False)
memory = np.frombuffer(mmap.mmap(-1, 3 * 4096), np.uint8)
for page in (0, 2):
    ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + 4096 * page), 4096, 0)

def f(x):
    return x @ x + jnp.sum(x[:600] ** 2 * x[300:] ** 4) / 8 + jnp.sum(x[:300] * x[600:]) / 8

def twice(x):
    return jax.lax.fori_loop(0, 2, lambda _, total: total + jax.grad(f)(x), 0 * x)

for first in (4096, 4096 + 448):
    x = memory[first : first + 3600].view("f4")
    x[:] = 1
    x = jax.device_put(x, may_alias=True)
    print(*(jax.jit(overrun.guarded(g))(x)[::300].tolist() for g in (jax.grad(f), twice)))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It needs mprotect.")
def test_long_overlapping_slices_stay_inside_their_array():
    root = Path(jaxcg.__file__).parents[1]
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=root, text=True)
    assert printed.splitlines() == ["[2.375, 2.75, 2.625] [4.75, 5.5, 5.25]"] * 2
