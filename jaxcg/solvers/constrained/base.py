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
from jaxcg.solvers import precision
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
# A variable that cannot be on a bound keeps this fraction of its distance from it, or of its unit.
INSIDE = 0.01


class Rows(NamedTuple):
    """The values of the constraints at a point, and their limits, in NumPy's arrays or JAX's."""

    values: Any
    lower: Any
    upper: Any

    @property
    def excess(self) -> Array:
        """How far each is above its upper limit or, with a minus sign, below its lower."""
        return jnp.subtract(self.values, jnp.clip(self.values, self.lower, self.upper))

    def allowed(self, terms: Array | float, eps: float) -> Array:
        """The violation of each that rounding terms of this size excuses."""
        return eps**FEASIBLE * (terms + jnp.abs(self.values))  # type: ignore[no-any-return]

    def hold(self, terms: Array | float, eps: float, leeway: float = 1) -> Array:
        """Whether all are met, as far as that."""
        return jnp.all(abs(self.excess) <= leeway * self.allowed(terms, eps))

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
        """The change of the multipliers that `rows` call for: none, without stiffness."""
        ends = (self.stiffness * (limit - rows.values) for limit in (rows.lower, rows.upper))
        shift = (-self.multipliers).clip(*ends)
        return tree.library(shift).where(self.stiffness > 0, shift, 0)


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
    units: Array  # of the rows
    size: Array  # of the variables
    tally: Tally

    def is_below(self, value: Array, eps: float) -> Array:
        """Whether it is appreciably lower than `value`, beyond what it may owe to violations."""
        owed = tree.dot(abs(self.multipliers), self.units + abs(self.point.rows.values))
        owed += tree.dot(abs(self.point.jac), self.size)
        return self.point.fun + eps**FEASIBLE * owed < value - precision.share(value, eps)


@dataclasses.dataclass(frozen=True, eq=False)
class Constrained(Solver):
    """A solver that asks with a `Request`. Its state has a `point` and a `tally`.

    Attributes:
        x0: The start, inside the bounds.
        limits: With a full `Box`. A negative `gtol` stands for none.
        blank: Zeros in the shapes of a reading.
    """

    x0: Array
    limits: Limits
    blank: Reading
    eps: float
    max_norm: bool

    @property
    def box(self) -> Box:
        box: Box = self.limits.bounds
        return box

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


def no_best(start: Reading) -> PrimalDual:
    """What stands for the best feasible point before there is one."""
    point, each = start._replace(fun=start.fun + jnp.inf, jacobian=None), start.rows.values
    return PrimalDual(point, each, each, start.jac, new_tally(start.fun))


def better(last: PrimalDual, best: PrimalDual, is_met: Array) -> PrimalDual:
    """The result: after a failure the `best` feasible point, unless the `last` is as good."""
    status = last.tally.status
    returns = (status > np.int32(Status.CALLBACK)) & (best.point.fun < jnp.inf)
    returns &= ~is_met | (best.point.fun < last.point.fun)
    tally = put(last.tally, grad_norm=best.tally.grad_norm)
    return tree.where(returns, best._replace(tally=tally), last)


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
