"""A callback, a history and a progress bar for any solver, in a compiled loop or from Python."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.driver.progress import Bar, Standing
from jaxcg.inputs.space import Space
from jaxcg.oracle import advice
from jaxcg.results.history import History
from jaxcg.results.status import Status
from jaxcg.solvers.algorithm import Algorithm, Problem
from jaxcg.solvers.contract import End, Progress, Read, Solver, Stage

# The iterates themselves are recorded only if they fit in this many bytes, so that asking for
# the convergence curve of a large problem does not exhaust memory.
MAX_BYTES = 2**28
# A callback's stop yields only to these.
_FINAL = (Status.CONVERGED, Status.TARGET_REACHED, Status.UNBOUNDED)


class Watch(NamedTuple):
    """The state of an observed solve."""

    inner: Any
    row: Any  # of the last iterate; -1 before the start has been read
    nit: Any  # at that iterate
    step: Any  # of the trial that is asked for
    is_stopped: Any
    rows: History | None


def observed(solver: Solver, algorithm: Algorithm, problem: Problem) -> Solver:
    """`solver`, with the observers among the options of `problem`."""
    options = problem.call.options
    is_watched = options.callback or options.history or options.progress
    return watching(solver, algorithm, problem) if is_watched else solver


def watching(solver: Solver, algorithm: Algorithm, problem: Problem) -> "Observed":
    """The same, even if there are none."""
    options = problem.call.bound_options()
    callback: Any = options.callback
    return Observed(
        solver,
        callback and (lambda now: callback(algorithm.iterate(problem, now))),
        options.history,
        Bar() if options.progress else None,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Observed(Solver):
    """A solver that is watched after each reading. It records so many `iterations`."""

    solver: Solver
    callback: Callable[[Progress], Any] | None = None
    iterations: int = 0
    bar: Bar | None = None

    def begin(self) -> Watch:
        first = self.watch(self.solver.begin())
        return first._replace(row=first.row - 1, nit=first.nit * 0, step=first.step * 0)

    def watch(self, inner: Any) -> Watch:
        """Take up a solve at the iterate that it has reached."""
        now = self.solver.progress(inner)
        xp, rows = tree.library(now.fun), None
        if self.iterations:
            fits = (self.iterations + 1) * tree.size(now.x) * tree.dtype(
                now.x
            ).itemsize <= MAX_BYTES
            # One more row takes the writes of evaluations that end no iteration.
            blank = functools.partial(_repeated, self.iterations + 2)
            rows = jax.tree.map(blank, _row(now, now.step, fits))
        return Watch(inner, xp.int32(0), now.nit, now.step, xp.asarray(False), rows)

    def is_running(self, watch: Watch) -> Array:
        return self.solver.is_running(watch.inner) & ~watch.is_stopped  # type: ignore[no-any-return]

    def ask(self, watch: Watch) -> Any:
        return self.solver.ask(watch.inner)

    def tell(self, watch: Watch, reading: Any) -> Watch:
        return self._note(watch, self.solver.tell(watch.inner, reading))

    def stages(self, read: Read) -> Sequence[Stage]:
        def watched(stage: Stage) -> Stage:
            return Stage(
                lambda watch: stage.is_due(watch.inner) & ~watch.is_stopped,
                lambda watch: self._note(watch, stage.advance(watch.inner)),
            )

        return list(map(watched, self.solver.stages(read)))

    def progress(self, watch: Watch) -> Progress:
        return self.solver.progress(watch.inner)

    def finish(self, watch: Watch) -> End:
        end = self.solver.finish(watch.inner)
        end = end._replace(status=stopped(end.status, watch.is_stopped))
        return end._replace(history=watch.rows and closed(watch, end))

    def _note(self, watch: Watch, inner: Any) -> Watch:
        now, xp = self.solver.progress(inner), tree.library(watch.row)
        has_moved = now.nit > watch.nit
        is_new = has_moved | (watch.row < 0)
        row, rows, is_stopped = watch.row + is_new.astype(np.int32), watch.rows, watch.is_stopped
        if rows:
            place = xp.where(is_new, xp.minimum(row, self.iterations), self.iterations + 1)
            new = _row(now, watch.step, rows.x is not None)
            rows = jax.tree.map(functools.partial(_put, place), rows, new)
        if self.callback:
            is_stopped = tree.branch(has_moved, lambda: self._stops(now), lambda: is_stopped)
        watch = Watch(inner, row, now.nit, now.step, is_stopped, rows)
        if self.bar:
            self.bar.report(self.is_running(watch), self._standing(now), has_moved)
        return watch

    def _standing(self, now: Progress) -> Standing:
        return Standing(now.nit, now.fun, now.grad_norm)

    def _stops(self, now: Progress) -> Any:
        assert self.callback is not None
        with advice.on_concrete_use("callback"):
            returned = self.callback(now)
        stops = tree.library(now.fun).asarray(False if returned is None else returned)
        if stops.shape:
            raise TypeError(
                f"The callback must return None or one boolean, not shape {stops.shape}."
            )
        return stops.astype(bool)


def stopped(status: Any, is_stopped: Any) -> Any:
    """The status of a solve that a callback may have asked to stop."""
    for final in _FINAL:
        is_stopped = is_stopped & (status != int(final))
    return tree.library(status).where(is_stopped, np.int32(Status.CALLBACK), status)


def closed(watch: Watch, end: End) -> History:
    """The rows, of which those from the last iterate on are the result."""
    rows, xp = watch.rows, tree.library(watch.row)
    assert rows is not None
    count = len(rows.fun) - 1
    last = xp.clip(watch.row, 0, count - 1)
    has_ended = xp.arange(count, dtype=np.int32) >= last

    def fill(column: Any, value: Any) -> Any:
        return xp.where(has_ended.reshape(-1, *[1] * value.ndim), value[None], column[:count])

    return jax.tree.map(fill, rows, _row(end, rows.step[last], rows.x is not None))  # type: ignore[no-any-return]


def unpacked(rows: History | None, space: Space) -> History | None:
    """With x in the user's structure."""
    if rows is None or rows.x is None:
        return rows
    if tree.library(rows.fun) is jnp:
        return rows._replace(x=jax.vmap(space.unpack)(rows.x))
    return rows._replace(x=jax.tree.map(lambda *a: np.stack(a), *map(space.unpack, rows.x)))


def _row(now: Progress | End, step: Any, with_x: bool) -> History:
    return History(now.x if with_x else None, now.fun, now.grad_norm, step, now.nit, now.nfev)


def _repeated(count: int, like: Any) -> Any:
    if isinstance(like, jax.Array):
        return lax.broadcast(jnp.zeros_like(like), (count,))
    return np.zeros((count, *like.shape), like.dtype)


def _put(place: Any, column: Any, value: Any) -> Any:
    if isinstance(column, jax.Array):
        return lax.dynamic_update_index_in_dim(column, value, place, 0)
    column[place] = value
    return column
