"""Least squares, for the driver."""

import abc
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.inputs.limits import Slack, pad_limits
from jaxcg.linalg.factor import IN_LINE, compress
from jaxcg.oracle.capture import Call
from jaxcg.oracle.residuals import Residuals
from jaxcg.oracle.sparsity import Sparsity
from jaxcg.results.fit import LeastSquaresResult
from jaxcg.solvers.algorithm import LEAST_PADDED, Algorithm, Conditions, Problem, Recipe, padded
from jaxcg.solvers.contract import End, Read
from jaxcg.solvers.least_squares.direct import Direct
from jaxcg.solvers.least_squares.iterative import Iterative
from jaxcg.solvers.least_squares.linear_model import Traits
from jaxcg.solvers.least_squares.marquardt import Marquardt
from jaxcg.solvers.least_squares.sparse import Sparse

SOLVERS = ("auto", "direct", "cg")
# A factorisation takes about n passes over the Jacobian. Up to these sizes that is quick, and the
# few copies of the Jacobian fit in a gigabyte.
DIRECT_VARIABLES, DIRECT_ENTRIES = 256, 2**25
# A stored solver reads a triangular factor. Beyond these sizes a whole solve is much faster.
STORED_VARIABLES, STORED_ENTRIES = 64, 2**18


def check_solver(solver: Any) -> None:
    """Refuse a name that is not among `SOLVERS`."""
    if not (isinstance(solver, str) and solver in SOLVERS):
        raise ValueError(f"solver must be one of {', '.join(map(repr, SOLVERS))}, not {solver!r}.")


def is_direct(solver: str, size: int, count: int) -> bool:
    """Whether to factor the Jacobian of `count` residuals in `size` variables."""
    small = size <= IN_LINE or (size <= DIRECT_VARIABLES and size * count <= DIRECT_ENTRIES)
    return solver == "direct" or (solver == "auto" and small)


def is_small(size: int, count: int) -> bool:
    """Whether a stored solver suits `count` residuals in `size` variables."""
    return size <= STORED_VARIABLES and size * count <= STORED_ENTRIES


def _is_tall(size: int, count: int) -> bool:
    """With so few variables, XLA would compile a whole solve for seconds to save a fraction of one.

    But a GPU would have to send each Jacobian to the host.
    """
    return (
        size <= LEAST_PADDED and size * count <= DIRECT_ENTRIES and jax.default_backend() == "cpu"
    )


def traits_of(residuals: Residuals, magnitude: Any = 0) -> Traits:
    """For residuals inside a trace, whose constants have this norm."""
    dtype = residuals.x.dtype
    return Traits(residuals.eps, jnp.asarray(residuals.live, dtype), jnp.asarray(magnitude, dtype))


def compressed(r: Any, columns: Any) -> tuple[Any, Any]:
    """The residuals and the Jacobian's columns, with few entries but the same inner products."""
    short = compress(tree.library(r).concatenate([columns, r[None]]))
    return short[-1], short[:-1]


@dataclasses.dataclass(frozen=True)
class Fitter(Algorithm):
    """What the fitters share. The one oracle has the residuals. A subclass has `slack` too."""

    @abc.abstractmethod
    def is_direct(self, size: int, count: int) -> bool:
        """Whether it factors the Jacobian."""

    def magnitude(self, problem: Problem) -> Any:
        """The norm of the constants in the residuals, as far as it is known."""
        return 0

    def wants_spread(self, problem: Problem) -> bool:
        """Whether a whole solve ends with the inverse of J'J. A stored one always does."""
        return False

    def most_points(self, size: int) -> int:
        is_stored = is_small(size, 1) and self.is_direct(size, 1)
        return STORED_ENTRIES // size if is_stored else 0

    def whole(self, problem: Problem) -> tuple[Marquardt, Read]:
        (residuals,), limits = problem.oracles, problem.limits
        traits, box = traits_of(residuals, self.magnitude(problem)), limits.bounds
        direct = self.is_direct(residuals.size, residuals.count)
        slack = self.slack  # type: ignore[attr-defined]
        pattern = residuals.sparsity if self.seeks_sparsity(residuals.size) else None
        if pattern and (equations := pattern.normal_equations(residuals.x.dtype)):
            sparse = Sparse(pattern, equations, traits, box)
            read = functools.partial(pattern.evaluate, residuals.function)
            return Marquardt(sparse, traits, problem.x0, limits, slack), read
        model = Direct(traits, box) if direct else Iterative(residuals, traits, box)
        hurries = direct and residuals.forward
        quick = functools.partial(residuals.jacobian, quick=True) if hurries else None
        spreads = self.wants_spread(problem)
        # CG cannot see columns that agree to a few roundings, so a factor judges where it can.
        checks = not direct and limits.gtol is None and is_small(residuals.size, residuals.count)
        jacobian = residuals.jacobian if checks else None
        solver = Marquardt(model, traits, problem.x0, limits, slack, spreads, quick, jacobian)
        return solver, residuals.jacobian if direct else lambda x: None

    def stored(self, problem: Problem) -> Recipe | None:
        (oracle,), x0, xp = problem.oracles, problem.x0, tree.library(problem.x0)
        n, size = len(x0), padded(len(x0))
        if not self.is_direct(n, oracle.count):
            return None
        slack = self.slack or (0, 0)  # type: ignore[attr-defined]
        numbers = [xp.asarray(a, x0.dtype) for a in (oracle.live, self.magnitude(problem), *slack)]
        square = np.zeros((size + 1, size + 1), x0.dtype)
        return Recipe(
            _stored,
            oracle.jacobian_eps,
            (tree.pad(x0, size), pad_limits(problem.limits, x0, size, pins=True), numbers),
            (square[size], square[:size]),
            lambda x: compressed(*oracle.jacobian(x[:n])),
            is_small(n, oracle.count) or _is_tall(n, oracle.count),
        )

    def conditions(self, problem: Problem, end: End) -> Conditions:
        (residuals,), norms = problem.oracles, end.own.norms
        direct = self.is_direct(residuals.size, residuals.count)

        def stationarity(x: Array) -> tuple[Array, Array, None]:
            cost, gradient = residuals.cost_and_gradient(x, by_columns=direct)
            return gradient, cost, None

        unit = 1 / jnp.where((norms > 0) & jnp.isfinite(norms), norms, 1)
        box = problem.limits.bounds
        found = Conditions(stationarity, end.x, "positive", residuals.eps, box, unit)
        return found._replace(is_sparse=self.seeks_sparsity(residuals.size))


@dataclasses.dataclass(frozen=True)
class LeastSquares(Fitter):
    """`least_squares`."""

    solver: str = "auto"
    slack: Slack | None = None

    def is_direct(self, size: int, count: int) -> bool:
        return is_direct(self.solver, size, count)

    def seeks_sparsity(self, size: int) -> bool:
        return self.solver == "auto" and size > DIRECT_VARIABLES

    @staticmethod
    def can_use(pattern: Sparsity) -> bool:
        return pattern.normal_equations(np.dtype(float)) is not None

    def report(self, problem: Problem, end: End) -> LeastSquaresResult:
        x, grad = problem.space.unpack(end.x), problem.space.unpack(end.jac, conjugate=True)
        return LeastSquaresResult(
            x, end.fun, end.status, end.nit, end.nfev, problem.active(end.x), grad, end.grad_norm,
            history=end.history,
        )  # fmt: skip


def _stored(eps: float, _: Call, inputs: Any) -> Marquardt:
    x0, limits, (count, magnitude, *slack) = inputs
    traits = Traits(eps, count, magnitude)
    return Marquardt(Direct(traits, limits.bounds), traits, x0, limits, Slack(*slack), True)
