"""Roots, for the driver."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.inputs.limits import pad_limits
from jaxcg.inputs.options import Iterate
from jaxcg.inputs.space import Space
from jaxcg.oracle.capture import Call
from jaxcg.oracle.sparsity import Sparsity
from jaxcg.results.root import RootResult
from jaxcg.solvers.algorithm import Algorithm, Conditions, Problem, Recipe, count_of, padded
from jaxcg.solvers.contract import End, Progress, Read
from jaxcg.solvers.least_squares import algorithm as fitter
from jaxcg.solvers.least_squares import sparse
from jaxcg.solvers.least_squares.direct import Direct
from jaxcg.solvers.least_squares.iterative import Iterative
from jaxcg.solvers.least_squares.linear_model import LinearModel, Traits
from jaxcg.solvers.roots.readings import Dense, Products, Reading, Sparse
from jaxcg.solvers.roots.search import Search
from jaxcg.solvers.roots.subspace import Subspace

# An LU factorisation of this size takes some hundredths of a second, and is the safer way.
MOST_DENSE = 1024


@dataclasses.dataclass(frozen=True)
class RootFinding(Algorithm):
    """Its one oracle has the residuals. `is_exact` says that the user gave no Jacobian."""

    solver: str = "auto"
    is_exact: bool = True

    def _is_dense(self, size: int) -> bool:
        return self.solver == "direct" or (self.solver == "auto" and size <= MOST_DENSE)

    def seeks_sparsity(self, size: int) -> bool:
        return self.solver == "auto" and size > fitter.DIRECT_VARIABLES

    @staticmethod
    def can_use(pattern: Sparsity) -> bool:
        return pattern.shape[0] == pattern.shape[1] and pattern.square() is not None

    def whole(self, problem: Problem) -> tuple[Search, Read]:
        (residuals,), n, box = problem.oracles, _image(problem).size, problem.limits.bounds
        traits = fitter.traits_of(residuals)
        pattern = residuals.sparsity if self.seeks_sparsity(n) else None
        square = pattern.square() if pattern else None
        is_bounded = pattern and square and box is not None
        equations = pattern.normal_equations(residuals.x.dtype) if pattern and is_bounded else None

        def model(weights: Array) -> LinearModel:
            if fitter.is_direct(self.solver, n, n):
                return Direct(traits, box)
            if pattern and square and box is None:
                return Subspace(pattern, square, traits)
            if pattern and equations:
                return sparse.Sparse(pattern, equations, traits, box)
            weighted = dataclasses.replace(
                residuals, function=lambda x: weights * residuals.function(x)
            )
            return Iterative(weighted, traits, box)

        def read(x: Array) -> Reading:
            if pattern and square:
                r, entries = pattern.evaluate(residuals.function, x)
                return Sparse(r, entries, pattern, square)
            if self._is_dense(n):
                return Dense(*residuals.jacobian(x))
            return Products(*residuals.products(x)[:2])

        return Search(problem.x0, problem.limits, residuals.eps, self.is_exact, traits, model), read

    def stored(self, problem: Problem) -> Recipe | None:
        """The padding solves x = 0. One unknown has a solver of its own, with a bracket."""
        (oracle,), x0, n = problem.oracles, problem.x0, _image(problem).size
        if not self._is_dense(n):
            return None
        size = 1 if n == 1 else padded(n)
        is_exact = self.is_exact and not getattr(oracle, "is_differenced", False)
        limits = pad_limits(problem.limits, x0, size)
        return Recipe(
            _stored,
            (oracle.eps, oracle.jacobian_eps),
            (tree.pad(x0, size), count_of(problem, n), limits, np.bool_(is_exact)),
            Dense(np.zeros(size, x0.dtype), np.eye(size, dtype=x0.dtype)),  # type: ignore[arg-type]
            lambda x: Dense(*oracle.jacobian(x[:n])),
            fitter.is_small(n, n),
        )

    def conditions(self, problem: Problem, end: End) -> Conditions:
        """A bound never holds a root back, so the root does not move with it."""
        (oracle,) = problem.oracles
        found = Conditions(lambda x: (oracle.function(x), None, None), end.x, "general", oracle.eps)
        return found._replace(is_sparse=self.seeks_sparsity(oracle.size))

    def iterate(self, problem: Problem, now: Progress) -> Iterate:
        return super().iterate(problem, now)._replace(jac=problem.space.unpack(now.jac))

    def report(self, problem: Problem, end: End) -> RootResult:
        x, residuals = problem.space.unpack(end.x), _image(problem).unpack(end.jac)
        return RootResult(x, residuals, end.status, end.nit, end.nfev, end.history)


def _stored(settings: tuple[float, float], _: Call, inputs: Any) -> Search:
    (eps, jacobian_eps), (x0, n, limits, is_exact) = settings, inputs
    traits = Traits(jacobian_eps, n.astype(x0.dtype), jnp.zeros((), x0.dtype))
    return Search(x0, limits, eps, is_exact, traits, lambda _: Direct(traits, limits.bounds))


def _image(problem: Problem) -> Space:
    """The space of the residuals, which must be as many as the variables."""
    image, space = Space.flat(problem.oracles[0].types), problem.space
    if image.size != space.size:
        raise ValueError(
            f"root needs as many equations as variables, but fun returns {image.size} for the "
            f"{space.size} of x0, where a complex one counts as two. Use least_squares for a "
            "system that is not square."
        )
    return image
