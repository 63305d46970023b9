"""`multistart`: one solve for each of many starts."""

import os
from collections.abc import Callable
from typing import Any

import jax

from jaxcg.backend import xla
from jaxcg.constraints import traced
from jaxcg.directions.method import Method
from jaxcg.directions.products import Rule
from jaxcg.inputs import constraints as forms
from jaxcg.inputs.options import Iterate, Options
from jaxcg.inputs.space import as_start
from jaxcg.linesearch import LineSearch
from jaxcg.minimising.solve import solve_whole
from jaxcg.results.minimum import Result
from jaxcg.sweep import engine


@xla.allows_transfers
def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    lanes: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    method: str | Method | Rule = "auto",
    line_search: LineSearch | None = None,
    gtol: Any = None,
    norm: float = 2,
    ftarget: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    precondition: Callable[..., Any] | None = None,
    history: int = 0,
    callback: Callable[[Iterate], Any] | None = None,
) -> Result:
    """Minimise from each of many starts.

    The solves share a pool of lanes, and a lane whose solve has ended takes the next start, so that
    none waits for the slowest. A plain call on a CPU uses every core. The options not listed here
    are those of `minimize`, and apply to each start alone.

    Args:
        starts: An array or a pytree whose leading axis runs over the starts.
        args: Further arguments of `fun`.
        args_axes: Which of them differ between starts, like ``in_axes`` of `jax.vmap`: for each,
            the axis that runs over the starts, or None if all share it.
        bounds: As for `minimize`. A side that has as many axes as `starts` has a row for each.
        constraints: As for `minimize`, written with JAX. All starts share the limits, so put one
            that differs into the function, from `args`.
        lanes: How many solves each core or device works on at once.
        mesh: Share the starts out among the devices of this mesh. By default, the mesh that
            `starts` is split over, if there is one.
        progress: Show a progress bar on standard error. Not under `jax.jit`.
        checkpoint: A file in which to save results as they come. The same call resumes from it.
            Not under `jax.jit`.

    Returns:
        A `Result` with a leading axis, in the order of `starts`.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> result = jaxcg.multistart(lambda x: (x**2 - 1) ** 2, jnp.array([-1.5, -0.5, 0.7]))
    >>> result.x.round(6).tolist()
    [-1.0, -1.0, 1.0]
    """
    options = Options(method, line_search, norm, jac, has_aux, precondition, history, callback)
    constraints = forms.gather(constraints)
    result: Result = engine.run(
        traced.solve_whole if constraints else solve_whole,
        fun,
        options,
        as_start(starts, "starts"),
        args,
        (gtol, ftarget, maxiter, maxfev),
        args_axes=args_axes,
        bounds=bounds,
        constraints=constraints,
        lanes=lanes,
        mesh=mesh,
        progress=progress,
        checkpoint=checkpoint,
    )
    return result
