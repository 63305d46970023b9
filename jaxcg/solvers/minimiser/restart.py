"""The lines that no step leads to: the first one, and those after a failed search or a check."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.inputs.limits import Limits
from jaxcg.linesearch import bracket, first_step
from jaxcg.results.status import RUNNING, Status
from jaxcg.solvers import edge
from jaxcg.solvers.minimiser import state as states
from jaxcg.solvers.minimiser import step, stopping
from jaxcg.solvers.minimiser.check import scaling
from jaxcg.solvers.minimiser.state import Line, Plan, Point, Start, State
from jaxcg.tree import Vector

# The scale is looked at after this many iterations.
FIRST_LOOK = 50


def start(plan: Plan, limits: Limits, state: State, trial: Point) -> State:
    """The state after the evaluation at x0."""
    box, resumes, before = limits.bounds, state.restarted < 0, state.scale
    state = state._replace(point=trial)
    x, g = trial.x, _free_gradient(limits, state)
    # The derivative in a redundant variable is rounding, and comes and goes.
    least = bracket.ROUNDING * plan.eps * abs(trial.fun)
    zeros, felt, broken, extent, steepest = tree.summarise(
        [
            jax.tree.map(lambda a: a == 0, x),
            jax.tree.map(lambda g, x: (g != 0) & ((x == 0) | (abs(g * x) > least)), g, x),
            jax.tree.map(lambda a: ~jnp.isfinite(a), trial.jac),
        ],
        [jax.tree.map(abs, x), jax.tree.map(abs, g)],
    )
    finite = jnp.isfinite(trial.fun) & (broken == 0)
    phase: Any = states.RESTARTING
    if plan.rescales:
        # The size of x that matters is that of the variables which the first step will move.
        u = tree.scale(1 / steepest, g)
        uu, ux = tree.summarise([tree.multiply(u, u), jax.tree.map(lambda u, x: abs(u * x), u, x)])
        length = steepest * jnp.sqrt(uu)
        distance = first_step.opening(trial.fun, length, ux / jnp.sqrt(uu))
        # In this scale that step is 1, and no inner product is far from the value in size.
        unit = jnp.where(length > 0, jnp.sqrt(distance) / jnp.sqrt(length), 1)
        state = state._replace(
            scale=jax.tree.map(lambda s: jnp.where(resumes, s, unit), state.scale)
        )
        # A start shows the units that its author had in mind, unless it holds zeros. Far from a
        # minimum it is a better guide than the gradient, which two colliding atoms make uneven.
        phase = jnp.where(
            ~resumes & scaling.is_uneven(tree.where(zeros > tree.size(x) - plan.size, g, x)),
            states.DUE,
            phase,
        )
    else:
        finite &= jnp.isfinite(tree.dot(g, g))
    if limits.gtol is None:  # it may be a maximum, a saddle or a plateau
        phase = jnp.where(steepest == 0, states.HALTED, phase)

    grad_norm = step.gradient_norm(plan, box, trial)
    state = state._replace(
        watch=stopping.fresh_watch(trial.fun),
        tally=state.tally._replace(grad_norm=grad_norm),
        start=Start(abs(trial.fun), extent, steepest, felt),
        due=jnp.int32(FIRST_LOOK),
    )
    first: list[tuple[Array, Array | Status]] = []
    if box is not None:
        inside = edge.step_inside(box, x, trial.jac, plan.eps)
        (moved,) = tree.summarise([jax.tree.map(jnp.not_equal, inside, x)])
        enters = jnp.isfinite(trial.fun) & (moved > 0) & (state.tally.nfev < limits.maxfev)
        state = state._replace(
            point=trial._replace(x=tree.where(enters, inside, x)),
            scale=tree.where(enters, before, state.scale),
        )
        phase = jnp.where(enters, states.STARTING, phase)
        first = [(~box.is_valid(), Status.INVALID_BOUNDS), (enters, jnp.int32(RUNNING))]
    return states.end(
        states.enter(state, phase),
        *first,
        (~finite, Status.NON_FINITE_START),
        *([] if limits.gtol is None else [(grad_norm <= limits.gtol, Status.CONVERGED)]),
        (trial.fun <= limits.ftarget, Status.TARGET_REACHED),
        (limits.maxiter <= 0, Status.MAX_ITERATIONS),
    )


def retry(plan: Plan, limits: Limits, state: State) -> tuple[State, Array]:
    """After a search that FAILED, try again with less trust in the past, or else halt.

    Also returns the status to blame, should the solve end here without success.
    """
    tally, fun, failed = state.tally, state.point.fun, state.phase == states.FAILED
    is_fresh, decrement = tally.nit == state.restarted, state.line.pp / state.watch.curvature
    retries = failed & ~is_fresh
    if limits.gtol is None:  # at the level of rounding, the check does better than another search
        retries &= state.line.interpolated | (decrement > plan.eps * abs(fun))
    else:
        idle = state.watch.idle + stopping.MISS * failed.astype(jnp.int32)
        state = state._replace(watch=state.watch._replace(idle=idle))
        retries &= ~stopping.out_of_patience(limits, state.watch, tally.nit)

    # If the slope never turned upward, as it does at a minimum, the values contradict the gradient,
    # unless the decrease that it promised is mere rounding.
    wrong = failed & is_fresh & ~bracket.has_turned(state.search)
    wrong &= decrement > plan.eps**0.5 * jnp.maximum(abs(fun), plan.eps * state.start.fun)
    wrong &= decrement > state.search.noise
    blame = jnp.where(wrong, jnp.int32(Status.LINE_SEARCH_FAILED), int(Status.STALLED))

    # The memory is spared if an interpolated origin may be to blame.
    forgets = retries & ~state.line.interpolated
    state = state._replace(
        phase=jnp.where(retries, states.RESTARTING, jnp.where(failed, states.HALTED, state.phase)),
        restarted=jnp.where(forgets, tally.nit, jnp.where(retries, -1, state.restarted)),
        tally=tally._replace(nfallback=tally.nfallback + forgets.astype(jnp.int32)),
    )
    return state, blame


def launch(plan: Plan, limits: Limits, state: State, move: Vector, decrease: Array) -> State:
    """Start a line at the iterate: if CORRECTING, along a `move` that promises this `decrease`."""
    point, box, forgets = state.point, limits.bounds, state.restarted >= 0
    p, g = (step.scaled(plan, state, u) for u in (point.jac, _free_gradient(limits, state)))
    d, memory = plan.engine.restart(state.memory, g, forgets, step.preconditioner(plan, point.x))
    one = jnp.ones_like(point.fun)
    if plan.rescales:
        first = 1 / state.watch.curvature
    elif plan.precondition is None:
        length = jnp.sqrt(tree.dot(g, g))
        first = first_step.opening(point.fun, length, tree.norm(point.x)) / length
    else:
        first = first_step.preconditioned_opening(tree.norm(d), tree.norm(point.x))
    if plan.engine.stores:
        first = jnp.where(forgets, first, one)
    aim, corrects = jnp.where(forgets, step.NEARLY_EXACT, one), state.phase == states.CORRECTING
    if limits.gtol is None:
        d, first, aim = tree.where(corrects, (move, one, one), (d, first, aim))
    if box is not None:
        held = jax.tree.map(lambda binds: binds & ~corrects, box.binds(point.x, point.jac))
        d = box.unblocked(point.x, d, held)
    slope, dd = tree.dots(d, g, d)
    if limits.gtol is None:  # a plateau has no slope of its own
        slope = jnp.where(corrects, jnp.minimum(slope, -decrease), slope)
    if plan.precondition is not None:  # a rule measures d in the preconditioner's metric
        dd = -slope
    state = state._replace(
        d=d,
        memory=memory,
        line=Line(tree.dot(p, p), dd, aim, jnp.asarray(False)),
        search=bracket.start(point.fun, slope, first, step.FADING * state.search.noise),
    )
    if plan.interpolates:
        state = state._replace(origin=point.x, p=p)
    return states.enter(state, states.SEARCHING)


def _free_gradient(limits: Limits, state: State) -> Vector:
    point, box = state.point, limits.bounds
    return point.jac if box is None else box.reduced(point.x, point.jac)
