"""The filter line search, with one second-order correction. The constants are the paper's."""

import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.solvers.constrained import base
from jaxcg.solvers.constrained.base import Reading, put
from jaxcg.solvers.interior import state as states
from jaxcg.solvers.interior.state import Filter, Iterate, Setup, State, Step, signed

ENTRIES = 32  # of the filter; later ones take the place of the earliest
# The shares of the violation by which it, or the value, must fall; and Armijo's share of the slope.
OF_VIOLATION, OF_VALUE, ARMIJO = 1e-5, 1e-8, 1e-8
# The exponents in the test of whether a step is one for the value rather than for the violation.
SLOPE_POWER, VIOLATION_POWER = 2.3, 1.1
# The violation counts as small below the first of these shares of its first, and stays below both.
SMALL, LARGE = 1e-4, 1e4
# A step takes at most this share of a gap, or more as mu falls.
TO_BOUNDARY = 0.99
# A bound's multiplier stays within this factor of mu / gap.
OFF_CENTRE = 1e10


def violation(setup: Setup, state: State, point: Reading, at: Iterate) -> Array:
    """The sum of the rows' residuals, beyond their rounding, in the filter's units."""
    beyond = jnp.maximum(abs(setup.residual(point, at)) - setup.noise(point), 0)
    return jnp.sum(beyond / state.filter.units[setup.n :])


def emptied(setup: Setup, state: State) -> Filter:
    """A filter in the present units, whose one pair limits the violation."""
    old = state.filter._replace(units=state.units.w)
    first = jnp.maximum(violation(setup, state._replace(filter=old), state.point, state.now), 1)
    violations, values = (
        jnp.full_like(old.values, LARGE * first),
        jnp.full_like(old.values, -jnp.inf),
    )
    return put(old, violations=violations, values=values, added=0, small=SMALL * first)


def with_pair(old: Filter, violation: Array, value: Array) -> Filter:
    """The filter with one more pair."""
    is_place = jnp.arange(ENTRIES) == 1 + old.added % (ENTRIES - 1)
    violations = jnp.where(is_place, (1 - OF_VIOLATION) * violation, old.violations)
    values = jnp.where(is_place, value, old.values)
    return put(old, violations=violations, values=values, added=old.added + 1)


def admits(pairs: Filter, violation: Array, value: Array) -> Array:
    """Whether no pair forbids a point."""
    return jnp.all((violation <= pairs.violations) | (value <= pairs.values))


def longest(state: State, positive: Array, change: Array) -> Array:
    """The longest share of a `change`, to one, that keeps enough of what must stay `positive`."""
    least = 8 * float(jnp.finfo(change.dtype).eps)
    kept = jnp.clip(state.mu / state.units.objective, least, 1 - TO_BOUNDARY)
    return 1 / jnp.maximum(jnp.max(jnp.where(change < 0, -change / positive, 0)) / (1 - kept), 1)


def placed(setup: Setup, w: Array, gaps: Array) -> tuple[Array, Array]:
    """w and its gaps, made to agree. A small gap has the more digits, and a large one the fewer."""
    ends = setup.ends
    is_near = (gaps < abs(w)[None] / 2) & (gaps <= gaps[::-1])
    w = jnp.where(is_near[0], ends[0] + gaps[0], jnp.where(is_near[1], ends[1] - gaps[1], w))
    w = jnp.clip(w, *ends)
    measured = jnp.stack([w - ends[0], ends[1] - w])
    return w, jnp.where(is_near | jnp.isinf(gaps) | (measured <= gaps / 2), gaps, measured)


def along(setup: Setup, state: State, step: Step, length: Array) -> Iterate:
    """The trial at this `length`. The bounds' multipliers go as far as they can."""
    now = state.now
    w, gaps = placed(setup, now.w + length * step.w, now.gaps + length * signed(step.w))
    centred = state.mu / gaps
    z = now.z + longest(state, now.z, step.z) * step.z
    z = jnp.clip(z, centred / OFF_CENTRE, centred * OFF_CENTRE)
    # The Hessian of the squares weighs each row's by its residual.
    weights = -setup.residual(state.point, now) / state.restoration.units / state.restoration.units
    y = jnp.where(state.mode == states.RESTORING, weights, now.y + length * step.y)
    return Iterate(w, gaps, z, y, now.is_held)


def slope(setup: Setup, state: State, step: Step) -> Array:
    """That of the barrier function along a step."""
    point, n, units = state.point, setup.n, state.restoration.units
    moved = setup.structure.jacobian.times(point.jacobian, step.w[:n]) - step.w[n:]
    of_squares = tree.dot(setup.residual(point, state.now) / units, moved / units)
    own = jnp.where(state.mode == states.RESTORING, of_squares, tree.dot(point.jac, step.w[:n]))
    barrier = tree.dot(setup.damping(state), step.w) - jnp.sum(signed(step.w) / state.now.gaps)
    return own + state.mu * barrier


def judge(setup: Setup, state: State, reading: Reading) -> tuple[State, Array]:
    """Whether the trial is accepted, and the state with its filter, or else with the next trial."""
    now, trial, point, search = state.now, state.trial, state.point, state.search
    is_restoring = state.mode == states.RESTORING
    before, after = violation(setup, state, point, now), violation(setup, state, reading, trial)
    squares = setup.squares(state, point, now), setup.squares(state, reading, trial)
    own = jnp.where(is_restoring, squares[0], point.fun)
    barriers = setup.barrier(state, now), setup.barrier(state, trial)
    rise = jnp.where(is_restoring, squares[1], reading.fun) - own
    rise += state.mu * (barriers[1] - barriers[0])
    noise = base.ROUNDINGS * setup.eps * (abs(own) + state.mu * abs(barriers[0]))
    noise = 4 * noise + tree.norm(now.y * setup.noise(point))

    whole = setup.n * state.units.objective
    descent = search.length * jnp.maximum(-search.slope / whole, 0) ** SLOPE_POWER
    is_downhill = descent > before**VIOLATION_POWER
    falls = rise <= ARMIJO * search.length * search.slope + noise
    gains = (after <= (1 - OF_VIOLATION) * before) | (rise <= -OF_VALUE * before * whole)
    is_better = jnp.where(is_downhill & (before <= state.filter.small), falls, gains)
    is_better &= admits(state.filter, after, reading.fun + state.mu * barriers[1] - noise)
    # Where the rows hold, their residuals are noise, of which the Lagrangian is free.
    residuals = setup.residual(point, now), setup.residual(reading, trial)
    are_met = jnp.all(jnp.maximum(*map(abs, residuals)) <= setup.allowed(state))
    is_better |= are_met & (rise - tree.dot(now.y, residuals[1] - residuals[0]) <= noise)
    is_better = jnp.where(is_restoring, falls, is_better)
    is_accepted = reading.is_finite & (is_better | search.is_forced)

    joins = ~(is_restoring | search.is_forced | (is_downhill & falls))
    pairs = with_pair(state.filter, before, point.fun + state.mu * barriers[0])
    is_idle = (abs(rise) <= noise) & (is_restoring | (2 * after >= before))
    is_idle &= ((search.length == 1) | (search.trials > 0)) & (state.mode != states.STARTING)
    accepted = put(
        state,
        filter=tree.where(joins, pairs, state.filter),
        idle=jnp.where(is_idle, state.idle + 1, 0),
    )

    # The first trial may have failed by the rows' curvature alone. Its correction is the second.
    corrects = (search.trials == 0) & reading.is_finite & (after >= before) & ~is_restoring
    length = jnp.where(corrects, search.length, search.length / 2)
    residual = search.length * residuals[0] + residuals[1]
    rejected = put(
        state,
        solve=jnp.where(corrects, states.CORRECTION, states.NONE),
        search=put(search, length=length, trials=search.trials + 1, residual=residual),
        trial=along(setup, state, search.step, length),
    )
    return tree.where(is_accepted, accepted, rejected), is_accepted
