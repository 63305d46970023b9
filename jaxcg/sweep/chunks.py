"""A sweep as chunks of starts, run from the host: to use every core, show progress or save it.

XLA runs a loop over small arrays on one core, so each core gets a thread and chunks of its own.
"""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcg.backend import xla
from jaxcg.sweep import meshes
from jaxcg.sweep.checkpoint.file import Checkpoint
from jaxcg.sweep.job import Job
from jaxcg.sweep.table import Table

T = TypeVar("T")

# Each chunk ends with lanes draining, so it should hold many times as many starts as lanes.
LEAST_STARTS = 4096
# More chunks than cores even out starts of unequal difficulty.
CHUNKS_PER_CORE = 8
# What a thin program left goes in chunks this many times smaller, since repeats fill the last one.
LEFT_OVER = 64
# A chunk is one step of the bar, and the most that a kill loses. A sweep has about this many, or,
# where that would leave lanes draining much of the time, at least the smaller number.
STEPS, LEAST_STEPS = 100, 16
# In starts for each lane: enough that lanes seldom drain, and past which nothing more is gained.
LEAST_REFILLS, MOST_REFILLS = 8, 1024


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def gains(job: Job) -> bool:
    """Whether chunks would run side by side."""
    return job.size > 1 and xla.is_outermost() and _workers(jax.tree.leaves(job.operands)) > 1


def run(job: Job, full: xla.Jitted | None = None) -> Any:
    """The results of `job`, from all cores. The members that it leaves running go to `full`."""
    leaves = jax.tree.leaves(job.operands)
    device, workers = xla.committed_device(leaves), _workers(leaves)
    job = job.staged(device)
    per_core = min(max(job.size // (workers * LEAST_STARTS), 1), CHUNKS_PER_CORE)
    size = -(-job.size // (workers * per_core))
    solve = job.mapped().executable(*job.chunk(0, size))
    table = Table(job.size, solve.out_info)

    def work(first: int) -> None:
        table.write(slice(first, first + size), solve(*job.chunk(first, size)))

    list(_on_threads(work, range(0, job.size, size), workers))
    if full is not None and len(left := np.flatnonzero(table.results.status < 0)):
        job, size = job._replace(solve=full), -(-size // LEFT_OVER)
        solve = job.mapped().executable(*job.chunk(0, size))

        def rework(first: int) -> None:
            rows = left[first : first + size]
            table.write(rows, solve(*job.rows(np.resize(rows, size))))

        list(_on_threads(rework, range(0, len(left), size), workers))
    return table.on_device(device)


def run_in_steps(
    job: Job,
    placement: meshes.Placement | None,
    progress: bool,
    open_checkpoint: Callable[[Job], Checkpoint | None],
) -> Any:
    """The results of `job`, reported or saved as they come. A checkpoint may hold a part."""
    leaves = jax.tree.leaves(job.operands)
    placement = placement and placement._replace(gather=True)
    device = None if placement else xla.committed_device(leaves)
    workers = 1 if placement else _workers(leaves)
    job = job.staged(device)
    saved = open_checkpoint(job)
    on_cpu = (placement.platform if placement else xla.platform(leaves)) == "cpu"
    devices = placement.mesh.size if placement else 1
    size = devices * step_size(-(-job.size // devices), job.lanes(on_cpu), workers)
    solver = job.mapped(placement)
    table = Table(job.size, solver.plain.eval_shape(*job.chunk(0, size)))

    with contextlib.ExitStack() as stack:
        done: set[int] = set()
        if saved:
            shared = placement is not None and placement.spans_processes
            size, done = stack.enter_context(saved.holding(table.results, size, shared))
        firsts = [first for first in range(0, job.size, size) if first not in done]
        left = sum(min(size, job.size - first) for first in firsts)
        advance = stack.enter_context(_bar(progress, job.size - left, job.size))

        def work(solve: Callable[..., Any], first: int) -> int:
            table.write(slice(first, first + size), solve(*job.chunk(first, size)))
            return first

        if workers > 1 and firsts:
            compiled = solver.executable(*job.chunk(0, size))
            finished = _on_threads(functools.partial(work, compiled), firsts, workers)
        else:  # programs that span devices must start in the same order on all of them
            finished = (work(solver, first) for first in firsts)
        for first in stack.enter_context(contextlib.closing(finished)):
            if saved:
                saved.add(first)
            advance(min(size, job.size - first))
    return table.on_device(device)


def step_size(count: int, lanes: int, workers: int) -> int:
    """The starts in a chunk that is reported or saved, out of `count` on one device."""
    least = min(LEAST_REFILLS * lanes, max(lanes, count // LEAST_STEPS)) if lanes > 1 else 1
    size = min(max(count // STEPS, least), MOST_REFILLS * lanes, -(-count // workers))
    return -(-count // -(-count // size))  # nearly equal, since the last is filled up with repeats


def _workers(leaves: list[Any]) -> int:
    alone = jax.config.values["jax_disable_jit"] or xla.is_spread(leaves)
    alone |= any(isinstance(leaf, jax.Ref) for leaf in leaves)
    return cores() if xla.platform(leaves) == "cpu" and not alone else 1


@functools.cache
def _threads(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="jaxcg")


def _on_threads(
    work: Callable[[int], T], firsts: Iterable[int], workers: int
) -> Generator[T, None, None]:
    x64, device = jax.enable_x64.value, jax.default_device.value

    def in_context(first: int) -> T:
        # A setting made by a `with` does not reach another thread.
        with jax.enable_x64(x64), jax.default_device(device):
            return work(first)

    futures = [_threads(workers).submit(in_context, first) for first in firsts]
    try:
        for future in as_completed(futures):
            yield future.result()
    finally:
        for future in futures:
            future.cancel()


@contextlib.contextmanager
def _bar(wanted: bool, done: int, total: int) -> Iterator[Callable[[int], Any]]:
    if not wanted or jax.process_index() > 0:
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="jaxcg", initial=done, total=total, unit=" starts", file=sys.stderr) as bar:
        yield bar.update
