"""The check of a minimum: one probe along each direction that the active rows leave free.

Those directions are columns of the factor. A BFGS update for each in turn makes them conjugate, so
that the next step is Newton's, whatever the matrix was before.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.solvers.constrained import base
from jaxcg.solvers.constrained.base import Constrained, Reading, put, reach
from jaxcg.solvers.constrained.sqp import state as states
from jaxcg.solvers.constrained.sqp.quadratic import NONE, times
from jaxcg.solvers.constrained.sqp.state import State

# A probe's length is the square root of eps, but no less than suits a gradient by differences.
SHORTEST_PROBE = 1e-6
# A curvature is positive, or negative, if it is so many times its rounding.
POSITIVE, NEGATIVE = 4, 100
# A saddle is left by a step of this length: enough to show its slope, too short to do harm.
JUMP = 0.03


def begin(state: State, free: Array, appreciable: Array) -> State:
    """Start to probe so many directions."""
    check = put(
        state.check, free=free, allowance=appreciable, noise_floor=0, column=NONE, sharpest=0
    )
    watch = put(state.watch, idle=0, record=jnp.inf)
    return put(state, phase=states.CHOOSING, check=check, watch=watch)


def advance(solver: Constrained, state: State) -> State:
    """Go on to the next column. After the last, leave a saddle if this is one, or else plan."""
    model, check, point = state.model, state.check, states.seen(state, state.point)
    x, size = point.x, solver.size(point.x)
    is_later = jnp.arange(len(x), dtype=jnp.int32) > check.column
    left = is_later & (model.slots == NONE) & jnp.any(model.factor != 0, axis=0)
    column = jnp.argmax(left)
    jumps = ~left.any() & (check.sharpest < 0) & (point.fun < check.saddle - check.allowance)
    s = jnp.where(jumps, check.escape, model.factor[:, column])
    s = jnp.where(model.side[-len(x) :] != 0, 0, s)
    s *= jnp.where(jumps, JUMP, _length(solver.eps)) / reach(s, size)
    s = jnp.where(jnp.isfinite(s), s, 0)

    def trespass(s: Array) -> Array:
        rows = point.rows._replace(values=point.rows.values + times(point.jacobian, s))
        of_rows = jnp.where(jumps, reach(rows.excess, state.merit.units), 0)
        return reach(x + s - solver.box.clip(x + s), size) + of_rows

    return put(
        state,
        phase=jnp.where(
            left.any(), states.PROBING, jnp.where(jumps, states.JUMPING, states.PLANNING)
        ),
        x=solver.box.clip(x + jnp.where(trespass(-s) < trespass(s), -s, s)),
        check=put(check, column=column, saddle=jnp.where(jumps, point.fun, check.saddle)),
    )


def _length(eps: float) -> float:
    return max(float(eps**0.5), SHORTEST_PROBE)


def measure(solver: Constrained, state: State, old: Reading, new: Reading) -> State:
    """Take in a probe. `old` and `new` are the iterate and the reading, as they are seen."""
    model, check, eps = state.model, state.check, solver.eps
    s, change = new.x - old.x, states.gradient_change(model, old, new)
    curvature = tree.dot(s, change)
    y = abs(model.multipliers[: len(old.jacobian)])
    slopes = abs(old.jac) + times(y, abs(old.jacobian))
    noise = eps * (tree.dot(abs(s), slopes) + _length(eps) * check.allowance)

    # Rounding and bounds may have bent the probe, so find how far it went along its column.
    column, size = model.factor[:, check.column], solver.size(old.x)
    scaled = jnp.where(size > 0, column / size, 0)
    along = tree.dot(jnp.where(size > 0, s / size, 0), scaled) / tree.dot(scaled, scaled)
    axis = (jnp.arange(len(s), dtype=jnp.int32) == check.column).astype(s.dtype)
    # Where it is not positive, its magnitude stands in, and no less than rounding could hide.
    stand_in = axis * jnp.maximum(abs(curvature), noise) / along
    turned = jnp.where(curvature > POSITIVE * noise, times(change, model.factor), stand_in)

    is_sharper = (curvature < -NEGATIVE * noise) & (curvature < check.sharpest)
    check = put(
        check,
        noise_floor=check.noise_floor
        + jnp.where(new.is_finite, curvature, 0).clip(0) * (eps / _length(eps)) ** 2,
        sharpest=jnp.where(is_sharper, curvature, check.sharpest),
        escape=jnp.where(is_sharper, s, check.escape),
    )
    factor = states.bfgs(model.factor, along * axis, turned)
    return put(state, phase=states.CHOOSING, model=model._replace(factor=factor), check=check)


def land(state: State, reading: Reading) -> State:
    """Take the point beside a saddle, if all is finite there."""
    moved = put(base.count(state, nit=1), point=reading, check=put(state.check, free=NONE))
    return put(tree.where(reading.is_finite, moved, state), phase=states.PLANNING)
