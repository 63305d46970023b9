"""All that is rare: what happens between a pause of the iteration and its next line.

    STARTING, FAILED -> RESTARTING                  see `restart`
    DUE -> CHECKING -> SEARCHING, RESTARTING        with the old scale, or with a new one
    HALTED -> CHECKING -> CORRECTING, RESTARTING    unless `check.rule` ends the solve

With `gtol` there is no minimum to check, and a rule is not rescaled: those parts are then left out.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.directions import dense
from jaxcg.inputs.limits import Limits
from jaxcg.linesearch import bracket
from jaxcg.results.status import RUNNING, Cause, Status
from jaxcg.solvers.contract import first_of
from jaxcg.solvers.minimiser import restart, step, stopping
from jaxcg.solvers.minimiser import state as states
from jaxcg.solvers.minimiser.check import rule, scaling
from jaxcg.solvers.minimiser.check.site import Site
from jaxcg.solvers.minimiser.check.state import SAMPLING, SCALING, Check
from jaxcg.solvers.minimiser.state import Plan, Point, State
from jaxcg.tree import Vector

# The scale is looked at whenever the count of iterations has grown this much.
LOOK_GROWTH, NEVER = 3, 2**31 - 1


def advance(plan: Plan, limits: Limits, state: State, evaluate: Callable[[Vector], Point]) -> State:
    """The state after a review of it, with at most one evaluation."""

    def probe(state: State) -> State:
        # Without the barrier, XLA would compute x anew in each kernel of the objective.
        state = state._replace(x=lax.optimization_barrier(propose(plan, limits, state)))
        return take(plan, limits, state, evaluate(state.x))

    state = prepare(plan, limits, state)
    state = tree.when(states.is_running(state) & (state.phase < states.DUE), probe, state)
    return conclude(plan, limits, state)


def prepare(plan: Plan, limits: Limits, state: State) -> State:
    """Decide what to do, if the iteration has paused."""
    paused = (state.phase >= states.DUE) & (state.phase <= states.HALTED)
    return tree.when(states.is_running(state) & paused, partial(_decide, plan, limits), state)


def propose(plan: Plan, limits: Limits, state: State) -> Vector:
    """Where a review evaluates next."""
    x = state.point.x
    if _ever_checks(plan, limits):
        x = tree.where(state.phase == states.STARTING, x, rule.ask(*_lend(plan, limits, state)))
    return x if limits.bounds is None else limits.bounds.clip(x)


def take(plan: Plan, limits: Limits, state: State, trial: Point) -> State:
    """The state after the evaluation that `propose` asked for."""
    state = state._replace(tally=state.tally._replace(nfev=state.tally.nfev + 1))
    checks, samples = state.phase == states.CHECKING, state.check.task == SAMPLING
    handlers = [(~checks, restart.start)]
    if plan.rescales:
        handlers.append((checks & samples, _sample))
    if _ever_checks(plan, limits):
        handlers.append((checks & ~samples, _check))
    for is_due, handle in handlers:
        state = tree.when(is_due, partial(handle, plan, limits, trial=trial), state)
    return step.spend(limits, state)


def conclude(plan: Plan, limits: Limits, state: State) -> State:
    """Hand back to the iteration, if the review is over."""

    def launch(state: State) -> State:
        _, check = _lend(plan, limits, state)
        move = check.work[0] if plan.rescales else tree.multiply(check.scale, check.work[0])
        return restart.launch(plan, limits, state, move, check.decrease)

    return step.aim(plan, limits.bounds, tree.when(state.phase >= states.RESTARTING, launch, state))


def undetermined(state: State) -> Vector:
    """For each variable, whether the check that has confirmed a minimum found it free to move."""
    confirmed = state.tally.status == int(Status.CONVERGED)
    return jax.tree.map(lambda mark: confirmed & (mark != 0), state.d)


def diagnose(plan: Plan, limits: Limits, state: State) -> Array:
    """The `Cause` of a failure, as far as the last search and the last check show it."""
    site, _ = _lend(plan, limits, state)
    steep = site.may_be_a_kink
    return first_of(
        (
            (state.search.high.value == jnp.inf) | (steep & state.check.met_edge),
            jnp.int32(Cause.EDGE),
        ),
        (steep, jnp.int32(Cause.KINK)),
        (site.scatter > 0, jnp.int32(Cause.NOISE)),
        (state.check.is_level, jnp.int32(Cause.PLATEAU)),
        otherwise=jnp.int32(Cause.UNKNOWN),
    )


def _ever_checks(plan: Plan, limits: Limits) -> bool:
    return plan.rescales or limits.gtol is None


def _lend(plan: Plan, limits: Limits, state: State) -> tuple[Site, Check]:
    """The check, with the iteration's scale, its matrix, and the storage of its line.

    There is no line while the check runs. So a solve holds no more vectors for having one.
    """
    judges = limits.gtol is None
    site = Site(
        plan,
        limits.bounds,
        judges,
        state.point,
        state.start,
        state.tally.nfev,
        bracket.scatter(state.search),
    )
    # With bounds, the matrix also answers for variables that are held, and is a poor guide.
    helps = judges and isinstance(plan.engine, dense.Dense) and limits.bounds is None
    inverse = state.memory.matrix if helps else None
    work = (state.origin, state.p, state.d)
    return site, state.check._replace(scale=state.scale, work=work, inverse=inverse)


def _store(state: State, check: Check) -> State:
    """The reverse of `_lend`."""
    if check.inverse is not None:
        state = state._replace(memory=state.memory._replace(matrix=check.inverse))
    origin, p, d = check.work
    bare = check._replace(scale=None, work=(), inverse=None)
    return state._replace(scale=check.scale, origin=origin, p=p, d=d, check=bare)


def _decide(plan: Plan, limits: Limits, state: State) -> State:
    """Start another line, a sample of the scale, or a check."""
    state, blame = restart.retry(plan, limits, state)
    halted = state.phase == states.HALTED
    if not _ever_checks(plan, limits):
        return states.end(state, (halted, blame))
    site, check = _lend(plan, limits, state)
    check = check._replace(blame=jnp.where(halted, blame, RUNNING))
    unit = lax.rsqrt(state.watch.curvature)
    scale = state.scale if plan.rescales else jax.tree.map(jnp.ones_like, state.scale)
    scale, length = scaling.first_guess(site, tree.scale(unit, scale))
    # A sample borrows nothing, so that the search can go on.
    measures = halted | ((state.phase == states.DUE) & (check.task == SCALING))
    sample = check._replace(length=length * unit)
    check = tree.where(measures, rule.begin(site, check, scale, length), sample)
    phase = jnp.where(state.phase == states.RESTARTING, state.phase, states.CHECKING)
    return states.enter(_store(state, check), phase)


def _sample(plan: Plan, limits: Limits, state: State, trial: Point) -> State:
    """Measure the scale if one probe finds it uneven. Otherwise the search goes on as it was."""
    nit, uneven = state.tally.nit, scaling.needs_measuring(state.point, state.scale, trial)
    # Units do not change. What is uneven after a second measurement is so by the objective's shape.
    due = jnp.where(uneven & (nit > 0), NEVER, jnp.maximum(LOOK_GROWTH * nit, restart.FIRST_LOOK))
    check = state.check._replace(task=jnp.where(uneven, SCALING, state.check.task))
    goes_on = jnp.where(nit == 0, states.RESTARTING, states.SEARCHING)
    return states.enter(
        state._replace(due=due, check=check), jnp.where(uneven, states.DUE, goes_on)
    )


def _check(plan: Plan, limits: Limits, state: State, trial: Point) -> State:
    """Tell the check its probe. Once it is over, the iteration begins afresh in its scale."""
    check, over, status = rule.tell(*_lend(plan, limits, state), trial)
    state = _store(state, check)._replace(
        watch=stopping.fresh_watch(state.point.fun),
        restarted=state.tally.nit,
        tally=state.tally._replace(status=status),
    )
    goes_on = jnp.where(check.decrease > 0, states.CORRECTING, states.RESTARTING)
    return states.enter(
        state, jnp.where(over & (status != int(Status.CONVERGED)), goes_on, states.CHECKING)
    )
