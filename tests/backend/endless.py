"""Run as a script: plain calls that would take hours, each of which gets a SIGINT."""

import os
import signal
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxcg
from jaxcg.backend import xla
from jaxcg.backend.native.function import Function
from jaxcg.driver import whole
from jaxcg.solvers.contract import Stage


class Countdown:
    """Takes `count` steps on a vector of this size."""

    def __init__(self, count, size):
        self.count, self.size = count, size

    def begin(self):
        return self.count, jnp.ones(self.size)

    def stages(self, read):
        return [Stage(lambda state: state[0] > 0, lambda state: (state[0] - 1, read(state[1])))]

    def finish(self, state):
        return state[1]


def countdown(read, size):
    """A float of 1e30 never gets smaller by 1."""
    return xla.Jitted(lambda count: whole.solve(Countdown(count, size), read))


def alone(read, size):
    solve = countdown(read, size)
    return lambda is_endless: solve(np.float32(1e30 if is_endless else 3))


def only_for_xla(x):
    return jnp.abs(x + 1j)


def calling_back(x):
    jax.debug.callback(lambda: None, ordered=True)
    return x


def linked():
    return alone(Function(jax.jit(jnp.cos).trace(np.ones(4, "f4"))).traced, 4)


def mapped(read, lanes):
    solve = xla.Jitted(jax.vmap(lambda count: whole.solve(Countdown(count, 4), read, lanes)))
    return lambda is_endless: solve(np.full(8, 1e30 if is_endless else 3, "f4"))


def large(solve, function, **options):
    """A chain of 200,000 links takes as many steps for its ends to hear of each other."""
    x0, function = np.zeros(200_000, "f4"), jax.jit(function)
    return lambda is_endless: solve(function, x0, (np.float32(is_endless),), **options).x


def chain(x, pull):
    return jnp.diff(x, prepend=0, append=1e6 * pull)


def sweep(inner):
    @jax.jit
    def objective(x, count):
        def step(state):
            return state[0] - 1, inner(state[1])

        return jnp.sum(x**2) + lax.while_loop(lambda s: s[0] > 0, step, (count, count))[1] * 0

    def run(is_endless):
        count = np.float32(1e5 if is_endless else 1)
        return jaxcg.multistart(objective, np.ones((100_000, 2), "f4"), (count,), lanes=1).x

    return run


CASES = {
    "native": lambda: alone(jnp.cos, 4),
    "native, on another thread": lambda: alone(lambda x: jnp.cos(jnp.cumsum(x**x) ** x), 100_000),
    "linked": linked,
    "small": lambda: alone(only_for_xla, 4),
    "calling back": lambda: alone(calling_back, 4),
    "native batch": lambda: mapped(jnp.cos, 4),
    "pool": lambda: mapped(only_for_xla, 4),
    "one lane": lambda: mapped(only_for_xla, 1),
    "minimize": lambda: large(jaxcg.minimize, lambda *a: jnp.sum(chain(*a) ** 2), jit=True),
    "least squares": lambda: large(jaxcg.least_squares, chain, solver="cg"),
    "native sweep": lambda: sweep(jnp.cos),
    "sweep": lambda: sweep(only_for_xla),
}


def interrupt(name):
    run = CASES[name]()
    expected = np.asarray(run(False))
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        jax.block_until_ready(run(True))
    except KeyboardInterrupt:
        time.sleep(0.2)
        before = time.process_time()
        time.sleep(0.2)
        assert time.process_time() - before < 0.05, "something is still running"
        np.testing.assert_array_equal(run(False), expected)
        print("stopped", name, flush=True)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    for name in sys.argv[1:]:
        interrupt(name)
