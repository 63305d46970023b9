"""What is fixed for a solve, and what changes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.directions.engine import Engine
from jaxcg.inputs.limits import Limits
from jaxcg.linesearch import LineSearch, bracket
from jaxcg.oracle.function import Point
from jaxcg.results.status import RUNNING, Status
from jaxcg.solvers.contract import first_of
from jaxcg.solvers.minimiser import stopping
from jaxcg.solvers.minimiser.check import state as checks
from jaxcg.tree import Vector

# What a running solve does next. `step` handles the first phase, and `review` all the others.
SEARCHING = 0  # evaluate a trial of the line search
STARTING = 1  # evaluate the start
CHECKING = 2  # evaluate a probe of the check's
# The iteration has paused, because
DUE = 3  # it is time to look at the scale,
FAILED = 4  # the line search found nothing lower,
HALTED = 5  # or progress has ended, at a minimum or not.
# It starts a line
RESTARTING = 6  # along the engine's direction,
CORRECTING = 7  # or along the check's step.

# Stored curvature learns this many variables in a few steps of any length. Exact steps then save no
# evaluations, and interpolating them takes a quarter of an iteration's time.
MOST_INEXACT = 4


@dataclasses.dataclass(frozen=True)
class Plan:
    """The choices that are made before the first iteration."""

    engine: Engine
    line_search: LineSearch
    lenient: bool  # whether the search is the default's own, whose conditions no one asked for
    rescales: bool  # whether the engine works in the measured scale
    max_norm: bool  # whether the gradient test uses the max norm
    eps: float
    size: Any  # how many variables are live, which may be traced: the rest are zeros, as padding
    precondition: Callable[[Vector, Vector], Vector] | None = None  # of x and a gradient

    @property
    def wants_exact_steps(self) -> Any:
        """A boolean, which is traced if `size` is."""
        return not self.engine.stores or self.size > MOST_INEXACT

    @property
    def interpolates(self) -> bool:
        """Whether a line may start at a point that was never evaluated."""
        return self.lenient and self.wants_exact_steps is not False


class Tally(NamedTuple):
    """The scalars that a result reports."""

    status: Array
    grad_norm: Array
    nit: Array
    nfev: Array
    nrestart: Array
    nfallback: Array


class Line(NamedTuple):
    """The scalars of the line being searched."""

    pp: Array  # the squared gradient norm at its origin
    dd: Array
    aim: Array  # the first trial must cut the slope to this fraction
    interpolated: Array  # its origin was never evaluated


class Start(NamedTuple):
    """What the tests remember of x0."""

    fun: Array  # the magnitude of the value
    extent: Array  # the largest magnitude in x0
    steepest: Array  # and in the gradient
    felt: Array  # how many derivatives are more than rounding


class State(NamedTuple):
    """A solve between two evaluations.

    The engine sees the variables ``x / scale``, in which the gradient is ``scale * jac``.
    """

    phase: Array
    point: Point  # the iterate: always a point where the objective was evaluated
    x: Vector  # where to evaluate next
    scale: Vector
    origin: Vector  # where the line starts, if the plan interpolates
    p: Vector  # the scaled gradient there
    d: Vector  # the scaled direction
    memory: Any
    line: Line
    search: bracket.Search
    watch: stopping.Watch
    tally: Tally
    start: Start
    due: Array  # the iteration at which to look at the scale next
    restarted: Array  # the one at which all was last forgotten; -1 if a line has resumed since
    check: checks.Check


def init(plan: Plan, x0: Vector, aux: Any) -> State:
    """The state before the first evaluation. `aux` is any value shaped like the objective's."""
    dtype, zeros = tree.dtype(x0), tree.zeros_like(x0)
    zero, none, no = jnp.zeros((), dtype), jnp.int32(0), jnp.asarray(False)
    state = State(
        phase=jnp.int32(STARTING),
        point=Point(x0, zero, zeros, aux),
        x=x0,
        scale=jax.tree.map(jnp.ones_like, x0),
        origin=zeros,
        p=zeros,
        d=zeros,
        memory=plan.engine.init(x0, plan.precondition is not None),
        line=Line(zero, zero, zero, no),
        search=bracket.start(zero, zero, zero, zero),
        watch=stopping.Watch(zero, zero, none, zero),
        tally=Tally(jnp.int32(RUNNING), zero, none, none, none, none),
        start=Start(zero, zero, zero, none),
        due=none,
        restarted=none,
        check=checks.blank(dtype),
    )
    return jax.tree.map(jnp.asarray, state)


def is_running(state: State) -> Array:
    """Whether the solve has yet to end."""
    return state.tally.status == RUNNING


def enter(state: State, phase: Any) -> State:
    """`state` in another phase."""
    return state._replace(phase=jnp.asarray(phase, jnp.int32))


def end(state: State, *tests: tuple[Array, Array | Status]) -> State:
    """`state` with the status of the first test that holds, if any does."""
    status = first_of(*tests, otherwise=state.tally.status)
    return state._replace(tally=state.tally._replace(status=status))


def reopen(state: State, limits: Limits) -> State:
    """The state set running again, if it stopped at a limit that `limits` has since eased."""
    tally = state.tally
    eased = (tally.status == int(Status.MAX_ITERATIONS)) | (
        tally.status == int(Status.MAX_EVALUATIONS)
    )
    if limits.gtol is not None:
        eased |= (tally.status == int(Status.CONVERGED)) & (tally.grad_norm > limits.gtol)
    eased &= (tally.nit < limits.maxiter) & (tally.nfev < limits.maxfev)
    return state._replace(tally=tally._replace(status=jnp.where(eased, RUNNING, tally.status)))


def relocate(plan: Plan, state: State, x: Vector) -> State:
    """The state before the first evaluation at `x`, with the curvature that `state` has stored."""
    keeps = is_running(state) & (state.tally.nfev > 0)
    start = init(plan, x, state.point.aux)._replace(memory=state.memory, scale=state.scale)
    return start._replace(restarted=-keeps.astype(jnp.int32))
