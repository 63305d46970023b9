"""The line search, and what an accepted step teaches."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.box import Box
from jaxcg.solvers import precision
from jaxcg.solvers.constrained import base
from jaxcg.solvers.constrained.base import FEASIBLE, Constrained, Reading, put, reach
from jaxcg.solvers.constrained.sqp import state as states
from jaxcg.solvers.constrained.sqp.quadratic import NONE, times
from jaxcg.solvers.constrained.sqp.state import Search, State

# No step moves a variable by more than this many times its size, as in SNOPT.
LONGEST = 2.0
# The usual fraction of the promised decrease that a step must gain.
ARMIJO = 1e-4
# A rejected step is cut to between these fractions, at most so often.
CUTS, TRIALS = (0.1, 0.5), 20
# Far from the constraints the objective may fall without limit, so no step may raise the largest
# violation to this many units, or this many times.
WILD = 10.0
# Nor may it cut the gradient of a violated row to this fraction, for then there is no way back.
COLLAPSE = 1e-3
# Along a step shorter than eps to this power, the slopes give its gain more exactly than values.
SHORT = 1 / 3
# A step shorter than this many roundings shows no curvature.
SHORTEST = 10
# Powell's damping: a step keeps at least this fraction of the curvature along it.
DAMPED = 0.2
# BFGS is slow to unlearn too much curvature, so all of it is scaled down first, to no less than
# this fraction (Al-Baali, 1998).
SHRINK = 0.5
# It also learns one direction at a time. If a step had to be cut to below this fraction, the others
# are likely too soft as well, so all is scaled up, by at most this factor.
SOFT, GROW = 0.3, 3.0


def begin(solver: Constrained, state: State, slope: Array) -> State:
    """Start along the model's step. One that rests on the probes may have any length."""
    length = jnp.where(state.check.free == NONE, reach(state.model.step, states.span(state)), 0)
    # Among rows that contradict each other, x could run off until its rounding hides that.
    longest = LONGEST / (1 + state.merit.strain).astype(length.dtype)
    step, correction = jnp.minimum(1, longest / length), jnp.zeros_like(state.x)
    search = Search(step, jnp.minimum(slope, 0), correction, jnp.int32(0))
    return put(state, phase=states.SEARCHING, search=search)


def trial(solver: Constrained, state: State) -> Array:
    """Its next point. A variable that is to be on a bound is exactly there."""
    box, x = state.fence, state.point.x
    side = state.model.side[-len(x) :]
    bound = jnp.where(side > 0, box.lower, box.upper)
    lands = (side != 0) & ((state.search.step == 1) | (x == bound))
    moved: Array = box.clip(x + times(state.model.factor, _coordinates(state)))
    return jnp.where(lands, bound, moved)


def _coordinates(state: State) -> Array:
    search = state.search
    return search.step * (state.model.u + search.step * search.correction)


def judge(solver: Constrained, state: State, reading: Reading, old: Reading, new: Reading) -> State:
    """The state after a trial. `old` and `new` are the iterate and `reading`, as they are seen."""
    eps, search, merit = solver.eps, state.search, state.merit
    s, rounding = new.x - old.x, states.rounding(old, eps)
    before, after = (states.violations(point.rows, rounding) for point in (old, new))
    noise = states.noise(old, state.model, abs(old.x), eps)
    # Far from its limit, a row's change would be lost in the rounding of its violation.
    side = jnp.sign(old.rows.excess)
    stays = (before > 0) & (after > 0) & (side == jnp.sign(new.rows.excess))
    change = jnp.where(stays, side * (new.rows.values - old.rows.values), after - before)
    penalty = tree.dot(merit.weights, change)
    rise, by_slopes = new.fun - old.fun + penalty, tree.dot(old.jac + new.jac, s) / 2 + penalty
    allowed, length = ARMIJO * search.step * search.slope + noise, reach(s, states.span(state))
    may_be_noise = abs(rise - by_slopes) <= eps**FEASIBLE * (abs(old.fun) + state.scale)
    # The cut steps of a wrong gradient would pass for that, so its slopes may only deny a gain.
    by_slopes = jnp.where(search.trials == 0, by_slopes, jnp.maximum(by_slopes, rise))
    rise = jnp.where(may_be_noise & (length <= eps**SHORT), by_slopes, rise)
    is_tame = jnp.max(after / merit.units) <= WILD * jnp.max(before / merit.units, initial=1)
    was, now = (states.motion(point, states.span(state)) for point in (old, new))
    is_tame &= ~jnp.any((states.violations(reading.rows, rounding) > 0) & (now < COLLAPSE * was))
    is_finite = reading.is_finite & jnp.isfinite(rise)
    rough = _roughness(state.point, reading, eps)
    state = put(state, rough=jnp.maximum(state.rough, rough))

    def accept() -> State:
        gain, watch, check = -rise - 2 * noise, state.watch, state.check
        learns = reach(s, states.digits(state, eps)) > SHORTEST * eps
        factor = jnp.where(learns, _learnt(state, old, new), state.model.factor)
        allowance = check.allowance + jnp.minimum(rise, 0)
        return put(
            base.count(state, nit=1),
            phase=states.PLANNING,
            point=reading,
            units=put(state.units, ceiling=jnp.full_like(s, jnp.inf)),
            fence=solver.box,
            rough=jnp.where(length <= eps**SHORT, state.rough, 0),
            model=state.model._replace(factor=factor),
            watch=put(
                watch,
                idle=jnp.where(gain > eps**FEASIBLE * abs(old.fun), 0, watch.idle + 1),
                fresh=watch.fresh & (gain <= precision.share(old.fun, eps)),
                unmoved=False,
            ),
            check=put(check, allowance=allowance, free=jnp.where(allowance < 0, NONE, check.free)),
        )

    def reject() -> State:
        correction = _second_order(solver, state, old, new, rise - allowed)
        corrects = is_finite & jnp.all(search.correction == 0) & jnp.any(correction != 0)
        fall = -search.slope * search.step
        cut = jnp.fmin(jnp.fmax(fall / (2 * (rise + fall)), CUTS[0]), CUTS[1])  # a parabola's
        step = search.step * jnp.where(corrects, 1, cut)
        later = Search(
            step,
            search.slope,
            jnp.where(corrects, correction, search.correction),
            search.trials + 1,
        )
        fails = (search.trials >= TRIALS) | (is_finite & ~corrects & (fall <= noise))
        given_up = put(state.watch, idle=states.PATIENCE, record=0)
        fence, is_fenced = _fenced(state, reading, solver.box)
        phase = jnp.where(fails | is_fenced, states.PLANNING, states.SEARCHING)
        return put(
            state,
            phase=jnp.where(state.units.are_too_long, states.RESTARTING, phase),
            fence=fence,
            search=later,
            watch=tree.where(fails, given_up, state.watch),
        )

    return lax.cond(is_finite & is_tame & (rise <= allowed), accept, reject)  # type: ignore[no-any-return]


def _roughness(old: Reading, new: Reading, eps: float) -> Array:
    """The part of each row's change that neither its derivatives nor their terms account for."""
    s = new.x - old.x
    before, after = times(old.jacobian, s), times(new.jacobian, s)
    error = abs(new.rows.values - old.rows.values - (before + after) / 2) - abs(after - before)
    error -= states.rounding(old, eps) + states.rounding(new, eps)
    return jnp.where(error > 0, error, 0)


def _fenced(state: State, trial: Reading, box: Box) -> tuple[Box, Array]:
    """The fence after a trial, and whether that has moved.

    A domain mostly ends at a bound or at zero. A variable that has come there, and whose derivative
    is not finite, is stopped short. The others can then go on, which a shorter step would not let.
    """
    x, (lower, upper) = state.point.x, state.fence
    is_lost = ~jnp.isfinite(trial.jac + jnp.sum(trial.jacobian, axis=0))
    crosses = (jnp.sign(x) * trial.x <= 0) & (CUTS[0] * abs(trial.x) <= abs(x))
    edge, falls = jnp.where(crosses, 0, trial.x), trial.x < x
    wall = edge + base.INSIDE * (x - edge)
    stops = is_lost & (crosses | box.is_on(trial.x)) & (trial.x != x)
    stops &= jnp.where(falls, wall > lower, wall < upper)
    fence = Box(jnp.where(stops & falls, wall, lower), jnp.where(stops & ~falls, wall, upper))
    return fence, stops.any()


def _second_order(
    solver: Constrained, state: State, old: Reading, new: Reading, missed: Array
) -> Array:
    """The correction that follows the curved active rows, or zeros if it cannot gain `missed`."""
    model, step, size = state.model, state.search.step, states.span(state)
    error = new.rows.values - old.rows.values - times(old.jacobian, new.x - old.x)
    error = jnp.where(model.side[: len(error)] != 0, error, 0)
    correction = model.closing(jnp.concatenate([-error, jnp.zeros_like(size)])) / step**2
    is_slight = step * reach(times(model.factor, correction), size) <= reach(model.step, size)
    return jnp.where(
        is_slight & (missed < 2 * tree.dot(state.merit.weights, abs(error))), correction, 0
    )


def _learnt(state: State, old: Reading, new: Reading) -> Array:
    """The factor after the step. What the probes have measured is not scaled."""
    factor, u = state.model.factor, _coordinates(state)
    y = times(states.gradient_change(state.model, old, new), factor)
    uu, uy = tree.dots(u, u, y)
    most = jnp.where((state.search.step < SOFT) & (state.search.trials > 0), GROW, 1)
    scale = jnp.where((uy > 0) & (state.check.free == NONE), jnp.clip(uy / uu, SHRINK, most), 1)
    root, uu = jnp.sqrt(scale), scale * uu
    share = jnp.where(uy < DAMPED * uu, (1 - DAMPED) * uu / (uu - uy), 1)
    return states.bfgs(factor / root, root * u, share * y / root + (1 - share) * root * u)
