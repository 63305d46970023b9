"""The check of a minimum: one probe along each direction that the active rows leave free.

Those directions are columns of the factor. A BFGS update for each in turn makes them conjugate, so
that the next step is Newton's, whatever the matrix was before. A probe that finds a slope but no
curvature is made longer, and so measures the unit along its direction. Last, `scan` follows the
Lagrangian along the column that curves down most, or else along all that are level.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.solvers.constrained import base
from jaxcg.solvers.constrained.base import Constrained, Reading, put, reach
from jaxcg.solvers.constrained.sqp import state as states
from jaxcg.solvers.constrained.sqp.quadratic import NONE, times
from jaxcg.solvers.constrained.sqp.state import State
from jaxcg.solvers.verdict import scan

# A probe's length is the square root of eps, but no less than suits a gradient by differences.
SHORTEST_PROBE = 1e-6
# A curvature is positive, or negative, if it is so many times its rounding.
POSITIVE, NEGATIVE = 4, 100


def begin(state: State, free: Array, appreciable: Array) -> State:
    """Start to probe so many directions."""
    check = put(state.check, free=free, allowance=appreciable, stiffness=0, sharpest=0)
    check = put(check, column=0, length=1, doubtful=jnp.zeros_like(state.x))
    watch = put(state.watch, idle=0, record=jnp.inf)
    return put(state, phase=states.CHOOSING, check=check, watch=watch)


def is_obstructed(state: State) -> Array:
    """Whether a bound with no multiplier would bend the probes, until they miss some direction.

    It does not bend those of a fresh factor, whose columns are the axes.
    """
    is_free = (state.model.side[-len(state.x) :] == 0) & (state.units.size > 0)
    return jnp.any(is_free & state.fence.is_on(state.point.x)) & _free_columns(state).any()


def _free_columns(state: State) -> Array:
    return (state.model.slots == NONE) & jnp.any(state.model.factor != 0, axis=0)


def advance(solver: Constrained, state: State) -> State:
    """Go on to the next column, after the last to the scan, and then plan."""
    model, check, point = state.model, state.check, states.seen(state, state.point)
    x, size, box = point.x, state.units.size, state.fence
    left = _free_columns(state) & (jnp.arange(len(x), dtype=jnp.int32) >= check.column)
    column = jnp.argmax(left)
    s = _move(state, model.factor[:, column])
    s *= check.length * _length(solver.eps) / reach(s, size)
    s = jnp.where(jnp.isfinite(s), s, 0)

    def trespass(s: Array) -> Array:
        """Mainly of the bounds, which would bend a probe."""
        rows = point.rows._replace(values=point.rows.values + times(point.jacobian, s))
        of_rows = base.INSIDE * reach(rows.excess, state.merit.units)
        return reach(x + s - box.clip(x + s), size) + of_rows

    s = jnp.where(trespass(-s) < trespass(s), -s, s)
    scans = jnp.any(check.doubtful != 0) & ~scan.is_over(check.scan)
    scans &= point.fun < check.saddle - check.allowance
    after = jnp.where(scans, states.SCANNING, states.PLANNING)
    after = jnp.where(state.units.are_too_long, states.RESTARTING, after)
    far = _move(state, times(model.factor, check.scan.move))
    return put(
        state,
        phase=jnp.where(left.any(), states.PROBING, after),
        x=box.clip(x + jnp.where(left.any(), s, far)),
        check=put(check, column=jnp.where(left.any(), column, len(x))),
    )


def _move(state: State, s: Array) -> Array:
    """`s`, without the rounding that would take a variable off its active bound."""
    return jnp.where(state.model.side[-len(s) :] != 0, 0, s)


def _length(eps: float) -> float:
    return max(float(eps**0.5), SHORTEST_PROBE)


def _slopes(state: State, point: Reading) -> Array:
    """The sum of the magnitudes of the terms in the Lagrangian's gradient."""
    y, units = state.model.multipliers[: len(point.jacobian)], state.merit.units
    pulls = jnp.where(state.restoring, state.point.rows.excess / units / units, y)
    return abs(point.jac) + times(abs(pulls), abs(point.jacobian))


def measure(solver: Constrained, state: State, old: Reading, new: Reading) -> State:
    """Take in a probe. `old` and `new` are the iterate and the reading, as they are seen."""
    model, check, eps, size = state.model, state.check, solver.eps, state.units.size
    s, change = new.x - old.x, states.gradient_change(model, old, new)
    curvature, y = tree.dot(s, change), model.multipliers[: len(old.jacobian)]
    slopes = _slopes(state, old)
    rounding = eps * tree.dot(abs(s), slopes)
    noise = rounding + eps * _length(eps) * check.allowance
    slope = abs(tree.dot(s, old.jac - times(y, old.jacobian)))
    has_slope = slope > eps ** (base.FEASIBLE - 1) * rounding
    is_positive, is_sharp = curvature > POSITIVE * noise, curvature < -NEGATIVE * noise

    # Rounding and bounds may have bent the probe, so find how far it went along its column.
    columns = jnp.arange(len(s), dtype=jnp.int32)
    column = model.factor[:, check.column]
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
    least = jnp.where(has_slope | is_sharp, 0, abs(along))
    least = jnp.where(is_coupled.any(), tree.norm(coupling), least)
    pivot = jnp.maximum(jnp.maximum(abs(curvature), noise) / abs(along), least)
    turned = jnp.where(is_positive, turned, coupling + axis * jnp.sign(along) * pivot)
    factor = states.bfgs(model.factor, along * axis, turned)

    # A slope may go on for as long as no curvature shows, and a domain may end within a probe.
    room = jnp.maximum(*(state.fence.reach(old.x, way) for way in (s, -s)))
    growth = jnp.where(new.is_finite, jnp.minimum(eps**-0.25, room), eps**0.25)
    is_faint = abs(curvature) > NEGATIVE * rounding
    is_short = jnp.where(has_slope, slope * (slope / noise) < NEGATIVE * check.allowance, is_faint)
    is_short &= ~is_positive & ~is_sharp & (growth > 2)
    is_short &= (check.length >= 1) & (check.length < eps**-3)
    is_long = ~new.is_finite & (check.length > eps) & (check.length <= 1)
    # With no gradient at all this may be an inflection, which curves down on one side only.
    turns = state.watch.unmoved & (rounding == 0) & is_positive & (check.length == 1)
    repeats, growth = is_short | is_long | turns, jnp.where(turns, -1, growth)

    # A probe of the usual length, in the coordinates of the new factor.
    probe = axis * jnp.sign(along) * jnp.sqrt(along * tree.dot(axis, turned)) / abs(check.length)
    is_level = ~has_slope & ~is_positive & new.is_finite & ~repeats & (check.sharpest == 0)
    is_sharper = is_sharp & (curvature < check.sharpest)
    doubtful = jnp.where(is_level & jnp.isfinite(probe), check.doubtful + probe, check.doubtful)
    doubtful = jnp.where(is_sharper, probe, doubtful)
    sharpest, nearest = jnp.where(is_sharper, curvature, check.sharpest), tree.norm(doubtful)
    check = put(
        check,
        stiffness=check.stiffness
        + jnp.where(new.is_finite, curvature, 0).clip(0) / (check.length * _length(eps)) ** 2,
        column=check.column + jnp.where(repeats, 0, 1),
        length=jnp.where(repeats, check.length * growth, 1),
        sharpest=sharpest,
        doubtful=doubtful,
        scan=scan.begin(
            doubtful / nearest, jnp.sign(sharpest), check.allowance, eps**-0.25 * nearest, eps
        ),
    )
    return put(state, phase=states.CHOOSING, model=model._replace(factor=factor), check=check)


def follow(
    solver: Constrained, state: State, reading: Reading, old: Reading, new: Reading
) -> State:
    """Take in a probe of the scan. The iteration goes on from one that is appreciably lower."""
    model, check, eps, size = state.model, state.check, solver.eps, state.units.size
    s, y = new.x - old.x, model.multipliers[: len(old.jacobian)]
    rise = new.fun - old.fun - tree.dot(y, new.rows.values - old.rows.values)
    drift = eps**base.FEASIBLE * tree.dot(abs(s), _slopes(state, old))  # the multipliers' error
    # The Lagrangian stands for the objective only near the active rows.
    is_off = abs(new.rows.excess) > base.INSIDE * state.merit.units
    falls = new.is_finite & ~jnp.any(is_off & (y != 0)) & (rise < -check.allowance - drift)
    is_cut = is_off.any() | (2 * reach(s, size) < reach(times(model.factor, check.scan.move), size))
    gradient = times(new.jac - times(y, new.jacobian), model.factor)
    gradient = jnp.where(model.slots == NONE, gradient, 0)
    rise = jnp.where(is_cut, jnp.inf, rise)
    # With no gradient at all, no rounding limits the scan, and the units may be mere guesses.
    fun = jnp.where(drift > 0, old.fun, 0)
    later = scan.take(check.scan, fun, rise, gradient, check.allowance, eps)
    left = land(solver, put(state, check=put(check, saddle=old.fun)), reading)
    stays = put(state, phase=states.CHOOSING, check=put(check, scan=later))
    return tree.where(falls & ~state.units.are_too_long, left, stays)


def land(solver: Constrained, state: State, reading: Reading) -> State:
    """Begin afresh from a point that no search has led to, if all is finite there."""
    moved = put(base.count(state, nit=1), phase=states.RESTARTING, point=reading, fence=solver.box)
    moved = put(moved, units=put(state.units, ceiling=jnp.full_like(state.x, jnp.inf)))
    return tree.where(reading.is_finite, moved, put(state, phase=states.PLANNING))
