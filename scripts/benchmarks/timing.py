"""Clocks that wait for JAX, and the bare loop that no solver can beat."""

import statistics
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Key = TypeVar("Key")

ROUNDS = 5  # turns that each rival takes, so that a slow spell of the machine hits them all
TURN = 0.03  # seconds for which a quick call is repeated in one turn
ENOUGH = 1.5  # seconds after which a slow call takes no more turns


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes until its output is ready, and that output."""
    start = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - start, output


def race(calls: Mapping[Key, Callable[[], Any]]) -> dict[Key, float]:
    """The median seconds of each call, taking turns. Each must have been compiled already."""
    samples: dict[Key, list[float]] = {key: [] for key in calls}
    for _ in range(ROUNDS):
        for key, call in calls.items():
            end = time.perf_counter() + TURN
            if sum(samples[key]) < ENOUGH:
                samples[key].append(once(call)[0])
                while time.perf_counter() < end:
                    samples[key].append(once(call)[0])
    return {key: statistics.median(seconds) for key, seconds in samples.items()}


def warm(call: Callable[[], Any]) -> float:
    """The median seconds of a call, after one that compiles it."""
    once(call)
    return race({"call": call})["call"]


def bare_evaluation(fun: Callable[[Any], Any], x0: Any) -> float:
    """Seconds an evaluation in a compiled loop of `value_and_grad` and ``x -= step * g``."""

    @jax.jit
    def loop(x: Any, step: float, count: int) -> Any:
        def body(_: Any, carry: Any) -> Any:
            x, total = carry
            value, grad = jax.value_and_grad(fun)(x)
            return jax.tree.map(lambda x, g: x - step * g, x, grad), total + value

        return jax.lax.fori_loop(0, count, body, (x, jnp.zeros(())))

    # The step is zero, but XLA cannot know that. The loop is long enough to hide the call's cost.
    count = 8
    once(partial(loop, x0, 0.0, count))
    while once(partial(loop, x0, 0.0, count))[0] < TURN:
        count *= 4
    return race({"loop": partial(loop, x0, 0.0, count)})["loop"] / count
