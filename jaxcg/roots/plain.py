"""A plain call of `root`: the shared solvers, told their readings from Python."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg.driver import stepwise
from jaxcg.driver.stepwise import Run, Task
from jaxcg.fitting import plain as fitting
from jaxcg.fitting.sources import Source
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import padded_limits
from jaxcg.inputs.space import Space
from jaxcg.solvers.roots.newton import Memory, Newton
from jaxcg.solvers.roots.readings import Dense
from jaxcg.solvers.roots.search import search


def solve(
    source: Source, space: Space, x0: np.ndarray, limits: Limits, eps: float, is_exact: bool
) -> Memory:
    """The search from a flat `x0`, for residuals with this rounding unit. Padding solves x = 0."""
    n, size = len(x0), stepwise.padded(len(x0))
    padded, blank = padded_limits(limits, space, size), np.eye(size + 1, size, dtype=x0.dtype)

    def read(x: np.ndarray) -> Dense:
        rows, found = blank.copy(), source.read(x[:n])
        rows[:n, :n], rows[size, :n] = found[:n], found[n]
        return Dense(rows[size], rows[:size])  # type: ignore[arg-type]

    def newton(start: np.ndarray, memory: Memory, patience: Any) -> Any:
        inputs = stepwise.pad(start, size), memory, patience, padded, np.bool_(is_exact)
        return Run(Task(_solver, eps, inputs, Dense(blank[size], blank[:size]))).complete(read)  # type: ignore[arg-type]

    def descend(start: np.ndarray, weights: np.ndarray, left: Limits, _: Any) -> Any:
        weighted = Source(lambda x: source.read(x) * weights[:n], n, source.eps)
        with np.errstate(over="ignore", invalid="ignore"):
            found = fitting.solve(
                weighted, space, start[:n], left._replace(bounds=limits.bounds)
            ).found
        return space.pack(found.x), found.nit, found.nfev

    end = search(newton, descend, stepwise.pad(x0, size), padded, np, _loop)
    return jax.tree.map(lambda a: a[:n] if a.ndim else a, end)  # type: ignore[no-any-return]


def _solver(eps: float, inputs: Any) -> Newton:
    x0, memory, patience, limits, is_exact = inputs
    return Newton(x0, memory, patience, limits, eps, is_exact)


def _loop(proceeds: Callable[[Any], Any], advance: Callable[[Any], Any], carry: Any) -> Any:
    while proceeds(carry):
        carry = advance(carry)
    return carry
