"""What every solver is, and the loops that run one.

A solver never sees the user's function. It asks for a point, and is told a *reading*: what the
function says there, such as the value and the gradient. The exception is a matrix-free solver,
which needs products with a Jacobian in its loop. It holds an oracle, and is always compiled whole.
"""

import abc
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.results.history import History
from jaxcg.results.status import Status
from jaxcg.tree import Vector

Read = Callable[[Any], Any]  # from a point to its reading
Loop = Callable[[Any, Any, Any], Any]  # with the arguments of `lax.while_loop`


class Stage(NamedTuple):
    """One kind of work that a solve may be waiting for. It has ended when none is due."""

    is_due: Callable[[Any], Array]
    advance: Callable[[Any], Any]  # by one reading at most; its result counts only if it was due


class Progress(NamedTuple):
    """What an observer may know of a running solve: an `Iterate`, in packed vectors."""

    x: Vector
    fun: Array
    jac: Vector
    grad_norm: Array
    nit: Array
    nfev: Array
    aux: Any
    step: Array  # of the trial that it asks for next, as a share of its direction


class End(NamedTuple):
    """How a solve ended, in packed vectors.

    Attributes:
        own: What only its algorithm reads. Arrays in it may be longer than x, by padding.
        njev: How many evaluations took a gradient, if not all did.
    """

    x: Vector
    fun: Array
    jac: Vector
    grad_norm: Array
    status: Array
    nit: Array
    nfev: Array
    aux: Any = None
    own: Any = None
    history: History | None = None
    njev: Array | None = None


class Solver(abc.ABC):
    """An iteration on a pytree, its state. The start and the limits are fields of the solver."""

    @abc.abstractmethod
    def begin(self) -> Any:
        """The state before the first reading."""

    @abc.abstractmethod
    def is_running(self, state: Any, /) -> Array:
        """Whether it wants another reading."""

    @abc.abstractmethod
    def ask(self, state: Any, /) -> Any:
        """Where to take it."""

    @abc.abstractmethod
    def tell(self, state: Any, reading: Any, /) -> Any:
        """The state after that reading, ready to `ask` again."""

    @abc.abstractmethod
    def finish(self, state: Any, /) -> End:
        """The result so far."""

    @abc.abstractmethod
    def progress(self, state: Any, /) -> Progress:
        """How far it has come."""

    def stages(self, read: Read) -> Sequence[Stage]:
        """The same work for a compiled loop, the commonest stage last.

        A solver overrides this to keep rare work out of its inner loop.
        """
        return [Stage(self.is_running, lambda state: self.tell(state, read(self.ask(state))))]


def step_through(solver: Solver, read: Read) -> Any:
    """The last state of a solver that works on NumPy's arrays."""
    state = solver.begin()
    while solver.is_running(state):
        state = solver.tell(state, read(solver.ask(state)))
    return state


def is_due(stages: Sequence[Stage], state: Any) -> Array:
    """Whether any stage is due."""
    return functools.reduce(operator.or_, (stage.is_due(state) for stage in stages))


def run(
    stages: Sequence[Stage],
    state: Any,
    common_loop: Loop = lax.while_loop,
    *,
    until: Callable[[Any], Array] | None = None,
) -> Any:
    """Run one solve to its end, or `until` a test holds. Each stage has a loop of its own."""

    def bounded(stage: Stage) -> Stage:
        return stage._replace(is_due=lambda s: stage.is_due(s) & ~until(s)) if until else stage

    *rare, common = stages = list(map(bounded, stages))

    def each_in_turn(state: Any) -> Any:
        for stage in rare:
            state = lax.while_loop(stage.is_due, stage.advance, state)
        return common_loop(common.is_due, common.advance, state)

    if not rare:
        return each_in_turn(state)
    return lax.while_loop(functools.partial(is_due, stages), each_in_turn, state)


def first_of(*tests: tuple[Array, Array | Status], otherwise: Array) -> Array:
    """The status of the first test that holds."""
    status = otherwise
    for holds, verdict in reversed(tests):
        code = np.int32(verdict) if isinstance(verdict, Status) else verdict
        status = jnp.where(holds, code, status)
    return status
