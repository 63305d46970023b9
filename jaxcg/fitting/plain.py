"""A plain call of a fitter: the shared solver, told its readings from Python.

A reading is the triangular factor of the Jacobian and the residuals. It has their inner products,
which is all that the solver needs, and a size that does not depend on the number of points.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.driver import stepwise
from jaxcg.driver.stepwise import Run, Task
from jaxcg.fitting.sources import Source
from jaxcg.inputs.box import Box
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import padded_limits
from jaxcg.inputs.space import Space
from jaxcg.results.status import Status
from jaxcg.solvers.least_squares.direct import Direct
from jaxcg.solvers.least_squares.linear_model import Traits
from jaxcg.solvers.least_squares.marquardt import Found, Marquardt, Slack

# The host factors the Jacobian in float64. Beyond these sizes a whole solve is much faster.
MOST_VARIABLES, MOST_ENTRIES = 64, 2**18
_SILENT = (Status.CONVERGED, Status.TARGET_REACHED)


class Ending(NamedTuple):
    """How a stepwise solve ended.

    Attributes:
        found: With x in the user's structure, in NumPy's arrays.
        steps: How many readings it took.
        fault: If the solve failed, the residual and variable of a derivative that is not finite.
    """

    found: Found
    steps: int
    fault: tuple[int, int] | None


def gains(size: int, count: int) -> bool:
    """Whether a fit of `size` variables to `count` residuals should begin stepwise."""
    return size <= MOST_VARIABLES and size * count <= MOST_ENTRIES


def solve(
    source: Source,
    space: Space,
    x0: np.ndarray,
    limits: Limits,
    *,
    slack: Slack | None = None,
    magnitude: float = 0,
    progress: bool = False,
    may_compile: bool = False,
) -> Ending:
    """The fit from a flat `x0`. Padding is variables that equal bounds fix at zero."""
    n, size, dtype = len(x0), stepwise.padded(len(x0)), x0.dtype
    bounded = padded_limits(limits, space, size, 0)
    if limits.bounds is None:
        upper: Any = stepwise.pad(np.full(n, np.inf, dtype), size)
        bounded = bounded._replace(bounds=Box(-upper, upper))
    numbers = np.array([source.count, magnitude, *(slack or (0, 0))], dtype)
    fault = None

    def read(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal fault
        rows = source.read(x[:n])
        if np.isfinite(rows).all():
            with np.errstate(over="ignore"):
                return _spread_out(np.linalg.qr(rows.T.astype(float), "r").astype(dtype), size, np)
        if np.isfinite(rows[-1]).all():
            point, variable = np.argwhere(~np.isfinite(rows.T))[0]
            fault = int(point), int(variable)
        return _spread_out(np.abs(rows).sum(1)[None].astype(dtype), size, np)

    def traced(x: Any) -> tuple[Any, Any]:
        return _spread_out(jnp.linalg.qr(source.traced(x[:n]).T, "r"), size, jnp)  # type: ignore[misc]

    like = _spread_out(np.zeros((1, n + 1), dtype), size, np)
    task = Task(_solver, source.eps, (stepwise.pad(x0, size), bounded, numbers), like)
    run = Run(task)
    flat: Found = run.complete(
        read, progress=progress, traced=traced if may_compile and source.traced else None
    )
    flat = jax.tree.map(lambda a: a[(slice(n),) * a.ndim + (...,)], flat)
    found = flat._replace(active=flat.active if limits.bounds else None).unpacked(space)
    return Ending(found, run.steps, None if flat.status in _SILENT else fault)


def _spread_out(triangle: Any, size: int, library: Any) -> tuple[Any, Any]:
    """The reading of a padded solver: the last column of `triangle`, and the others as rows."""
    count, n = triangle.shape[0], triangle.shape[1] - 1
    if library is jnp:
        rows = jnp.pad(triangle.T, ((0, 0), (0, size + 1 - count)))
        return rows[n], jnp.pad(rows[:n], ((0, size - n), (0, 0)))
    square = np.zeros((size + 1, size + 1), triangle.dtype)
    square[:n, :count], square[size, :count] = triangle.T[:n], triangle.T[n]
    return square[size], square[:size]


def _solver(eps: float, inputs: Any) -> Marquardt:
    x0, limits, (count, magnitude, *slack) = inputs
    traits = Traits(eps, count, magnitude)
    return Marquardt(Direct(traits, limits.bounds), traits, x0, limits, Slack(*slack), True)
