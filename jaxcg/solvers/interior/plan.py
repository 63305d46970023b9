"""What happens between readings: the barrier parameter, the changes of mode, and the verdict."""

import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.results.status import Status
from jaxcg.solvers.constrained import base
from jaxcg.solvers.constrained.base import Reading, put
from jaxcg.solvers.constrained.units import inside
from jaxcg.solvers.interior import newton, search, units
from jaxcg.solvers.interior import state as states
from jaxcg.solvers.interior.newton import Solved
from jaxcg.solvers.interior.state import Iterate, Restoration, Setup, State, Step, signed
from jaxcg.solvers.minimiser import stopping
from jaxcg.solvers.verdict import scan

# The first mu, in the objective's unit: of a cold start, a warm one and a restoration.
COLD, WARM, RESTORED = 0.1, 1e-4, 1e-2
# The start keeps this share of a size from its bounds, if it is cold and if it is warm.
PUSH, WARM_PUSH = 0.05, 1e-3
# An estimate of the multipliers is dropped if a row's unit is then worth so many of the objective.
WILD = 1e3
# If the bounds cut a step below this length, mu grows by a factor, up to so many units.
JAMMED, GROW, MOST = 0.1, 2, 10
# A barrier problem is solved within this many mu. Then mu falls by a factor or to a power.
SOLVED, FACTOR, POWER = 3, 0.2, 1.5
# At the least mu, the gaps leave this many times less to gain than is appreciable.
SPARE = 10
# The filter is emptied when a row's unit has grown by this factor.
OUTGROWN = 1e3
# A search fails below this length, and so do PATIENCE steps in a row that are shorter than SHORT.
SHORTEST, SHORT, PATIENCE = 1e-7, 0.02, 5
# A restoration ends at this share of the violation.
RESTORES = 0.1
# Up to this share of the squares' curvature, a negative one is put down to their multipliers.
LAG = 1e-4
# A saddle is left by a step of this share of a size, at most so many times.
ESCAPE, ESCAPES = 0.1, 8
# A bound holds w if a step with mu = 0 leaves less than this share of the gap. A bound that only
# touches leaves a half. The landing takes at most so many steps.
HOLDS, LANDING_STEPS = 1 / 3, 8
# A multiplier of the wrong sign, or of a bound that does not hold, counts from eps to this power of
# the largest.
PULLS = 0.5


def start(setup: Setup, state: State, point: Reading, hessian: Array) -> State:
    """Take the start. If it is not finite, try one beside it."""
    x, moves = inside(setup, point, jnp.full_like(point.x, jnp.inf)[None], state.tally.nfev)
    keeps = ~point.is_finite & (state.tally.nfev > 1)
    state = put(state, point=tree.where(keeps, state.point, point), hessian=hessian)
    beside = put(state, trial=state.trial._replace(w=tree.pad(x, len(state.now.w))))
    return tree.where(moves, beside, _enter(setup, state))


def _enter(setup: Setup, state: State) -> State:
    """Ask for a point strictly inside the bounds, with its multipliers."""
    point, (lower, upper) = state.point, setup.ends
    measured = units.first(setup, point, state.hessian)
    w = jnp.clip(jnp.concatenate([point.x, point.rows.values]), lower, upper)
    y = jnp.zeros_like(state.now.y) if setup.warm is None else setup.warm
    y, is_held = jnp.where(jnp.isfinite(y), y, 0), lower == upper
    is_warm = jnp.any(y != 0)
    mu = jnp.where(is_warm, WARM, COLD) * measured.objective
    has = jnp.isfinite(setup.ends) & ~is_held[None]
    force = jnp.where(is_warm, jnp.maximum(signed(setup.gradient(point, y)), 0), 0)
    margin = jnp.where(is_warm, WARM_PUSH, PUSH) * jnp.minimum(measured.w, upper - lower)
    margin = jnp.minimum(margin[None], mu / force)
    gaps = jnp.where(has, jnp.stack([w - lower, upper - w]), jnp.inf)
    push = jnp.maximum(margin - gaps, 0)
    step = Step(push[0] - push[1], jnp.zeros_like(gaps), jnp.zeros_like(y))
    z = mu / jnp.maximum(gaps, margin)
    now = Iterate(w, gaps, z, y, is_held)
    state = put(state, now=now, units=measured, mu=mu, floor=stopping.floor(abs(point.fun)))
    state = put(state, filter=search.emptied(setup, state), is_blind=~is_warm)
    return base.end(_try(setup, _note(setup, state), step, True), *setup.faults(point))


def arrive(setup: Setup, state: State) -> State:
    """At a new iterate: measure it, and choose the barrier problem of the next step."""
    point, old, n = state.point, state.units, setup.n
    is_barrier = state.mode <= states.BARRIER
    is_first = state.mode == states.STARTING
    has_moved = ~is_first & (state.search.length > 0)
    length = jnp.where(has_moved, state.search.length, 0)
    measured = tree.where(is_barrier, units.measure(setup, old, point, state.hessian, length), old)
    state = put(state, units=measured, mode=jnp.maximum(state.mode, states.BARRIER))
    state = base.count(_note(setup, state), nit=has_moved)

    # The first step shows how far the objective moves, which its unit could only guess.
    ratio = jnp.where(has_moved & (state.tally.nit == 1), measured.objective / old.objective, 1)
    state = put(state, mu=ratio * state.mu, now=state.now._replace(z=ratio * state.now.z))
    mu = jnp.where(state.is_blind, state.mu, _next_mu(setup, state))
    is_stale = jnp.any(measured.w[n:] > OUTGROWN * state.filter.units[n:]) | (ratio != 1)
    # Far out, rounding meets any row. So a value that plunges must wait for a whole restoration.
    runs_off = (RESTORES * measured.objective > old.objective) & (point.fun < -n * old.objective)
    runs_off &= (state.tally.nit > 1) & (state.best.point.fun == jnp.inf)
    short = jnp.where(has_moved & (state.search.length < SHORT), state.short + 1, 0)
    empties = is_barrier & (is_first | is_stale | (mu != state.mu))
    state = put(
        state,
        mu=mu,
        idle=jnp.where(mu != state.mu, 0, state.idle),
        short=jnp.where(runs_off, PATIENCE + 1, short),
        filter=tree.where(empties, search.emptied(setup, state), state.filter),
        search=put(state.search, residual=setup.residual(point, state.now)),
        solve=jnp.where(state.is_blind, states.ESTIMATE, states.NEWTON),
    )
    is_feasible = setup.is_feasible(state)
    state = base.end(
        state,
        (is_feasible & (point.fun <= setup.limits.ftarget), Status.TARGET_REACHED),
        (is_feasible & (point.fun <= state.floor), Status.UNBOUNDED),
    )
    violation = search.violation(setup, state, point, state.now)
    value = point.fun + state.restoration.mu * setup.barrier(state, state.now)
    is_restored = violation <= RESTORES * state.restoration.violation
    is_restored = (is_restored & search.admits(state.filter, violation, value)) | is_feasible
    resumed = _switch(setup, state, states.BARRIER, state.restoration.mu, 0 * state.now.y, True)
    return tree.where((state.mode == states.RESTORING) & is_restored, resumed, state)


def _note(setup: Setup, state: State) -> State:
    """With the norm of the gradient, and the point as the best if it is."""
    found = setup.result(state)
    is_best = setup.is_feasible(state) & (state.point.fun < state.best.point.fun)
    best = tree.where(is_best & (state.mode != states.LANDING), found, state.best)
    return put(state, best=best, tally=found.tally)


def _next_mu(setup: Setup, state: State) -> Array:
    """A smaller mu if its barrier problem is solved, down to where the gaps no longer matter."""
    now, size, unit, n = state.now, state.units.w, state.units.objective, setup.n
    dual = setup.gradient(state.point, now.y, states.weight(state)) - now.z[0] + now.z[1]
    softness = jnp.where(state.mode == states.RESTORING, state.restoration.units, 0)
    primal = setup.residual(state.point, now) + softness * (softness * now.y)
    has = jnp.isfinite(now.gaps)
    errors = (
        jnp.mean(jnp.where(now.is_held, 0, abs(dual) * size)),
        unit * tree.max_norm(jnp.maximum(abs(primal) - setup.noise(state.point), 0) / size[n:]),
        tree.max_norm(jnp.where(has, now.products - state.mu, 0)),
    )
    is_solved = (jnp.max(jnp.stack(errors)) <= SOLVED * state.mu) | (state.idle > 0)
    count = jnp.maximum(jnp.sum(has, dtype=unit.dtype), 1)
    is_gentle = (state.search.length > 0) & (SPARE * abs(state.search.slope) <= count * state.mu)
    is_solved |= (state.mode == states.RESTORING) & is_gentle
    lower = state.mu * jnp.minimum(FACTOR, (state.mu / unit) ** (POWER - 1))
    least = setup.tolerance(state) / (SPARE * count)
    lower = jnp.maximum(lower, least)
    is_jammed = (
        (state.search.length < JAMMED) & (state.search.trials == 0) & (state.search.length > 0)
    )
    is_jammed &= (state.mode == states.BARRIER) & (GROW * state.mu < MOST * unit)
    mu = jnp.where(is_jammed, GROW * state.mu, state.mu)
    return jnp.where(is_solved & (2 * lower < state.mu), lower, mu)


def advance(setup: Setup, state: State) -> State:
    """Solve the KKT system, and give the verdict or choose the next trial."""
    solved = newton.solve(setup, state)
    step, now, point, n = solved.step, state.now, state.point, setup.n
    kind, is_restoring = state.solve, state.mode == states.RESTORING
    is_tame = tree.max_norm(step.y * state.units.w[n:]) <= WILD * n * state.units.objective
    estimated = _switch(
        setup, state, states.BARRIER, state.mu, jnp.where(is_tame, step.y, 0), False
    )
    state = put(state, shift=solved.shift, solve=states.NONE)

    # With multipliers that keep their signs, the gaps and the decrement bound what is left to gain.
    tolerance, is_feasible = setup.tolerance(state), setup.is_feasible(state)
    is_closed = jnp.all(abs(setup.residual(point, now)) <= setup.allowed(state)) & is_feasible
    slope = search.slope(setup, state, step)
    is_stationary = jnp.where(is_restoring, abs(slope), solved.decrement) <= tolerance
    is_stationary &= is_closed | is_restoring
    is_stationary &= (jnp.sum(now.products) <= tolerance) & jnp.all(now.z + step.z >= -now.z / 2)
    is_stationary &= kind == states.NEWTON
    # The squares' Hessian lags by a step, and its scale is that of the residuals.
    weighted = tree.max_norm(now.y * state.units.w[n:]) / state.units.objective
    flat = jnp.maximum(newton.flat(setup), jnp.where(is_restoring, LAG * weighted, 0))
    is_convex = solved.shift <= flat
    is_minimum = is_stationary & is_convex
    is_saddle = is_stationary & ~is_convex
    gradient = setup.gradient(point, now.y)
    norm = (tree.max_norm if setup.max_norm else tree.norm)(
        jnp.clip(gradient, now.w - setup.ends[1], now.w - setup.ends[0])
    )
    has_gtol = setup.limits.gtol >= 0
    is_met = is_closed & (norm <= setup.limits.gtol) & (kind == states.NEWTON)
    lands = (state.mode == states.BARRIER) & (
        is_met | (is_minimum & (~has_gtol | (state.idle > 1)))
    )

    downhill = jnp.where(slope > 0, -ESCAPE, ESCAPE)
    away = downhill / base.reach(step.w[:n], state.units.w[:n]) * step.w
    is_escape = kind == states.ESCAPE
    step = tree.where(is_escape, Step(away, 0 * now.z, 0 * now.y), step)
    tried = _try(setup, state, step, is_escape)
    tried = put(
        tried,
        search=tree.where(kind == states.CORRECTION, state.search, tried.search),
        filter=tree.where(is_escape, search.emptied(setup, state), state.filter),
        solve=jnp.where(is_saddle, states.ESCAPE, states.NONE),
        rounds=state.rounds + is_saddle,
    )
    is_stuck = ~solved.is_found | (state.idle > PATIENCE) | (is_saddle & (state.rounds >= ESCAPES))
    tried = base.end(
        tried,
        (is_restoring & is_minimum & _is_violated(setup, state), Status.INFEASIBLE),
        (is_restoring & is_minimum, Status.STALLED),
        (is_stuck & (is_restoring | is_feasible), Status.STALLED),
        (state.tally.nit >= setup.limits.maxiter, Status.MAX_ITERATIONS),
    )
    tried = put(tried, short=jnp.where(is_stuck, PATIENCE, state.short))
    tried = tree.where(kind == states.ESTIMATE, estimated, tried)
    tried = tree.where(state.mode == states.LANDING, _land(setup, state, solved, is_closed), tried)
    return tree.where(lands, _conclude(setup, state), tried)


def _is_violated(setup: Setup, state: State) -> Array:
    """Beyond rounding, and in rows that x moves: else its sizes may be too small to tell."""
    motion, excess = setup.motion(state.point, state.units.w), abs(state.point.rows.excess)
    is_unfelt = scan.is_unresolved(motion / excess, setup.eps)
    return ~setup.is_feasible(state, base.ROUGHLY) & ~is_unfelt.any()


def _margin(setup: Setup, state: State) -> Array:
    """By how much a value must be lower to count, given what the rows' excess has bought."""
    excess = abs(state.point.rows.excess) + abs(state.best.point.rows.excess)
    return 2 * setup.tolerance(state) + tree.dot(abs(state.now.y), excess)


def _conclude(setup: Setup, state: State) -> State:
    """At a minimum: begin the landing, unless a feasible point that was seen is lower."""
    is_beaten = state.best.point.fun < state.point.fun - _margin(setup, state)
    landing = put(
        state, mode=states.LANDING, solve=states.NEWTON, mu=0, rounds=0, best=setup.result(state)
    )
    return tree.where(is_beaten, base.end(state, (is_beaten, Status.STALLED)), landing)


def _land(setup: Setup, state: State, solved: Solved, is_closed: Array) -> State:
    """A full step with mu = 0. It holds w at each bound that it all but meets, until that pulls."""
    now, step, size, ends = state.now, solved.step, state.units.w, setup.ends
    gaps = now.gaps + signed(step.w)
    meets = gaps < HOLDS * now.gaps
    force = signed(setup.gradient(state.point, now.y) * size / state.units.objective)
    pulls = (now.is_held & (ends[0] < ends[1]))[None] & (now.w[None] == ends)
    negligible = setup.eps**PULLS * jnp.maximum(tree.max_norm(jnp.where(pulls, force, 0)), 1)
    pulls &= force < -negligible
    is_unsettled = jnp.any(pulls | (now.z * size[None] / state.units.objective > negligible))
    is_held = (now.is_held | jnp.any(meets, 0)) & ~jnp.any(pulls, 0)
    freed = jnp.maximum(abs(now.w[None] - ends), (setup.eps * size)[None])
    gaps = jnp.where(is_held[None], jnp.inf, jnp.where(now.is_held[None], freed, gaps))
    w = jnp.where(meets[0], ends[0], jnp.where(meets[1], ends[1], now.w + step.w))
    z = jnp.where(is_held[None], 0, jnp.maximum(now.z + step.z, 0))

    is_good = is_closed & (state.point.fun <= state.best.point.fun + _margin(setup, state))
    is_good &= (solved.decrement <= setup.tolerance(state)) & (state.rounds > 0)
    is_last = (state.rounds >= LANDING_STEPS) | (state.tally.nit >= setup.limits.maxiter)
    is_last |= ~solved.is_found | (is_good & ~jnp.any(meets) & ~is_unsettled)
    found = setup.result(state)
    found = tree.where(is_unsettled, state.best._replace(point=found.point), found)
    state = put(
        state,
        best=tree.where(is_good, found, state.best),
        trial=Iterate(*search.placed(setup, w, gaps), z, now.y + step.y, is_held),
        search=put(state.search, length=1, is_forced=True),
        rounds=state.rounds + 1,
    )
    return base.end(state, (is_last, Status.CONVERGED))


def _try(setup: Setup, state: State, step: Step, is_forced: Array | bool) -> State:
    """Begin a search, at the longest step that stays inside the bounds."""
    length = search.longest(state, state.now.gaps, signed(step.w))
    slope = search.slope(setup, state, step)
    begun = put(state.search, step=step, length=length, slope=slope, is_forced=is_forced, trials=0)
    return put(state, search=begun, trial=search.along(setup, state, step, length))


def _switch(setup: Setup, state: State, mode: int, mu: Array, y: Array, is_blind: bool) -> State:
    """Read the present point again, for the Hessian of another problem."""
    trial = state.now._replace(y=y, z=mu / state.now.gaps)
    again = put(state.search, length=0, is_forced=True)
    return put(
        state, mode=mode, mu=mu, trial=trial, search=again, solve=states.NONE, is_blind=is_blind,
        idle=0, short=0,
    )  # fmt: skip


def rescue(setup: Setup, state: State) -> State:
    """If the search has failed, restore feasibility. With none to restore, take an idle step."""
    point, now, unit = state.point, state.now, state.units.objective
    has_failed = (state.search.length < SHORTEST) & (state.search.length > 0)
    has_failed |= (state.short >= PATIENCE) & ~setup.is_feasible(state)
    has_failed &= (state.mode != states.LANDING) & (state.solve == states.NONE)
    violation = search.violation(setup, state, point, now)
    relative = setup.residual(point, now) / state.units.w[setup.n :]
    # In these units the squares begin as large as the objective's unit would have them.
    scale = state.units.w[setup.n :] * (tree.norm(relative) / jnp.sqrt(2 * setup.n * unit))
    value = point.fun + state.mu * setup.barrier(state, now)
    pairs = search.with_pair(state.filter, violation, value)
    begun = jnp.where(state.short > PATIENCE, 0, violation)  # from 0, only feasibility ends it
    restoring = put(state, filter=pairs, restoration=Restoration(begun, state.mu, scale))
    y = -setup.residual(point, now) / scale / scale
    restoring = _switch(setup, restoring, states.RESTORING, RESTORED * unit, y, False)
    restores = has_failed & (state.mode == states.BARRIER) & ~setup.is_feasible(state)
    idle = put(state, search=put(state.search, is_forced=state.search.is_forced | has_failed))
    idle = base.end(idle, ((state.search.length < SHORTEST**2) & has_failed, Status.STALLED))
    return tree.where(restores, base.count(restoring, nrestart=1), idle)
