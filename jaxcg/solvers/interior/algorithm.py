"""Which constrained problems the interior-point method takes, and what it reads of them.

Its optimality conditions and its result are those of `constrained/algorithm.py`, which calls this.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.backend import cost
from jaxcg.inputs.limits import Limits
from jaxcg.oracle import sparsity
from jaxcg.oracle.function import Product
from jaxcg.oracle.objective import Objective
from jaxcg.solvers.algorithm import Problem
from jaxcg.solvers.constrained.base import Reading, Rows
from jaxcg.solvers.interior import structure
from jaxcg.solvers.interior.solver import InteriorPoint
from jaxcg.solvers.interior.structure import Request, SecondOrder, Structure
from jaxcg.solvers.minimiser.algorithm import blank_aux

# Up to this many variables SQP is quick, and its solver need not be compiled for each problem.
FEW = 128
# A problem is sparse if its two derivatives take at most one product for so many variables.
VARIABLES_PER_PRODUCT = 4
# JAX may be unable to differentiate these, in one mode or both.
_OPAQUE = ("while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call")


class Sparse(NamedTuple):
    """A problem inside a trace. `ends` are the limits of its rows, and `warm` their multipliers."""

    objective: Objective
    rows: Product
    ends: tuple[Array, Array]
    warm: Array | None
    structure: Structure

    def solver(self, problem: Problem, limits: Limits, eps: float) -> InteriorPoint:
        """For `limits` with bounds and a gtol."""
        x0, max_norm = limits.bounds.clip(problem.x0), problem.call.options.norm == math.inf
        rows = Rows(jnp.zeros_like(self.ends[0]), *self.ends)
        entries, zeros = jnp.zeros(len(self.structure.jacobian.rows), x0.dtype), jnp.zeros_like(x0)
        blank = Reading(zeros, zeros[0], zeros, blank_aux(self.objective), rows, entries)
        return InteriorPoint(x0, limits, blank, eps, max_norm, self.structure, self.warm)

    def read(self, request: Request) -> SecondOrder:
        """The functions, with their first and second derivatives."""
        values, jacobian = self.structure.jacobian.evaluate(self.rows, request.x)
        gradient = functools.partial(_gradient, self.objective, self.rows)
        hessian = self.structure.hessian.evaluate(gradient, *request)[1][self.structure.triangle]
        point = Reading(*self.objective.gradient(request.x), Rows(values, *self.ends), jacobian)
        # Where a first derivative has none of its own, as that of x**1.5 at 0, the shift serves.
        return SecondOrder(point, jnp.where(jnp.isfinite(hessian), hessian, 0))


def find(
    objective: Objective, rows: Product, ends: tuple[Array, Array], warm: Array | None, x: Array
) -> Sparse | None:
    """The problem, or None unless its functions are twice differentiable and sparse."""
    first = jax.make_jaxpr(lambda x: (objective.gradient(x).jac, rows(x)))(x)
    if not cost.primitives(first.jaxpr).isdisjoint(_OPAQUE):
        return None
    gradient, weight = functools.partial(_gradient, objective, rows), jnp.ones((), x.dtype)
    jacobian = sparsity.find(rows, x)
    hessian = jacobian and sparsity.find(gradient, x, ends[0], weight)
    if not (jacobian and hessian):
        return None
    is_sparse = VARIABLES_PER_PRODUCT * (jacobian.products + hessian.products) <= len(x)
    found = structure.of(jacobian, hessian) if is_sparse else None
    return Sparse(objective, rows, ends, warm, found) if found else None


def _gradient(objective: Objective, rows: Product, x: Array, y: Array, weight: Array) -> Array:
    """That of the Lagrangian."""
    return weight * objective.gradient(x).jac - jax.vjp(rows, x)[1](y)[0]  # type: ignore[no-any-return]
