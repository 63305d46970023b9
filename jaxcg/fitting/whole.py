"""A fit as one program, with its derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg.driver import whole
from jaxcg.driver.derivatives import implicit
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import fill_limits
from jaxcg.inputs.space import Space, as_inexact
from jaxcg.linalg.factor import IN_LINE
from jaxcg.oracle.residuals import Residuals
from jaxcg.solvers.least_squares.direct import Direct
from jaxcg.solvers.least_squares.iterative import Iterative
from jaxcg.solvers.least_squares.linear_model import Traits
from jaxcg.solvers.least_squares.marquardt import Found, Marquardt, Slack

SOLVERS = ("auto", "direct", "cg")
# A factorisation takes about n passes over the Jacobian. Up to these sizes that is quick, and the
# few copies of the Jacobian fit in a gigabyte.
DIRECT_VARIABLES, DIRECT_ENTRIES = 256, 2**25


def check_solver(solver: Any) -> None:
    """Refuse a name that is not among `SOLVERS`."""
    if not (isinstance(solver, str) and solver in SOLVERS):
        raise ValueError(f"solver must be one of {', '.join(map(repr, SOLVERS))}, not {solver!r}.")


def is_direct(solver: str, size: int, count: int) -> bool:
    """Whether to factor the Jacobian of `count` residuals in `size` variables."""
    small = size <= IN_LINE or (size <= DIRECT_VARIABLES and size * count <= DIRECT_ENTRIES)
    return solver == "direct" or (solver == "auto" and small)


def solve(
    fun: Callable[[Any], Any],
    x0: Any,
    limits: Limits,
    solver: str = "auto",
    *,
    lanes: int | None = None,
    progress: bool = False,
    slack: Slack | None = None,
    magnitude: Any = 0,
    with_spread: bool = False,
) -> Found:
    """The fit of the residuals `fun`, with ``x`` and ``cost`` differentiable."""
    x0 = as_inexact(x0)
    space = Space.flat(x0)
    x = space.pack(x0)
    residuals, limits = Residuals.of(fun, space, x), fill_limits(limits, x, space)
    traits, box = traits_of(residuals, magnitude), limits.bounds
    direct = is_direct(solver, residuals.size, residuals.count)
    model = Direct(traits, box) if direct else Iterative(residuals, traits, box)
    hurries = direct and residuals.forward
    quick = functools.partial(residuals.jacobian, quick=True) if hurries else None
    iteration = Marquardt(model, traits, x, limits, slack, with_spread, quick)
    read = residuals.jacobian if direct else lambda x: None
    found = implicit.opaque(lambda: whole.solve(iteration, read, lanes, progress))

    def conditions(x: Array) -> tuple[Array, Array, None]:
        cost, gradient = residuals.cost_and_gradient(x, by_columns=direct)
        return gradient, cost, None

    unit = 1 / jnp.where((found.norms > 0) & jnp.isfinite(found.norms), found.norms, 1)
    x, cost, _ = implicit.differentiable(
        conditions, implicit.Solution(found.x, found.cost), found.status, "positive",
        bounds=box, scale=unit, eps=residuals.eps,
    )  # fmt: skip
    return found._replace(x=x, cost=cost).unpacked(space)


def traits_of(residuals: Residuals, magnitude: Any = 0) -> Traits:
    """For residuals whose constants have this norm."""
    dtype = residuals.x.dtype
    return Traits(residuals.eps, dtype.type(residuals.count), jnp.asarray(magnitude, dtype))
