"""A root as one program, with its derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.driver import whole
from jaxcg.driver.derivatives import implicit
from jaxcg.fitting.whole import is_direct, traits_of
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import fill_limits
from jaxcg.inputs.space import Space, as_inexact
from jaxcg.oracle.residuals import Residuals
from jaxcg.results import root as result
from jaxcg.results.root import RootResult
from jaxcg.results.status import Status
from jaxcg.solvers.least_squares.direct import Direct
from jaxcg.solvers.least_squares.iterative import Iterative
from jaxcg.solvers.least_squares.marquardt import Marquardt, State
from jaxcg.solvers.roots.newton import Memory, Newton
from jaxcg.solvers.roots.readings import Dense, Products, Reading
from jaxcg.solvers.roots.search import search

# An LU factorisation of this size takes some hundredths of a second, and is the safer way.
MOST_DENSE = 1024


def is_dense(solver: str, size: int) -> bool:
    """Whether Newton's method forms the Jacobian."""
    return solver == "direct" or (solver == "auto" and size <= MOST_DENSE)


def solve(
    fun: Callable[[Any], Any], x0: Any, limits: Limits, lanes: Any, solver: str, is_exact: bool
) -> RootResult:
    """The root of `fun`, with ``x`` differentiable."""
    x0 = as_inexact(x0)
    space = Space.flat(x0)
    x, image = space.pack(x0), result.image_of(jax.eval_shape(fun, x0), space)
    residuals, limits = Residuals.of(fun, space, x), fill_limits(limits, x, space)

    def read(x: Array) -> Reading:
        if is_dense(solver, space.size):
            return Dense(*residuals.jacobian(x))
        return Products(*residuals.products(x)[:2])

    def newton(start: Array, memory: Memory, patience: Any) -> Any:
        run = Newton(start, memory, patience, limits, residuals.eps, is_exact)
        return whole.solve(run, read, lanes)

    def descend(start: Array, weights: Array, left: Limits, is_wanted: Array) -> Any:
        weighted = dataclasses.replace(
            residuals, function=lambda x: weights * residuals.function(x)
        )
        traits, direct = traits_of(weighted), is_direct(solver, space.size, space.size)
        model = Direct(traits, left.bounds) if direct else Iterative(weighted, traits, left.bounds)
        descent = _Descent(model, traits, start, left, is_wanted=is_wanted)
        found = whole.solve(descent, weighted.jacobian if direct else lambda x: None, lanes)
        return found.x, found.nit, found.nfev

    end = implicit.opaque(lambda: search(newton, descend, x, limits, jnp, lax.while_loop))
    # A bound never holds a root back, so the root does not move with it.
    tied = implicit.differentiable(
        lambda x: (residuals.function(x), None, None),
        implicit.Solution(end.x),
        end.status,
        "general",
        eps=residuals.eps,
    )
    return result.report(end._replace(x=tied.z), space, image)


@dataclasses.dataclass(frozen=True, eq=False)
class _Descent(Marquardt):
    """One that those members of a batch skip which have their root."""

    is_wanted: Any = True

    def begin(self) -> State:
        state = super().begin()
        return state._replace(status=jnp.where(self.is_wanted, state.status, int(Status.CONVERGED)))
