"""The check of a minimum: one probe along each direction that the active rows leave free.

Those directions are columns of the factor. A BFGS update for each in turn makes them conjugate, so
that the next step is Newton's, whatever the matrix was before. A probe that finds a slope but no
curvature is made longer, and so measures the unit along its direction. The directions that show
neither are probed together, both ways, for a saddle of a higher order.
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
    check = put(state.check, free=free, allowance=appreciable, stiffness=0, sharpest=0)
    check = put(check, column=0, length=1, flat=jnp.zeros_like(state.x))
    watch = put(state.watch, idle=0, record=jnp.inf)
    return put(state, phase=states.CHOOSING, check=check, watch=watch)


def advance(solver: Constrained, state: State) -> State:
    """Go on to the next column. After the last, leave a saddle if this is one, or else plan."""
    model, check, point = state.model, state.check, states.seen(state, state.point)
    x, n, size, box = point.x, len(point.x), state.units.size, state.fence
    left = (model.slots == NONE) & jnp.any(model.factor != 0, axis=0)
    left = jnp.concatenate([left, jnp.full(2, jnp.any(check.flat != 0))])
    left &= jnp.arange(n + 2, dtype=jnp.int32) >= check.column
    column = jnp.argmax(left)
    jumps = ~left.any() & (check.sharpest < 0) & (point.fun < check.saddle - check.allowance)
    jumps &= ~state.units.are_too_long
    s = jnp.where(column == n, check.flat, -check.flat)
    s = jnp.where(column < n, model.factor[:, jnp.minimum(column, n - 1)], s)
    s = jnp.where(model.side[-n:] != 0, 0, jnp.where(jumps, check.escape, s))
    length = check.length * _length(solver.eps)
    s *= jnp.where(jumps, jnp.maximum(JUMP, reach(s, size)), length) / reach(s, size)
    s = jnp.where(jnp.isfinite(s), s, 0)

    def trespass(s: Array) -> Array:
        rows = point.rows._replace(values=point.rows.values + times(point.jacobian, s))
        of_rows = jnp.where(jumps, reach(rows.excess, state.merit.units), 0)
        return reach(x + s - box.clip(x + s), size) + of_rows

    after = jnp.where(state.units.are_too_long, states.RESTARTING, states.PLANNING)
    return put(
        state,
        phase=jnp.where(left.any(), states.PROBING, jnp.where(jumps, states.JUMPING, after)),
        x=box.clip(x + jnp.where((trespass(-s) < trespass(s)) & (column < n), -s, s)),
        check=put(check, column=column, saddle=jnp.where(jumps, point.fun, check.saddle)),
    )


def _length(eps: float) -> float:
    return max(float(eps**0.5), SHORTEST_PROBE)


def measure(solver: Constrained, state: State, old: Reading, new: Reading) -> State:
    """Take in a probe. `old` and `new` are the iterate and the reading, as they are seen."""
    model, check, eps, size = state.model, state.check, solver.eps, state.units.size
    s, change = new.x - old.x, states.gradient_change(model, old, new)
    curvature, y = tree.dot(s, change), model.multipliers[: len(old.jacobian)]
    pulls = jnp.where(
        state.restoring, state.point.rows.excess / state.merit.units / state.merit.units, y
    )
    slopes = abs(old.jac) + times(abs(pulls), abs(old.jacobian))
    rounding = eps * tree.dot(abs(s), slopes)
    noise = rounding + eps * _length(eps) * check.allowance
    slope = abs(tree.dot(s, old.jac - times(y, old.jacobian)))
    has_slope = slope > eps ** (base.FEASIBLE - 1) * rounding
    is_positive = curvature > POSITIVE * noise

    # Rounding and bounds may have bent the probe, so find how far it went along its column.
    columns = jnp.arange(len(s), dtype=jnp.int32)
    column = model.factor[:, jnp.minimum(check.column, len(s) - 1)]
    scaled = jnp.where(size > 0, column / size, 0)
    longest = tree.max_norm(scaled)
    scaled /= longest
    along = tree.dot(jnp.where(size > 0, s / size, 0), scaled) / tree.dot(scaled, scaled) / longest
    axis = (columns == check.column).astype(s.dtype)
    turned = times(change, model.factor)
    # Where it is not positive, its magnitude stands in, and no less than rounding could hide. With
    # no slope, the coupling to later columns is kept as in Gill and Murray's modified Cholesky
    # factorisation, which turns one of them to the negative curvature of a saddle like x y.
    is_coupled = abs(turned) > NEGATIVE * eps * times(slopes, abs(model.factor))
    is_coupled &= (columns > check.column) & (model.slots == NONE) & ~has_slope
    coupling = jnp.where(is_coupled, turned, 0)
    least = jnp.where(is_coupled.any(), tree.norm(coupling), jnp.where(has_slope, 0, abs(along)))
    pivot = jnp.maximum(jnp.maximum(abs(curvature), noise) / abs(along), least)
    turned = jnp.where(is_positive, turned, coupling + axis * jnp.sign(along) * pivot)
    is_column = check.column < len(s)
    factor = jnp.where(is_column, states.bfgs(model.factor, along * axis, turned), model.factor)

    # A slope may go on for as long as no curvature shows, and a domain may end within a probe.
    room = jnp.maximum(*(state.fence.reach(old.x, way) for way in (s, -s)))
    growth = jnp.where(new.is_finite, jnp.minimum(eps**-0.25, room), eps**0.25)
    is_sharp = curvature < -NEGATIVE * noise
    is_blind = state.watch.unmoved & (rounding == 0)  # at a start with no gradient
    is_faint = (abs(curvature) > NEGATIVE * rounding) | (is_blind & ~is_column)
    is_short = jnp.where(has_slope, slope * (slope / noise) < NEGATIVE * check.allowance, is_faint)
    fall = -curvature * jnp.maximum(JUMP / (check.length * _length(eps)), 1) ** 2  # in a jump
    is_short &= (
        ~is_positive
        & ~(is_sharp & (fall > NEGATIVE * check.allowance))
        & (growth > 2)
        & (check.length >= 1)
    )
    is_short &= check.length < eps**-3
    is_long = ~new.is_finite & (check.length > eps) & (check.length <= 1)
    # An inflection curves down on one side only.
    turns = is_blind & is_positive & is_column & (check.length == 1)
    repeats, growth = is_short | is_long | turns, jnp.where(turns, -1, growth)
    is_sharper = is_sharp & (curvature < check.sharpest)
    is_flat = ~has_slope & ~is_positive & is_column
    check = put(
        check,
        stiffness=check.stiffness
        + jnp.where(new.is_finite, curvature, 0).clip(0) / (check.length * _length(eps)) ** 2,
        column=check.column + jnp.where(repeats, 0, 1),
        length=jnp.where(repeats, check.length * growth, 1),
        flat=check.flat + jnp.where(is_flat & new.is_finite & ~repeats, s, 0),
        sharpest=jnp.where(is_sharper, curvature, check.sharpest),
        escape=jnp.where(is_sharper, s, check.escape),
    )
    return put(state, phase=states.CHOOSING, model=model._replace(factor=factor), check=check)


def land(solver: Constrained, state: State, reading: Reading) -> State:
    """Begin afresh from a point that no search has led to, if all is finite there."""
    moved = put(base.count(state, nit=1), phase=states.RESTARTING, point=reading, fence=solver.box)
    moved = put(moved, units=put(state.units, ceiling=jnp.full_like(state.x, jnp.inf)))
    return tree.where(reading.is_finite, moved, put(state, phase=states.PLANNING))
