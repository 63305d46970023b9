"""What the driver needs to know of a solver. Each solver's folder has an `Algorithm`."""

import abc
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

from jax import Array

from jaxcg import tree
from jaxcg.inputs.box import Box
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Iterate, Options
from jaxcg.inputs.space import Space
from jaxcg.oracle.capture import Call
from jaxcg.oracle.sparsity import Sparsity
from jaxcg.results.outcome import Outcome
from jaxcg.solvers.contract import End, Progress, Read, Solver
from jaxcg.tree import Vector

# Up to this size the call of a step costs more than its arithmetic.
LEAST_PADDED = 16
# Beyond this size each solver is compiled for its own n, since padding would cost time and memory.
MOST_PADDED = 2048


def padded(n: int) -> int:
    """The size of the stored solver that serves n variables."""
    return n if n > MOST_PADDED else max(1 << (n - 1).bit_length(), LEAST_PADDED)


class Problem(NamedTuple):
    """One solve, in a trace's arrays or in NumPy's.

    Attributes:
        x0: Packed into `space`.
        limits: From `fill_limits`.
        oracles: One for each of the user's functions.
        call: The options, and the data of the functions among them.
    """

    space: Space
    x0: Vector
    limits: Limits
    oracles: tuple[Any, ...]
    call: Call

    @property
    def start(self) -> Vector:
        """`x0`, inside the bounds."""
        return self.x0 if self.limits.bounds is None else self.limits.bounds.clip(self.x0)

    def active(self, x: Vector) -> Any:
        """Which variables are on a bound, in the user's structure. None if there are no bounds."""
        box = self.limits.bounds
        return box and self.space.unpack_flags(box.active(x))


class Recipe(NamedTuple):
    """A solver that is compiled apart from the user's functions, and is kept on disk.

    Its vectors are `padded`, so that it serves a range of sizes too.

    Attributes:
        make: ``make(settings, call, inputs)``, at the top level of a module. `call` has `options`.
        settings: With `options`, all that decides what is compiled. The disk knows their `repr`.
        inputs: The start and the limits: a pytree of arrays.
        blank: A reading, in NumPy's arrays, with what its padding holds. None drops a part.
        read: From the solver's request to a reading, which may be shorter than `blank`.
        is_small: Whether it suits the problem, so that a whole solve would be little faster.
    """

    make: Callable[[Any, Call, Any], Solver]
    settings: Hashable
    inputs: Any
    blank: Any
    read: Read
    is_small: bool
    options: Options = Options()


class Conditions(NamedTuple):
    """What holds at a solution. The implicit function theorem gives its derivatives from that.

    Attributes:
        function: From z to a residual that is zero there, shaped like z, and to the value and aux.
            The value is stationary in the free variables. A "general" system has None for it.
        kind: Of the residual's Jacobian. A singular one needs a consistent right-hand side.
        eps: The rounding unit.
        scale: The units of z, if the solve has measured them. The linear solve balances its matrix,
            but cannot tell from a KKT matrix how the objective compares with the constraints.
        gtol: The solve's own tolerance, if it had one.
        precondition: ``precondition(z, v)``, for a positive system.
        value: The value alone, if JAX may be unable to differentiate the residual.
        is_sparse: Whether the residual's Jacobian may be, so that its pattern is worth seeking.
    """

    function: Callable[[Vector], tuple[Vector, Any, Any]]
    z: Vector
    kind: Literal["positive", "symmetric", "general"]
    eps: float
    bounds: Box | None = None
    scale: Vector | None = None
    gtol: Array | None = None
    precondition: Callable[[Vector, Vector], Vector] | None = None
    value: Callable[[Vector], Array] | None = None
    is_sparse: bool = False


@dataclasses.dataclass(frozen=True)
class Algorithm(abc.ABC):
    """What is solved, and by which solver. Its fields decide what is compiled."""

    @property
    def settings(self) -> tuple[Any, ...]:
        """The fields that are set. A checkpoint holds their `repr`."""
        fields = (getattr(self, field.name) for field in dataclasses.fields(self))
        return tuple(value for value in fields if value is not None)

    def space(self, x0: Any) -> Space:
        """How a whole solve packs its variables."""
        return Space.flat(x0)

    def most_points(self, size: int) -> int:
        """To how many points the data of so many variables may be padded, to share a program."""
        return 0

    def seeks_sparsity(self, size: int) -> bool:
        """Whether it calls `sparsity.find` for so many variables, and so needs to know indices."""
        return False

    @staticmethod
    def can_use(pattern: Sparsity) -> bool:
        """Whether it would factor a Jacobian of this pattern."""
        return True

    @abc.abstractmethod
    def whole(self, problem: Problem) -> tuple[Solver, Read]:
        """The solver inside a trace, and its reading."""

    @abc.abstractmethod
    def stored(self, problem: Problem) -> Recipe | None:
        """The solver for a flat space, compiled apart. None if it is matrix-free."""

    def conclude(self, problem: Problem, end: End) -> End:
        """Any further work that has no derivative."""
        return end

    @abc.abstractmethod
    def conditions(self, problem: Problem, end: End) -> Conditions:
        """The optimality conditions."""

    def at(self, end: End, z: Vector) -> End:
        """`end` with the z of its conditions."""
        return end._replace(x=z)

    def iterate(self, problem: Problem, now: Progress) -> Iterate:
        """What a callback is shown."""
        x, jac = problem.space.unpack(now.x), problem.space.unpack(now.jac, conjugate=True)
        return Iterate(x, now.fun, jac, now.grad_norm, now.nit, now.nfev, now.aux)

    @abc.abstractmethod
    def report(self, problem: Problem, end: End) -> Outcome:
        """The user's result."""


def count_of(problem: Problem, number: Any) -> Any:
    """A count as an array like those of `problem`, so that another compiles nothing."""
    return tree.library(problem.x0).asarray(number, "int32")
