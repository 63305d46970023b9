"""The iteration: `propose` a point, evaluate it, `judge` it, and `advance`.

`advance` changes nothing while a search is under way. A driver may therefore call it after every
evaluation, which keeps the members of a batch in step, or only when a search is over.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.core import stopping
from jaxcg.core.objective import Point
from jaxcg.core.state import Line, Plan, State, Tally, origin
from jaxcg.core.status import RUNNING, Status
from jaxcg.core.stopping import Limits, Watch
from jaxcg.directions.engine import Move
from jaxcg.directions.products import Products, complete
from jaxcg.linesearch import bracket, first_step, leap
from jaxcg.linesearch.interpolate import Sample
from jaxcg.tree import Vector

# Rounding in a value, in units of eps |value|: enough for a long sum.
ROUNDING = 32
# Noise found by a search fades by this factor an iteration, in case it was a bump in the objective.
FADING = 0.9
# A search from an interpolated origin that needs more trials than this has a bad origin.
LEAPT_TRIALS = 3


class Reading(NamedTuple):
    """What `judge` measured at a trial."""

    gg: Array
    gd: Array
    gp: Array
    grad_norm: Array
    leaps: Array  # whether the next search may start from the interpolated minimum
    ratio: Array  # the step to that minimum, as a multiple of the trial's


def propose(state: State) -> Vector:
    """Where to evaluate the objective next."""
    along = tree.add(origin(state)[0], state.search.step, state.d)
    return tree.where(state.line.fresh, state.point.x, along)


def judge(plan: Plan, limits: Limits, state: State, trial: Point) -> tuple[State, Reading]:
    """Give a trial to the line search. Only scalars of the state change."""
    line, search, watch, tally = state.line, state.search, state.watch, state.tally
    g = trial.jac
    gg, gd, gp = tree.dot(g, g), tree.dot(g, state.d), tree.dot(g, origin(state)[1])
    grad_norm = tree.max_norm(g) if plan.max_norm else jnp.sqrt(gg)
    finite = jnp.isfinite(trial.fun) & jnp.isfinite(gg)
    nfev = tally.nfev + 1

    opening = line.steepest & (search.trials == 0) & ~line.fresh
    watch = watch._replace(
        fun_scale=jnp.where(nfev == 1, jnp.abs(trial.fun), watch.fun_scale),
        grad_scale=jnp.where(
            opening & finite, jnp.maximum(grad_norm, tally.grad_norm), watch.grad_scale
        ),
    )

    ratio, leaps = leap.ratio(search.origin, Sample(search.step, trial.fun, gd), search.noise)
    # The gradient there is a difference, and is worthless if nearly all of it cancels.
    leaps &= _leapt_gg(ratio, gg, gp, line.pp) > plan.eps**0.5 * jnp.maximum(gg, line.pp)
    leaps &= plan.leaps & finite & ~line.fresh

    ends = (trial.fun <= limits.ftarget) | stopping.is_unbounded(watch, trial.fun)
    ends |= grad_norm <= (0 if limits.gtol is None else limits.gtol)
    left = limits.maxfev - nfev
    search = bracket.update(
        search,
        plan.line_search,
        jnp.where(finite, trial.fun, jnp.inf),
        gd,
        aim=plan.engine.aim,
        good_enough=ends | leaps,
        trials_left=jnp.where(line.leapt, jnp.minimum(left, LEAPT_TRIALS - search.trials), left),
        max_noise=plan.eps**0.5 * jnp.maximum(watch.fun_scale, 1),
    )
    search = search._replace(phase=jnp.where(line.fresh, bracket.ACCEPTED, search.phase))
    state = state._replace(search=search, watch=watch, tally=tally._replace(nfev=nfev))
    return state, Reading(gg, gd, gp, grad_norm, leaps, ratio)


def advance(plan: Plan, limits: Limits, state: State, trial: Point, reading: Reading) -> State:
    """If the search is over: take its point, test for a stop, and start the next search."""
    line, search = state.line, state.search
    arrived = (search.phase == bracket.ACCEPTED) | (search.phase == bracket.SETTLED)
    moved, failed = arrived & ~line.fresh, search.phase == bracket.FAILED
    leaps = moved & reading.leaps
    point = tree.where(arrived, trial, state.point)
    tally, watch = _account(plan, limits, state, trial, reading, arrived, failed)

    last_x, p = origin(state)
    x, g = point.x, point.jac
    if plan.leaps:
        # A rejected trial may be NaN, so these must be selections, not sums with zero weight.
        beyond = jnp.where(leaps, reading.ratio - 1, 0)
        x = tree.where(leaps, tree.add(trial.x, beyond * search.step, state.d), trial.x)
        g = tree.where(leaps, tree.add(trial.jac, beyond, tree.subtract(trial.jac, p)), trial.jac)
        x, g = tree.where(arrived, (x, g), (last_x, p))

    products = _products(state, trial, reading, leaps)
    move = Move(g, p, state.d, products, moved, forget=line.fresh & line.steepest)
    precondition = plan.precondition and functools.partial(plan.precondition, x)
    heading, memory = plan.engine.update(state.memory, move, precondition)

    step = jnp.where(
        heading.steepest, _opening(plan, state, products, heading.d, heading.slope), heading.step
    )
    found = jnp.where(
        search.noise > _noise(plan, search.origin.value, line.noise),
        search.noise,
        FADING * line.noise,
    )
    # After a failure, or in place of a direction that is not downhill, start again at the iterate.
    uphill = arrived & ~(heading.slope < 0)
    again = failed | uphill
    line = Line(
        pp=jnp.where(arrived, products.gg, line.pp),
        dd=jnp.where(arrived, heading.dd, line.dd),
        fresh=again,
        steepest=jnp.where(
            again, uphill | ~line.leapt, jnp.where(arrived, heading.steepest, line.steepest)
        ),
        leapt=jnp.where(arrived, leaps, line.leapt),
        noise=jnp.where(arrived | failed, found, line.noise),
    )
    next_search = bracket.start(
        products.fun, heading.slope, step, _noise(plan, products.fun, found)
    )

    goes_on = (tally.status == RUNNING).astype(jnp.int32)
    tally = tally._replace(
        nrestart=tally.nrestart + goes_on * heading.restarted.astype(jnp.int32),
        nfallback=tally.nfallback
        + goes_on * (heading.fell_back | (again & line.steepest)).astype(jnp.int32),
    )
    return state._replace(
        point=point,
        origin=(x, g) if plan.leaps else None,
        d=tree.where(arrived, heading.d, state.d),
        memory=memory,
        line=line,
        search=tree.where(arrived | failed, next_search, search),
        watch=watch,
        tally=tally,
    )


def _noise(plan: Plan, value: Array, found: Array) -> Array:
    return jnp.maximum(ROUNDING * plan.eps * jnp.abs(value), found)


def _leapt_gg(r: Array, gg: Array, gp: Array, pp: Array) -> Array:
    """The squared norm of r g + (1 - r) p."""
    return r * r * gg + (1 - r) * (2 * r * gp + (1 - r) * pp)


def _products(state: State, trial: Point, reading: Reading, leaps: Array) -> Products:
    """The products of the move from the line's origin to where the next line starts."""
    line, start, step, r = state.line, state.search.origin, state.search.step, reading.ratio
    measured = (reading.gg, reading.gp, reading.gd, step, trial.fun)
    interpolated = (
        _leapt_gg(r, reading.gg, reading.gp, line.pp),
        r * reading.gp + (1 - r) * line.pp,
        jnp.zeros_like(r),
        r * step,
        trial.fun + (r - 1) * step * reading.gd / 2,
    )
    gg, gp, gd, step, fun = tree.where(leaps, interpolated, measured)
    return complete(
        gg=gg, gp=gp, gd=gd, pp=line.pp, pd=start.slope, dd=line.dd,
        step=step, fun=fun, previous_fun=start.value,
    )  # fmt: skip


def _opening(plan: Plan, state: State, products: Products, d: Vector, slope: Array) -> Array:
    if plan.precondition is None:
        return first_step.opening(products.fun, slope, jnp.sqrt(products.gg), state.x0_norm)
    # A preconditioner approximates the inverse Hessian, so it brings its own scale.
    least = first_step.opening(
        jnp.zeros_like(slope), slope, jnp.sqrt(tree.dot(d, d)), state.x0_norm
    )
    return jnp.maximum(least, 1)


def _account(
    plan: Plan,
    limits: Limits,
    state: State,
    trial: Point,
    reading: Reading,
    arrived: Array,
    failed: Array,
) -> tuple[Tally, Watch]:
    """Count the iteration, if there was one, and apply the stopping tests."""
    line, search = state.line, state.search
    moved = arrived & ~line.fresh
    tally = state.tally._replace(
        nit=state.tally.nit + moved.astype(jnp.int32),
        grad_norm=jnp.where(arrived, reading.grad_norm, state.tally.grad_norm),
    )
    missed = failed | (search.phase == bracket.SETTLED)
    watch = stopping.observe(
        state.watch, trial.fun, reading.grad_norm, search.noise, arrived, missed
    )
    if limits.gtol is None:
        length = search.step * jnp.sqrt(tree.dot(state.d, state.d))
        x_norm = jnp.sqrt(tree.dot(trial.x, trial.x))
        calm = stopping.is_calm(trial.fun, state.point.fun, length, x_norm, state.x0_norm, plan.eps)
        watch = watch._replace(
            calm=jnp.where(moved, jnp.where(calm, watch.calm + 1, 0), watch.calm)
        )

    stopped = jnp.asarray(False)
    if plan.callback is not None:
        stopped = jax.lax.cond(moved, plan.callback, lambda *_: stopped, trial, tally)

    finite = jnp.isfinite(trial.fun) & jnp.isfinite(reading.gg)
    converged = stopping.meets_gradient_test(limits, watch, reading.grad_norm, plan.eps)
    spent = tally.nfev >= limits.maxfev
    tired = stopping.out_of_patience(watch, tally.nit)
    turned = ~failed | (
        jnp.isfinite(search.high.value + search.high.step) & (search.high.slope >= 0)
    )
    status = stopping.first_of(
        (arrived & ~finite, Status.NON_FINITE_START),
        (moved & stopping.is_unbounded(watch, trial.fun), Status.UNBOUNDED),
        (arrived & converged, Status.CONVERGED),
        (arrived & (trial.fun <= limits.ftarget), Status.TARGET_REACHED),
        (stopped, Status.CALLBACK),
        (arrived & (tally.nit >= limits.maxiter), Status.MAX_ITERATIONS),
        (spent, Status.MAX_EVALUATIONS),
        (
            tired | (failed & line.steepest),
            stopping.dead_end(limits, watch, tally.grad_norm, turned, plan.eps),
        ),
    )
    return tally._replace(status=status), watch
