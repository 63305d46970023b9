"""At each iterate: solve the quadratic program, and decide whether to step, check or stop."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.results.status import Status
from jaxcg.solvers import precision
from jaxcg.solvers.constrained import base, units
from jaxcg.solvers.constrained.base import Constrained, Reading, put, reach
from jaxcg.solvers.constrained.sqp import check, quadratic, search
from jaxcg.solvers.constrained.sqp import state as states
from jaxcg.solvers.constrained.sqp.quadratic import NONE, QuadraticProgram, times
from jaxcg.solvers.constrained.sqp.state import Merit, State, Watch

# One unit of violation costs at most this many of the objective's, at first. That is raised by the
# factor RAISE with each restart, and whenever an elastic step keeps this share of the violation.
PENALTY, RAISE, KEPT = 100.0, 10.0, 0.9
# After this many such steps the rows are taken to contradict each other here.
MOST_STRAIN = 6
# A row's weight is at least this multiple of its multiplier, so that steps gain with a margin, and
# this share of the heaviest, so that no row is violated for nothing.
MARGIN, LIGHTEST = 1.5, 0.01
# Steps go on until they promise eps to this power of the value's rounding, which refines x.
NEGLIGIBLE = 0.3
# A step of this many roundings of x has nothing left to find, and so much violation is no more.
LAST_STEP, LAST_VIOLATION = 30, 8
# Restoring ends when the sum of squares has fallen to this fraction.
RESTORED = 1e-4
# The most restarts, with or without restoring.
RESTARTS = 8
# A search that fails to gain this many times what is appreciable has not failed from rounding.
GROSS = 1000


class _Standing(NamedTuple):
    """What the model says of the iterate."""

    decrement: Array  # Newton's: the decrease that its step promises
    appreciable: Array
    holds: Array  # it meets the rows,
    is_feasible: Array  # and so does the step, which therefore has their multipliers
    is_nearly_feasible: Array  # which will do when progress has ended
    is_settled: Array  # no step is worth taking
    is_minimal: Array  # none would gain much
    meets_gtol: Array


def restart(solver: Constrained, state: State) -> State:
    """Forget the curvature, the weights and the units."""
    point, eps, old = state.point, solver.eps, state.units
    lengths = units.lengths(point)
    unit = jnp.minimum(units.measure(point, lengths, solver.box, old.unit, eps), old.ceiling)
    size = units.sizes(point.x, lengths, unit, eps)
    of_rows = point.rows.units(states.motion(point, size), state.restoring)
    point = states.seen(put(state, merit=put(state.merit, units=of_rows)), point)
    scale = tree.norm(unit * point.jac)
    scale = jnp.where(scale > 0, scale, jnp.where(point.fun != 0, abs(point.fun), 1))
    penalty = PENALTY * scale * RAISE ** state.tally.nrestart.astype(scale.dtype)
    return put(
        state,
        phase=states.PLANNING,
        model=state.model._replace(factor=jnp.diag(unit / jnp.sqrt(scale))),
        units=put(old, unit=unit, size=size),
        merit=Merit(jnp.zeros_like(of_rows), of_rows, penalty, jnp.int32(0)),
        watch=Watch(
            jnp.int32(0), jnp.full_like(scale, jnp.inf), jnp.asarray(True), jnp.asarray(True)
        ),
        check=put(state.check, free=NONE, stiffness=0),
        goal=RESTORED * point.fun,
        scale=scale,
    )


def plan(solver: Constrained, state: State) -> State:
    """The state with a new model, and with its next phase or its status."""
    size = units.sizes(state.point.x, units.lengths(state.point), state.units.unit, solver.eps)
    state, point = put(state, units=put(state.units, size=size)), states.seen(state, state.point)
    program = _program(solver, state, point)
    model = quadratic.solve(program, state.model.factor)
    gradient = point.jac - times(model.multipliers[: len(point.jacobian)], point.jacobian)
    tally = put(state.tally, grad_norm=solver.grad_norm(point.x, gradient))
    state = put(state, model=model, tally=tally)
    standing = _standing(solver, state, point, program)
    merit, slope = _weighed(solver, state, point)
    watch = state.watch
    renewed = put(watch, idle=0, record=standing.decrement)
    watch = tree.where(standing.decrement < watch.record / 2, renewed, watch)
    is_best = standing.holds & ~state.restoring & (point.fun <= state.best.point.fun)
    best = tree.where(is_best, states.found(state), state.best)
    state = put(state, merit=merit, watch=watch, best=best)
    return _decide(solver, search.begin(solver, state, slope), point, standing)


def _program(solver: Constrained, state: State, point: Reading) -> QuadraticProgram:
    (values, lower, upper), x, eps = point.rows, point.x, solver.eps
    size, box = state.units.size, state.fence
    norm = jnp.concatenate([state.merit.units, jnp.where(size > 0, size, 1)])
    return QuadraticProgram(
        point.jac,
        point.jacobian,
        # The factor cannot move a fixed variable, so that needs no row.
        jnp.concatenate([lower - values, jnp.where(size > 0, box.lower - x, -jnp.inf)]),
        jnp.concatenate([upper - values, jnp.where(size > 0, box.upper - x, jnp.inf)]),
        jnp.concatenate([state.merit.penalty / state.merit.units, jnp.full_like(x, jnp.inf)]),
        jnp.concatenate([states.rounding(point, eps), eps * abs(x)]) + eps**1.5 * norm,
        norm,
    )


def _weighed(solver: Constrained, state: State, point: Reading) -> tuple[Merit, Array]:
    """The penalty function for the model's step, and its slope along that."""
    model, merit, m = state.model, state.merit, len(point.jacobian)
    units, rounding = merit.units, states.rounding(point, solver.eps)
    linear = point.rows._replace(values=point.rows.values + times(point.jacobian, model.step))
    before = states.violations(point.rows, rounding)
    after = jnp.where(model.side[:m] != 0, 0, states.violations(linear, rounding))
    y = abs(model.multipliers[:m])
    least = jnp.maximum(MARGIN * y, LIGHTEST * jnp.max(y * units) / units)
    weights = jnp.clip((merit.weights + least) / 2, least, merit.penalty / units)
    slope = tree.dot(point.jac, model.step) + tree.dot(weights, after - before)
    is_strained = model.is_elastic & (jnp.sum(after / units) > KEPT * jnp.sum(before / units))
    renewed = point.rows.units(states.motion(point, state.units.size), False)
    # Elastic steps need steady units, but one that is far too large makes a violation look cheap.
    keeps = state.restoring | (model.is_elastic & (renewed > base.INSIDE * units))
    merit = put(
        merit,
        weights=weights,
        units=jnp.where(keeps, units, renewed),
        penalty=jnp.where(is_strained, RAISE * merit.penalty, merit.penalty),
        strain=jnp.where(
            is_strained, merit.strain + 1, jnp.where(model.is_elastic, merit.strain, 0)
        ),
    )
    return merit, slope


def _standing(
    solver: Constrained, state: State, point: Reading, program: QuadraticProgram
) -> _Standing:
    model, eps, m = state.model, solver.eps, len(point.jacobian)
    # A variable near zero is judged by its own digits until progress ends, and then by its size.
    digits, size = states.digits(state, eps), state.units.size
    targets = jnp.where(model.side != 0, abs(program.target(model.side)), 0)
    gaps = abs(model.multipliers) * jnp.maximum(targets - program.slack, 0)
    decrement = tree.dot(model.u, model.u) / 2 + jnp.sum(gaps)
    appreciable = precision.share(point.fun, eps) + 2 * states.noise(point, model, size, eps)
    appreciable += eps**precision.NEAR_ZERO * precision.noise_floor(state.check.stiffness, eps)
    appreciable += tree.dot(abs(model.multipliers[:m]), state.rough)
    least = abs(point.x) + eps**0.5 * state.units.unit
    is_flat = decrement <= eps**NEGLIGIBLE * states.noise(point, model, least, eps)
    # The value hardly feels a small variable, but the step from the probes has its digits.
    is_flat &= (state.check.free == NONE) | (reach(model.step, least) <= eps**search.SHORT)
    is_exact = jnp.all(abs(point.rows.excess) <= LAST_VIOLATION * program.slack[:m])
    is_exact &= jnp.all(targets[m:] == 0) & ~model.is_elastic
    gtol = jnp.where(state.restoring, -1, solver.limits.gtol)
    is_tight = jnp.sum(gaps[:m]) <= appreciable + gtol * jnp.sum(size)
    holds = point.rows.hold(states.motion(point, digits), eps)
    return _Standing(
        decrement,
        appreciable,
        holds,
        is_feasible=holds & ~model.is_elastic,
        is_nearly_feasible=point.rows.hold(states.terms(state, eps), eps) & ~model.is_elastic,
        is_settled=is_exact & (gtol < 0) & (is_flat | (reach(model.step, digits) <= 2 * eps)),
        is_minimal=(decrement <= appreciable) | (reach(model.step, size) <= LAST_STEP * eps),
        meets_gtol=(state.tally.grad_norm <= gtol) & is_tight,
    )


def _decide(solver: Constrained, state: State, point: Reading, now: _Standing) -> State:
    """End the solve, or turn from the search that has begun to a check or a restart."""
    limits, restoring, real = solver.limits, state.restoring, state.point
    is_sound = jnp.isfinite(now.decrement + state.search.slope)
    halts = now.is_settled | (state.watch.idle >= states.PATIENCE) | ~is_sound
    is_candidate = halts & now.is_nearly_feasible & is_sound
    free = jnp.sum(state.model.slots == NONE, dtype=jnp.int32)
    checks = is_candidate & (free > state.check.free)
    is_minimum = is_candidate & ~checks & now.is_minimal

    is_met = real.rows.hold(states.motion(real, abs(real.x)), solver.eps)
    is_restored = restoring & ((point.fun <= state.goal) | is_met)
    is_stuck = (halts & ~checks & ~is_minimum) | (state.merit.strain > MOST_STRAIN)
    is_spent = (state.tally.nrestart >= RESTARTS) | (state.watch.fresh & now.is_nearly_feasible)
    is_gross = ~restoring & now.is_nearly_feasible & (now.decrement > GROSS * now.appreciable)
    is_off = ~real.rows.hold(states.terms(state, solver.eps), solver.eps, base.ROUGHLY)
    failure = jnp.where(is_gross, np.int32(Status.LINE_SEARCH_FAILED), np.int32(Status.STALLED))
    has_best = state.best.point.fun < jnp.inf
    is_infeasible = restoring & is_minimum & is_off & ~has_best
    failure = jnp.where(is_infeasible, np.int32(Status.INFEASIBLE), failure)
    # Near the best point, values may differ by noise alone.
    is_apart = reach(real.x - state.best.point.x, states.span(state)) > solver.eps**search.SHORT
    is_higher = is_apart & state.best.is_below(real.fun, solver.eps)
    is_worse = is_minimum & jnp.where(restoring, has_best, is_higher)
    returns = is_worse & ~is_restored & (state.tally.nrestart < RESTARTS)
    state = base.end(
        state,
        (~restoring & now.is_feasible & (point.fun < state.floor), Status.UNBOUNDED),
        (now.meets_gtol & (now.is_feasible | is_candidate), Status.CONVERGED),
        (~restoring & now.is_feasible & (point.fun <= limits.ftarget), Status.TARGET_REACHED),
        (~restoring & is_minimum & ~is_worse & (limits.gtol < 0), Status.CONVERGED),
        (~is_restored & ~returns & (is_minimum | (is_stuck & is_spent)), failure),
        (state.tally.nit >= limits.maxiter, Status.MAX_ITERATIONS),
    )
    anew = put(
        base.count(state, nrestart=~is_restored & solver.is_running(state)),
        phase=jnp.where(returns, states.JUMPING, states.RESTARTING),
        x=state.best.point.x,
        restoring=~is_restored & ~returns & (restoring | ~now.is_nearly_feasible),
        check=put(state.check, saddle=jnp.inf),
    )
    checking = check.begin(state, free, now.appreciable)
    realigns = check.is_obstructed(state) & ~state.watch.fresh
    checking = put(checking, phase=jnp.where(realigns, states.RESTARTING, checking.phase))
    state = tree.where(checks, checking, state)
    return tree.where(is_stuck | is_restored | returns, anew, state)
