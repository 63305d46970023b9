"""A sweep as chunks of starts, run from the host on every core.

XLA runs a loop over small arrays on one core, so each core gets a thread and chunks of its own.
"""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed

import jax
import jax.numpy as jnp

from jaxcg.core.result import Result

# Each chunk ends with lanes draining, so it should hold many times as many starts as lanes.
LEAST_STARTS = 4096
# More chunks than cores even out starts of unequal difficulty.
CHUNKS_PER_CORE = 8


def cores() -> int:
    """How many chunks to run at once."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_size(count: int) -> int:
    """The starts in each chunk; the last may have fewer."""
    workers = cores()
    per_core = min(max(count // (workers * LEAST_STARTS), 1), CHUNKS_PER_CORE) if workers > 1 else 1
    return -(-count // (workers * per_core))


@functools.cache
def _threads(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="jaxcg")


def run(solve: Callable[[int], Result], firsts: Iterable[int]) -> Iterator[tuple[int, Result]]:
    """Each chunk's first start and its result, as they finish."""
    x64 = jax.enable_x64.value

    def work(first: int) -> tuple[int, Result]:
        with jax.enable_x64(x64):  # a setting made by a `with` does not reach another thread
            result = solve(first)
            result.status.block_until_ready()
            return first, result

    futures = [_threads(cores()).submit(work, first) for first in firsts]
    try:
        for future in as_completed(futures):
            yield future.result()
    finally:
        for future in futures:
            future.cancel()


@functools.partial(jax.jit, static_argnums=1)
def join(chunks: list[Result], count: int) -> Result:
    """The first `count` rows of the chunks, in order."""
    joined: Result = jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *chunks)
    return joined
