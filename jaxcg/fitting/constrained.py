"""A fit under constraints: its cost is the objective of a constrained minimisation."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.fitting import spread
from jaxcg.fitting.misfit import CurveFitting
from jaxcg.inputs.space import Space
from jaxcg.oracle import objective
from jaxcg.oracle.function import Function, Point, VectorOracle
from jaxcg.oracle.residuals import Residuals
from jaxcg.results.fit import FitOutcome
from jaxcg.solvers.algorithm import Algorithm, Conditions, Problem, Recipe
from jaxcg.solvers.constrained.algorithm import ConstrainedMinimisation
from jaxcg.solvers.contract import End, Read, Solver
from jaxcg.solvers.least_squares.algorithm import Fitter, is_direct
from jaxcg.tree import Vector

_MINIMISATION = ConstrainedMinimisation()


class _Cost(NamedTuple):
    """Half the sum of the squared `residuals`, as a `ScalarOracle`."""

    residuals: VectorOracle
    aux_types: None = None

    @property
    def eps(self) -> float:
        return self.residuals.eps

    @property
    def cost(self) -> float:
        return self.residuals.count

    def gradient(self, x: Vector) -> Point:
        if isinstance(oracle := self.residuals, Residuals):
            by_columns = is_direct("auto", oracle.size, oracle.count)
            return Point(x, *oracle.cost_and_gradient(x, by_columns=by_columns), None)
        r, columns = oracle.jacobian(x)
        return Point(x, r @ r / 2, columns @ r, None)


class _Own(NamedTuple):
    """What the minimisation ended with, and what a fitter reads of its own solver's end."""

    minimisation: Any
    residual_norm: Array
    spread: Any = None


@dataclasses.dataclass(frozen=True)
class ConstrainedFitting(Algorithm):
    """Its oracles are the `fitter`'s, and then each constraint."""

    fitter: Fitter

    def seeks_sparsity(self, size: int) -> bool:
        return _MINIMISATION.seeks_sparsity(size)

    def whole(self, problem: Problem) -> tuple[Solver, Read]:
        return _MINIMISATION.whole(_of_cost(problem))

    def stored(self, problem: Problem) -> Recipe | None:
        return _MINIMISATION.stored(_of_cost(problem))

    def conclude(self, problem: Problem, end: End) -> End:
        fitted = end._replace(own=_Own(end.own, tree.library(end.x).sqrt(2 * end.fun)))
        if not isinstance(self.fitter, CurveFitting):
            return fitted
        multipliers = _MINIMISATION.report(problem, end._replace(history=None)).multipliers
        normals = spread.active_normals(problem.oracles[1:], end.x, multipliers)
        return self.fitter.conclude(problem, fitted, normals)

    def conditions(self, problem: Problem, end: End) -> Conditions:
        return _MINIMISATION.conditions(_of_cost(problem), _minimised(end))

    def at(self, end: End, z: Vector) -> End:
        moved = _MINIMISATION.at(_minimised(end), z)
        return moved._replace(own=end.own._replace(minimisation=moved.own))

    def report(self, problem: Problem, end: End) -> FitOutcome:
        found = _MINIMISATION.report(problem, _minimised(end))
        fit: Any = self.fitter.report(problem, end)
        return dataclasses.replace(fit, multipliers=found.multipliers, violation=found.violation)  # type: ignore[no-any-return]


def under(constraints: tuple[Any, ...], fitter: Fitter) -> Algorithm:
    """The algorithm of `fitter`, if it has these constraints, which may be none."""
    return ConstrainedFitting(fitter) if constraints else fitter


def _of_cost(problem: Problem) -> Problem:
    (residuals, *constraints), x0 = problem.oracles, problem.x0
    cost: Any = _Cost(residuals)
    if isinstance(residuals, Residuals) and _MINIMISATION.seeks_sparsity(len(x0)):
        halved = Function(lambda x: jnp.sum(residuals.values(x) ** 2) / 2, is_scalar=True)
        cost = objective.trace(halved, Space.flat(x0), x0, ())  # whose pattern can be read
    return problem._replace(oracles=(cost, *constraints))


def _minimised(end: End) -> End:
    return end._replace(own=end.own.minimisation)
