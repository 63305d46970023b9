"""The common step: judge one trial of the line search, then turn to a new line or try again.

Whatever is rare is left to `review`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.directions.engine import Heading, Move, Preconditioner
from jaxcg.directions.products import complete
from jaxcg.inputs.box import PAST, Box
from jaxcg.inputs.limits import Limits
from jaxcg.linesearch import bracket, secant
from jaxcg.linesearch.interpolate import Sample
from jaxcg.results.status import Status
from jaxcg.solvers.minimiser import state as states
from jaxcg.solvers.minimiser import stopping
from jaxcg.solvers.minimiser.state import Line, Plan, Point, State
from jaxcg.tree import Vector

# Noise found by a search fades by this factor an iteration, in case it was a bump in the objective.
FADING = 0.9
# A search from an interpolated origin that needs more trials than this has a bad origin.
INTERPOLATED_TRIALS = 3
# A step that cuts the slope to this fraction serves well, whatever the conditions say of it.
NEARLY_EXACT = 0.1
# Exact steps can lock directions that are not conjugate into a slow cycle. One step in this many
# breaks it: a prime, so that it falls on each phase of the cycle in turn.
CYCLE = 31
# Past a bound, a step is long enough when its slope has risen to this fraction.
CORNER_CURVATURE = 0.9
# While each step promises this fraction of the value, curvature changes too fast to be measured.
PLUNGE = 0.1


class Reading(NamedTuple):
    """What was measured at a trial. g is its scaled gradient, and p the one at the origin."""

    sample: Sample  # with an infinite value unless all is finite
    gg: Array
    gp: Array
    grad_norm: Array
    reach: Array | None  # the step at which the line meets a bound
    ratio: Array | None  # the step to the line's minimum as a multiple of the trial's,
    trusted: Array | None  # and whether to go by it


def advance(plan: Plan, limits: Limits, state: State, trial: Point) -> State:
    """The state after the trial of its line search."""
    state = state._replace(tally=state.tally._replace(nfev=state.tally.nfev + 1))
    reading = _read(plan, limits.bounds, state, trial)
    accepted = _accepts(plan, limits, state, reading)
    turn, retry = (functools.partial(f, plan, limits) for f in (_turn, _retry))
    state = lax.cond(accepted, turn, retry, state, trial, reading)
    return aim(plan, limits.bounds, spend(limits, state))


def _read(plan: Plan, box: Box | None, state: State, trial: Point) -> Reading:
    search, (start, p) = state.search, origin(plan, state)
    g, d = scaled(plan, state, trial.jac), state.d
    gg, gd, gp = tree.dots(g, g, d if box is None else box.unblocked(trial.x, d), p)
    finite = jnp.isfinite(trial.fun) & jnp.isfinite(gg)
    sample = Sample(search.step, jnp.where(finite, trial.fun, np.inf), gd)
    reach = None if box is None else box.reach(start, scaled(plan, state, d))
    ratio = trusted = None
    if plan.interpolates:
        noise, products = bracket.noise(search, plan.eps), (gg, gp, state.line.pp)
        ratio, trusted = secant.ratio(search.origin, sample, noise, products, plan.eps)
        trusted &= plan.wants_exact_steps
        if reach is not None:
            trusted &= jnp.maximum(ratio, 1) * search.step < reach
    return Reading(sample, gg, gp, gradient_norm(plan, box, trial, gg), reach, ratio, trusted)


def _accepts(plan: Plan, limits: Limits, state: State, reading: Reading) -> Array:
    """Whether the trial meets the conditions, or is no worse and has another reason to stand."""
    search, sample = state.search, reading.sample
    excused = sample.value <= jnp.maximum(limits.ftarget, stopping.floor(state.start.fun))
    excused |= (state.tally.nfev >= limits.maxfev) & (sample.value < search.value)
    if plan.lenient:
        excused |= reading.grad_norm <= (0 if limits.gtol is None else limits.gtol)
    if reading.trusted is not None:
        excused |= reading.trusted
    if reading.reach is not None:  # past a bound the path has corners, and need never be flat
        lower = (sample.value < search.value) | (sample.slope <= 0)
        excused |= (
            (search.step >= reading.reach)
            & lower
            & (sample.slope >= CORNER_CURVATURE * search.slope)
        )
    excused &= sample.value <= search.value + bracket.noise(search, plan.eps)
    meets = bracket.accepts(search, plan.line_search, sample, plan.eps, state.line.aim)
    return excused | (meets & (sample.value < np.inf))


def _retry(plan: Plan, limits: Limits, state: State, trial: Point, reading: Reading) -> State:
    """Choose the next trial on the same line."""
    line, search, tally = state.line, state.search, state.tally
    left = limits.maxfev - tally.nfev
    if plan.interpolates:
        most = INTERPOLATED_TRIALS - search.trials
        left = jnp.where(line.interpolated, jnp.minimum(left, most), left)
    max_noise = plan.eps**0.5 * jnp.maximum(state.start.fun, 1)
    search, failed = bracket.refine(
        search, plan.line_search, reading.sample, plan.eps, trials_left=left, max_noise=max_noise
    )
    if plan.engine.exacting and plan.line_search.refine:
        search = bracket.overshoot(search, (line.aim == 1) & (tally.nit % CYCLE == CYCLE - 1))
    if reading.reach is not None:
        search = bracket.try_corner(
            search, reading.sample.step, reading.reach * (1 + PAST * plan.eps)
        )
    return states.enter(state._replace(search=search), jnp.where(failed, states.FAILED, 0))


def _turn(plan: Plan, limits: Limits, state: State, trial: Point, reading: Reading) -> State:
    """Make the trial the iterate, and start the next line."""
    box, search = limits.bounds, state.search
    x, move = _move(plan, state, trial, reading)
    g, pp = move.g, move.products.gg
    if box is not None:
        step = unscaled(plan, state, tree.subtract(x, origin(plan, state)[0]))
        move = _project(box, x, move, step)
    d, heading, memory = plan.engine.update(state.memory, move, preconditioner(plan, x))
    if box is not None:
        d = box.unblocked(x, d, box.binds(x, g))
        heading = heading._replace(slope=tree.dot(move.g, d))

    products, noise = move.products, bracket.noise(search, plan.eps)
    flatness = reading.grad_norm if limits.gtol is not None else jnp.sqrt(products.gg)
    missed = bracket.has_given_up(search) & (
        abs(reading.sample.slope) > -NEARLY_EXACT * search.slope
    )
    watch = stopping.observe(state.watch, trial.fun, flatness, noise, missed)
    if plan.rescales or limits.gtol is None:
        curvature = products.yy / (products.step * products.dy)
        sound = (curvature > 0) & (curvature < np.inf)
        watch = watch._replace(curvature=jnp.where(sound, curvature, watch.curvature))
    interpolated = state.line.interpolated
    if reading.trusted is not None:
        state, interpolated = state._replace(origin=x, p=g), reading.trusted
    state = state._replace(
        point=trial,
        d=d,
        memory=memory,
        line=Line(pp, heading.dd, heading.aim, interpolated),
        search=bracket.start(products.fun, heading.slope, heading.step, FADING * search.noise),
        watch=watch,
        tally=state.tally._replace(nit=state.tally.nit + 1, grad_norm=reading.grad_norm),
    )
    return _test(plan, limits, state, heading)


def _move(plan: Plan, state: State, trial: Point, reading: Reading) -> tuple[Vector, Move]:
    """Where the next line starts: at the trial, or at this line's interpolated minimum."""
    line, search, (start, p) = state.line, state.search, origin(plan, state)
    x, g, gg, gp = trial.x, scaled(plan, state, trial.jac), reading.gg, reading.gp
    step, fun, gd = reading.sample
    if reading.ratio is not None and reading.trusted is not None:
        r = jnp.where(reading.trusted, reading.ratio, 1)
        x = tree.add(x, r - 1, tree.subtract(x, start))
        g = tree.add(g, r - 1, tree.subtract(g, p))
        gg, gp = secant.squared_norm(r, gg, gp, line.pp), r * gp + (1 - r) * line.pp
        step, fun, gd = r * step, fun + (r - 1) * step * gd / 2, jnp.where(reading.trusted, 0, gd)
    products = complete(
        gg=gg, gp=gp, gd=gd, pp=line.pp, pd=search.slope, dd=line.dd,
        step=step, fun=fun, previous_fun=search.value,
    )  # fmt: skip
    return x, Move(g, p, state.d, products, projected=False)


def _test(plan: Plan, limits: Limits, state: State, heading: Heading) -> State:
    """The status and the phase at a new iterate."""
    point, tally, start = state.point, state.tally, state.start
    halts = stopping.out_of_patience(limits, state.watch, tally.nit)
    decrement = -heading.slope * heading.step
    if limits.gtol is not None:
        converged = tally.grad_norm <= limits.gtol
    else:
        x = unscaled(plan, state, point.x)
        size = state.watch.curvature * tree.dot(x, x)
        halts |= ~(
            decrement > stopping.Precision(point.fun, start.fun, size, plan.eps).worth_a_step
        )
        value = abs(point.fun) + abs(decrement)
        halts |= stopping.has_vanished(value, start.fun, point.x, start.extent, plan.eps)
        converged = jnp.asarray(False)
    phase: Any = states.SEARCHING
    if plan.rescales:
        due = (tally.nit >= state.due) & (decrement < PLUNGE * abs(point.fun))
        phase = jnp.where(due, states.DUE, phase)
    phase = jnp.where(halts, states.HALTED, jnp.where(heading.slope < 0, phase, states.FAILED))
    state = states.end(
        states.enter(state, phase),
        (point.fun < stopping.floor(start.fun), Status.UNBOUNDED),
        (converged, Status.CONVERGED),
        (point.fun <= limits.ftarget, Status.TARGET_REACHED),
        (tally.nit >= limits.maxiter, Status.MAX_ITERATIONS),
    )
    if plan.engine.stores:
        return state
    tally, goes_on = state.tally, states.is_running(state)
    tally = tally._replace(
        nrestart=tally.nrestart + (goes_on & heading.restarted).astype(jnp.int32),
        nfallback=tally.nfallback + (goes_on & heading.fell_back).astype(jnp.int32),
    )
    return state._replace(tally=tally)


def _project(box: Box, x: Vector, move: Move, step: Vector) -> Move:
    """`move` as the bounds bent it, and as if the variables that stood still were not there."""
    old = move.products
    d = jax.tree.map(jnp.where, box.is_on(x), tree.scale(1 / old.step, step), move.d)
    y = jax.tree.map(lambda g, p, d: jnp.where(d == 0, 0, g - p), move.g, move.p, d)
    g = box.reduced(x, move.g)
    p = tree.subtract(g, y)
    (gg, gp, gd), (pp, pd) = tree.dots(g, g, p, d), tree.dots(p, p, d)
    products = complete(
        gg=gg, gp=gp, gd=gd, pp=pp, pd=pd, dd=tree.dot(d, d),
        step=old.step, fun=old.fun, previous_fun=old.previous_fun,
    )  # fmt: skip
    return Move(g, p, d, products, projected=True)


def origin(plan: Plan, state: State) -> tuple[Vector, Vector]:
    """x and the scaled gradient where the line starts."""
    if plan.interpolates:
        return state.origin, state.p
    return state.point.x, scaled(plan, state, state.point.jac)


def aim(plan: Plan, box: Box | None, state: State) -> State:
    """`state`, with the point of its search's next trial."""
    x = tree.add(origin(plan, state)[0], state.search.step, scaled(plan, state, state.d))
    return state._replace(x=x if box is None else box.clip(x))


def scaled(plan: Plan, state: State, u: Vector) -> Vector:
    """A gradient as the engine sees it, or the engine's step as a change of x."""
    return tree.multiply(state.scale, u) if plan.rescales else u


def unscaled(plan: Plan, state: State, u: Vector) -> Vector:
    """The inverse of `scaled`."""
    return jax.tree.map(jnp.divide, u, state.scale) if plan.rescales else u


def preconditioner(plan: Plan, x: Vector) -> Preconditioner:
    """The user's preconditioner at `x`, if there is one."""
    return plan.precondition and functools.partial(plan.precondition, x)


def gradient_norm(plan: Plan, box: Box | None, point: Point, gg: Array | None = None) -> Array:
    """The norm that `gtol` limits. `gg` is the squared norm of the engine's gradient, if known."""
    g = point.jac if box is None else box.projected(point.x, point.jac)
    if plan.max_norm:
        return tree.max_norm(g)
    return jnp.sqrt(tree.dot(g, g) if gg is None or plan.rescales or box is not None else gg)


def spend(limits: Limits, state: State) -> State:
    """`state`, ended if it has made all the evaluations that it may."""
    spent = states.is_running(state) & (state.tally.nfev >= limits.maxfev)
    return states.end(state, (spent, Status.MAX_EVALUATIONS))
