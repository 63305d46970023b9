"""A record of the iterates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.space import Space
from jaxcg.solvers.minimiser.state import State

# The iterates themselves are recorded only if they fit in this many bytes, so that asking for
# the convergence curve of a large problem does not exhaust memory.
MAX_BYTES = 2**28


class History(NamedTuple):
    """The start, then one row an iteration: ``history + 1`` rows in all.

    The last row is always the result. Rows past the end of the solve repeat it.

    Attributes:
        x: The iterates, or None if they would take more than 256 MiB.
        step: The step along the direction that led to the row; 0 at the start. The default
            method's directions are scaled so that its steps are near 1.
    """

    x: Any
    fun: Array
    grad_norm: Array
    step: Array
    nit: Array
    nfev: Array


def _row(state: State, step: Array, with_x: bool) -> History:
    point, tally = state.point, state.tally
    x = point.x if with_x else None
    return History(x, point.fun, tally.grad_norm, step, tally.nit, tally.nfev)


def init(state: State, iterations: int) -> History:
    """Empty rows for the start and this many iterations."""
    x = state.point.x
    fits = (iterations + 1) * tree.size(x) * tree.dtype(x).itemsize <= MAX_BYTES
    row = _row(state, state.point.fun, fits)
    # One more row takes the writes of evaluations that end no iteration.
    return jax.tree.map(lambda a: lax.broadcast(jnp.zeros_like(a), (iterations + 2,)), row)


def record(rows: History, before: State, after: State) -> History:
    """Write the iterate's row if it is new."""
    spare = len(rows.fun) - 1
    is_new = (after.tally.nit > before.tally.nit) | (before.tally.nfev == 0)
    index = jnp.where(is_new, jnp.minimum(after.tally.nit, spare - 1), spare)
    row = _row(after, jnp.where(before.tally.nfev == 0, 0, before.search.step), rows.x is not None)
    return jax.tree.map(lambda a, v: lax.dynamic_update_index_in_dim(a, v, index, 0), rows, row)


def unpadded(rows: History, space: Space) -> History:
    """Rows of a padded, flat x on the host, with the user's structure."""
    if rows.x is None:
        return rows
    each = [space.unpack(row[: space.size]) for row in rows.x]
    return rows._replace(x=jax.tree.map(lambda *leaves: np.stack(leaves), *each))


def finish(rows: History, state: State, grad_norm: Array, space: Space) -> History:
    """Fill the rows past the end with the result, and give x the user's structure."""
    count = len(rows.fun) - 1
    last = jnp.minimum(state.tally.nit, count - 1)
    final = _row(state, rows.step[last], rows.x is not None)._replace(grad_norm=grad_norm)
    ended = jnp.arange(count, dtype=jnp.int32) >= last

    def fill(column: Array, value: Array) -> Array:
        return jnp.where(ended.reshape(-1, *[1] * value.ndim), value[None], column[:count])

    rows = jax.tree.map(fill, rows, final)
    return rows if rows.x is None else rows._replace(x=jax.vmap(space.unpack)(rows.x))
