"""The tasks of ``jaxcg demo``: a fit, one minimum, all the minima, and the robot."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import Method, curve_fit, minimize, multistart, problems
from jaxcg.applications.robot import track
from jaxcg.backend.xla import cores
from jaxcg.bench.measure import timed

TRUTH = {"amplitude": 3.0, "tau": 40.0, "frequency": 0.07, "offset": 1.2}
# At even times, higher frequencies would fit exactly as well.
TIMES = np.linspace(0, 100, 120) + np.random.default_rng(0).uniform(0, 0.8, 120)
NOISE = 0.15
ROSENBROCK = 5  # its row in the first paper: the extended function of 1,000 variables
GTOL = 1e-6  # that paper's
RECORDED = 60  # iterations, which is more than it takes
GRID = np.linspace(-5, 5, 64)  # around the four minima of Himmelblau's function


class Timed(NamedTuple):
    """A task's result. What its first call took longer than its second was compilation."""

    result: Any
    compile_seconds: float
    run_seconds: float


class Demo(NamedTuple):
    """Each task, with its times."""

    fit: Timed
    large: Timed
    sweep: Timed
    arm: Timed


def ringing(t: Array, amplitude: Array, tau: Array, frequency: Array, offset: Array) -> Array:
    """A damped oscillation, whose fit has a false minimum at every wrong frequency."""
    return amplitude * jnp.exp(-t / tau) * jnp.cos(2 * jnp.pi * frequency * t) + offset


@functools.cache
def signal() -> np.ndarray:
    """Made-up readings at the `TIMES`."""
    exact = np.asarray(jax.jit(ringing)(TIMES, **TRUTH))
    return exact + np.random.default_rng(0).normal(0, NOISE, len(TIMES))


def run(method: Method) -> Demo:
    """Run the tasks. `method` drives the arm, and the others use the defaults."""
    large = problems.suite("ttrmil").row(ROSENBROCK)
    starts = np.stack(np.meshgrid(GRID, GRID), axis=-1).reshape(-1, 2)
    tasks: list[Callable[[], Any]] = [
        functools.partial(curve_fit, ringing, TIMES, signal(), sigma=NOISE),
        # Stepwise, the solver is kept on disk for the next run.
        functools.partial(minimize, large.fun, large.x0, history=RECORDED, gtol=GTOL, jit=False),
        functools.partial(multistart, problems.get("ext_himmelblau", 2).fun, starts, gtol=GTOL),
        functools.partial(track, method=method),
    ]
    # Compilation is nearly all of the wait, and XLA gives each program little more than one core.
    threads = ThreadPoolExecutor(cores())
    first = [seconds for _, seconds in threads.map(timed, tasks)]
    threads.shutdown()  # not by `with`, which would wait for them after Ctrl-C
    return Demo._make(
        Timed(jax.device_get(result), max(cold - warm, 0), warm)
        for cold, (result, warm) in zip(first, map(timed, tasks), strict=True)
    )
