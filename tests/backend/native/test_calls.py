"""A compiled function that is called from another, from a solve, or from a program of XLA's."""

import gc
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcg.backend.native import llvm
from jaxcg.backend.native.function import Function
from jaxcg.backend.native.graph import UnsupportedError
from jaxcg.backend.native.targets import Target
from jaxcg.driver import whole
from jaxcg.solvers.contract import Stage
from tests.backend.native.kernels import needs_kernels, write

pytestmark = needs_kernels

WEIGHTS = np.arange(40, dtype="f4")


def compiled(function, *args):
    return Function(jax.jit(function).trace(*args))


def mixed(x, more):
    """It has constants, a function of the C library, and outputs that are just inputs."""
    y = jnp.where(more["flag"], x * WEIGHTS, -x) + jnp.round(lax.erf(x))
    return {"old": x, "sign": y > 0, "sum": y.sum() + more["count"], "y": y % 7}


def repeated(step):
    def run(x):
        def body(k, carry):
            found = step(carry[0], {"flag": k % 2 == 0, "count": k})
            return found["y"], carry[1] + found["sum"] + found["old"] @ found["sign"]

        return lax.fori_loop(0, 5, body, (x, x[0]))

    return run


@pytest.mark.parametrize("way", ["native", "pickled", "xla", "eager"])
def test_a_call_gives_what_the_function_does(way):
    x = np.arange(-20, 20, dtype="f4")
    callee = compiled(mixed, x, {"flag": True, "count": np.int32(0)})
    run = repeated(callee.traced)
    if way != "eager":
        run = jax.jit(run) if way == "xla" else compiled(run, x)
    if way == "pickled":
        run = pickle.loads(pickle.dumps(run))
    del callee
    gc.collect()
    with jax.disable_jit(way == "eager"):
        found = run(x)
    jax.tree.map(np.testing.assert_array_equal, found, repeated(mixed)(jnp.asarray(x)))


def test_an_input_that_is_read_again_is_not_overwritten():
    x = np.arange(100, dtype="f4")
    reverse = compiled(lambda x: x[::-1], x)

    def twice(x):
        y = reverse.traced(x + 1)
        return reverse.traced(y) * 1000 + y

    np.testing.assert_array_equal(compiled(twice, x)(x), (x + 1) * 1000 + (x + 1)[::-1])


class Packed:
    """Gradient descent, whose count of steps and point lie in a long vector of integers."""

    def __init__(self, x0, size):
        self.x0, self.size, self.word = x0, size, np.dtype(f"i{x0.itemsize}")
        self.step = compiled(self._step, np.zeros(size, self.word), np.zeros(len(x0), self.word))

    def _step(self, buffer, order):
        x = self.ask(buffer) - 0.5 * lax.bitcast_convert_type(order, self.x0.dtype)
        return jnp.concatenate(
            [buffer[:1] + 1, self._words(x), buffer[1 + len(x) : -1], buffer[-1:] + 2]
        )

    def _words(self, x):
        return lax.bitcast_convert_type(x, self.word)

    def ask(self, buffer):
        return lax.bitcast_convert_type(buffer[1 : 1 + len(self.x0)], self.x0.dtype)

    def begin(self):
        return jnp.pad(self._words(self.x0), (1, self.size - 1 - len(self.x0)))

    def stages(self, read):
        def advance(buffer):
            return self.step.traced(buffer, self._words(read(self.ask(buffer))))

        return [Stage(lambda buffer: buffer[0] < 4, advance)]

    def finish(self, buffer):
        return self.ask(buffer), buffer[-1]


@pytest.mark.parametrize(("dtype", "size"), [("f4", 1000), ("f8", 1000), ("f4", 300_000)])
def test_a_solve_calls_a_stored_step_from_short_code(dtype, size, monkeypatch):
    with jax.enable_x64(dtype == "f8"):
        solver = Packed(np.arange(50, dtype=dtype), size)
        solver.step = pickle.loads(pickle.dumps(solver.step))
        texts, machine_code = [], llvm.machine_code
        monkeypatch.setattr(
            llvm, "machine_code", lambda text, level: texts.append(text) or machine_code(text)
        )
        x, last = jax.jit(lambda: whole.solve(solver, lambda x: x - 16))()
    np.testing.assert_array_equal(x, 16 + (solver.x0 - 16) / 16)
    assert last == 8
    (text,) = [text for text in texts if "@work" in text]
    assert text.count("\n") < 400


def test_a_loop_keeps_just_one_copy_of_what_it_passes_on():
    x = np.zeros((1, 10_000), "i4")
    step = compiled(lambda x: x + 1, x[0])
    written, _ = write(
        lambda x: lax.while_loop(lambda x: x[0] < 5, step.traced, x), [x], Target(run=8)
    )
    assert written.room < step.assembled.room + 1.1 * x.nbytes


@pytest.mark.parametrize("target", [Target(lanes=4), Target(platform="cuda")])
def test_lanes_and_gpus_refuse_a_call(target):
    x = np.ones((2, 3), "f4")
    with pytest.raises(UnsupportedError, match="a call of a compiled function"):
        write(compiled(jnp.negative, x[0]).traced, [x], target)


def test_another_shape_is_refused():
    with pytest.raises(TypeError, match="compiled for"):
        compiled(jnp.negative, np.ones(3, "f4")).traced(np.ones(2, "f4"))
