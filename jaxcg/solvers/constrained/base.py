"""What the two constrained solvers share: their readings, their tests and what they find.

All constraints are joined into one vector, whose entries are called rows. The *unit* of a row is
how far it moves when x does by its own size, so nothing depends on how the user has scaled it.
"""

import abc
import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.inputs.box import Box
from jaxcg.inputs.limits import Limits
from jaxcg.results.status import RUNNING, Status
from jaxcg.solvers.contract import End, Progress, Solver, first_of
from jaxcg.solvers.minimiser.state import Tally

T = TypeVar("T")

# A computed value is taken to be within this many roundings of its terms.
ROUNDINGS = 2
# A row holds if it is violated by at most eps to this power of its terms: 6e-6 in float32, and
# 2e-12 in float64.
FEASIBLE = 0.75
# A failure within this factor of that is put down to rounding, and not to the constraints.
ROUGHLY = 10
# A row whose gradient vanishes has no unit but its violation, of which this fraction is taken.
FLAT_ROW = 0.1
# As x vanishes its size stays at eps to this power of the first, since hidden terms may not.
LEAST_SIZE = 0.25


class Rows(NamedTuple):
    """The values of the constraints at a point, and their limits, in NumPy's arrays or JAX's."""

    values: Any
    lower: Any
    upper: Any

    @property
    def excess(self) -> Array:
        """How far each is above its upper limit or, with a minus sign, below its lower."""
        return jnp.subtract(self.values, jnp.clip(self.values, self.lower, self.upper))

    def hold(self, terms: Array, eps: float, leeway: float = 1) -> Array:
        """Whether all are met, as far as rounding terms of this size allows."""
        return jnp.all(abs(self.excess) <= leeway * eps**FEASIBLE * (terms + abs(self.values)))

    def units(self, motion: Array, are_squared: Any = True) -> Array:
        """Their units, if they move so far when x does by its size.

        Among squares, one nearly flat row would swamp the others if it kept its own.
        """
        least = jnp.where(are_squared | (motion == 0), FLAT_ROW * abs(self.excess), 0)
        units = jnp.maximum(motion, least)
        return jnp.where(units > 0, units, 1)


class Request(NamedTuple):
    """Where to read. With `multipliers`, one sum of the rows' gradients is wanted, and not all."""

    x: Any
    multipliers: Any = None
    stiffness: Any = None

    def shift(self, rows: Rows) -> Any:
        """The change of the multipliers that `rows` call for, in NumPy or in JAX."""
        ends = (self.stiffness * (limit - rows.values) for limit in (rows.lower, rows.upper))
        return (-self.multipliers).clip(*ends)


class Reading(NamedTuple):
    """What the objective and the constraints say at a point."""

    x: Any
    fun: Array
    jac: Array
    aux: Any
    rows: Rows
    jacobian: Any  # the rows' Jacobian, or their gradients summed with the shifted multipliers

    @property
    def is_finite(self) -> Array:
        parts = (self.fun, self.jac, self.rows.values, self.jacobian)
        return jnp.all(jnp.isfinite(jnp.concatenate([part.ravel() for part in parts])))


class PrimalDual(NamedTuple):
    """A solver's result, in flat vectors."""

    point: Reading  # without its Jacobian
    multipliers: Array
    units: Array
    tally: Tally


@dataclasses.dataclass(frozen=True, eq=False)
class Constrained(Solver):
    """A solver that asks with a `Request`. Its state has a `point` and a `tally`.

    Attributes:
        x0: The start, inside the bounds.
        first: The size of each variable there, from `first_size`.
        limits: With a full `Box`. A negative `gtol` stands for none.
        blank: Zeros in the shapes of a reading.
    """

    x0: Array
    first: Array
    limits: Limits
    blank: Reading
    eps: float
    max_norm: bool

    @property
    def box(self) -> Box:
        box: Box = self.limits.bounds
        return box

    def size(self, x: Array) -> Array:
        """The size of each variable at `x`, which is zero for a fixed one."""
        return present_size(x, self.first, self.eps)

    def grad_norm(self, x: Array, gradient: Array) -> Array:
        """The norm that `gtol` limits, of the Lagrangian's gradient."""
        return (tree.max_norm if self.max_norm else tree.norm)(self.box.projected(x, gradient))

    def faults(self, start: Reading) -> tuple[tuple[Array, Status], ...]:
        """The tests that end a solve at its first reading."""
        is_valid = Box(start.rows.lower, start.rows.upper).is_valid() & self.box.is_valid()
        return (~is_valid, Status.INVALID_BOUNDS), (~start.is_finite, Status.NON_FINITE_START)

    def is_running(self, state: Any) -> Array:
        return state.tally.status == RUNNING  # type: ignore[no-any-return]

    def progress(self, state: Any) -> Progress:
        (x, fun, jac, aux, *_), tally = state.point, state.tally
        return Progress(x, fun, jac, tally.grad_norm, tally.nit, tally.nfev, aux, self.step(state))

    def finish(self, state: Any) -> End:
        """Its own part is what is `found`, without the objective."""
        found = self.found(state)
        (x, fun, jac, aux, rows, _), tally = found.point, found.tally
        own = found._replace(point=Reading(None, None, None, None, rows, None))  # type: ignore[arg-type]
        return End(x, fun, jac, tally.grad_norm, tally.status, tally.nit, tally.nfev, aux, own)

    @abc.abstractmethod
    def found(self, state: Any) -> PrimalDual:
        """The best point so far."""

    @abc.abstractmethod
    def step(self, state: Any) -> Array:
        """The step of the trial that it asks for, as a fraction of the full one."""


def first_size(x0: Array, box: Box) -> Array:
    """A guess at the size of each variable: its start's or, if that is small, the others'."""
    largest = jnp.max(abs(x0))
    usual = jnp.where(largest > 0, jnp.minimum(largest, 1), 1)
    return jnp.minimum(jnp.maximum(abs(x0), usual), box.upper - box.lower)


def present_size(x: Array, first: Array, eps: float) -> Array:
    """The magnitude of each variable, plus its `first` size, which shrinks with x as a whole."""
    shrunk = jnp.clip(reach(jnp.where(first > 0, x, 0), first), eps**LEAST_SIZE, 1)
    return jnp.where(first > 0, abs(x) + shrunk * first, 0)


def reach(step: Array, size: Array) -> Array:
    """The length of a step: the most that it moves a variable, as a fraction of its size."""
    return jnp.max(jnp.where(step == 0, 0, abs(step) / size))


def new_tally(zero: Array) -> Tally:
    """The tally before the first reading."""
    none = jnp.int32(0)
    return Tally(jnp.int32(RUNNING), zero, none, none, none, none)


def put(record: T, /, **changes: Any) -> T:
    """A named tuple with other values, in the dtypes of those that they replace."""

    def typed(name: str, new: Any) -> Any:
        old = getattr(record, name)
        return jnp.asarray(new, old.dtype) if isinstance(old, jax.Array | np.ndarray) else new

    return record._replace(**{k: typed(k, v) for k, v in changes.items()})  # type: ignore[attr-defined,no-any-return]


def count(state: T, **more: Any) -> T:
    """`state`, with so much added to its tally."""
    tally = state.tally  # type: ignore[attr-defined]
    sums = {k: getattr(tally, k) + jnp.asarray(v, jnp.int32) for k, v in more.items()}
    return put(state, tally=tally._replace(**sums))


def end(state: T, *tests: tuple[Array, Any]) -> T:
    """A running `state` with the status of the first test that holds, if any does."""
    tally = state.tally  # type: ignore[attr-defined]
    status = first_of(*tests, otherwise=tally.status)
    return put(
        state, tally=put(tally, status=jnp.where(tally.status == RUNNING, status, tally.status))
    )
