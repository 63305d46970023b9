"""A sweep as chunks of starts, run from the host: to use every core, show or save it, or make room.

A native kernel uses every core by itself. XLA runs a loop over small arrays on one core, so there
each core gets a thread and chunks of its own.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import jax

from jaxcg.backend import interrupt, xla
from jaxcg.sweep import meshes, native
from jaxcg.sweep.checkpoint.file import Checkpoint
from jaxcg.sweep.job import Job
from jaxcg.sweep.table import Table

T = TypeVar("T")

# Each chunk ends with lanes draining, so it should hold many times as many starts as lanes.
LEAST_STARTS = 4096
# More chunks than cores even out starts of unequal difficulty.
CHUNKS_PER_CORE = 8
# A chunk is one step of the bar, and the most that a kill loses. A sweep has about this many, or,
# where that would leave lanes draining much of the time, at least the smaller number.
STEPS, LEAST_STEPS = 100, 16
# In starts for each lane: enough that lanes seldom drain, and past which nothing more is gained.
LEAST_REFILLS, MOST_REFILLS = 8, 1024
# A device may hold a member's data and results this many times over: as given, and in a loop.
COPIES = 4


def run(job: Job, placement: meshes.Placement | None) -> Any:
    """The results of `job`, from all cores if this is a plain call on a CPU."""
    leaves = jax.tree.leaves(job.operands)
    if placement or not xla.is_outermost():
        return job.mapped(placement)(*job.operands)
    if not _is_on_host(leaves):
        size = _most_members(job)
        return job.mapped()(*job.operands) if size >= job.size else _in_parts(job, size)
    device, workers = xla.committed_device(leaves), min(xla.cores(), job.size)
    if direct := native.prepare(job):
        direct.solve(0, job.size)
        return direct.table.on_device(device)
    if workers == 1:
        return job.mapped()(*job.operands)
    job = job.staged(device)
    per_core = min(max(job.size // (workers * LEAST_STARTS), 1), CHUNKS_PER_CORE)
    size = -(-job.size // (workers * per_core))
    solve = job.mapped().executable(*job.chunk(0, size))
    table = Table(job.size, solve.out_info)

    def work(first: int) -> None:
        table.write(slice(first, first + size), solve(*job.chunk(first, size)))

    list(_on_threads(work, range(0, job.size, size), workers))
    return table.on_device(device)


def _in_parts(job: Job, most: int) -> Any:
    """The results of a job that its device has no room for. They stay in the host's memory."""
    job, size = (
        job.staged(xla.committed_device(jax.tree.leaves(job.operands))),
        _even(job.size, most),
    )
    table = Table(job.size, job.mapped().plain.eval_shape(*job.chunk(0, size)))
    for first in range(0, job.size, size):
        table.write(slice(first, first + size), job.mapped()(*job.chunk(first, size)))
    return table.on_device(xla.host_device())


def _most_members(job: Job) -> int:
    """How many the one device has room for. A pool's own memory does not grow with their number."""
    leaves = jax.tree.leaves(job.operands)
    if xla.is_spread(leaves) or (free := _free_bytes(leaves)) is None:
        return job.size
    member = job.member()
    pairs = zip(jax.tree.leaves(member), job.axes, strict=True)
    own = [leaf for leaf, axis in pairs if axis is not None]
    own += jax.tree.leaves(job.solve.plain.eval_shape(*member))
    return max(free // (COPIES * sum(leaf.size * leaf.dtype.itemsize for leaf in own)), 1)


def _free_bytes(leaves: list[Any]) -> int | None:
    """On the device that would work on these arrays. None if it has no limit, as a CPU has not."""
    device = xla.committed_device(leaves) or jax.default_device.value
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats["bytes_in_use"] if stats.get("bytes_limit") else None


def _even(count: int, most: int) -> int:
    """The size of nearly equal chunks, since the last is filled up with repeats."""
    return -(-count // -(-count // most))


def run_in_steps(
    job: Job,
    placement: meshes.Placement | None,
    progress: bool,
    open_checkpoint: Callable[[Job], Checkpoint | None],
) -> Any:
    """The results of `job`, reported or saved as they come. A checkpoint may hold a part."""
    leaves = jax.tree.leaves(job.operands)
    placement = placement and placement._replace(gather=True)
    home = device = None if placement else xla.committed_device(leaves)
    is_on_host = not placement and _is_on_host(leaves)
    job = job.staged(device)
    saved = open_checkpoint(job)
    direct = native.prepare(job) if is_on_host else None
    solver, workers = job.mapped(placement), xla.cores() if is_on_host and not direct else 1
    if direct:
        size, table = step_size(job.size, direct.lanes * xla.cores(), 1), direct.table
    else:
        on_cpu = (placement.platform if placement else xla.platform(leaves)) == "cpu"
        devices = placement.mesh.size if placement else 1
        size = devices * step_size(-(-job.size // devices), job.lanes(on_cpu), workers)
        if not placement and (most := _most_members(job)) < job.size:
            size, home = min(size, most), xla.host_device()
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
            if direct:
                direct.solve(first, min(size, job.size - first))
            else:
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
    return table.on_device(home)


def step_size(count: int, lanes: int, workers: int) -> int:
    """The starts in a chunk that is reported or saved, out of `count` on one device."""
    least = min(LEAST_REFILLS * lanes, max(lanes, count // LEAST_STEPS)) if lanes > 1 else 1
    size = min(max(count // STEPS, least), MOST_REFILLS * lanes, -(-count // workers))
    return _even(count, size)


def _is_on_host(leaves: list[Any]) -> bool:
    """Whether threads may share the work on these operands."""
    alone = jax.config.values["jax_disable_jit"] or xla.is_spread(leaves)
    alone |= any(isinstance(leaf, jax.Ref) for leaf in leaves)
    return xla.platform(leaves) == "cpu" and not alone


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

    futures: list[Future[T]] = []
    with interrupt.stopping(lambda: not [f for f in futures if not (f.cancel() or f.done())]):
        futures.extend(_threads(workers).submit(in_context, first) for first in firsts)
        for future in as_completed(futures):
            yield future.result()


@contextlib.contextmanager
def _bar(wanted: bool, done: int, total: int) -> Iterator[Callable[[int], Any]]:
    if not wanted or jax.process_index() > 0:
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="jaxcg", initial=done, total=total, unit=" starts", file=sys.stderr) as bar:
        yield bar.update
