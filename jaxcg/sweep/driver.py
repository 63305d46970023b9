"""`multistart`: one solve for each of many starts."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg import implicit
from jaxcg.core import call, xla
from jaxcg.core.options import Iterate, Options
from jaxcg.core.problem import Problem, prepare
from jaxcg.core.result import Result
from jaxcg.core.space import as_start
from jaxcg.core.stopping import Limits
from jaxcg.directions.method import Method
from jaxcg.directions.products import Rule
from jaxcg.linesearch import LineSearch
from jaxcg.sweep import chunks, inputs, pool, width
from jaxcg.sweep.inputs import Axes, Queue


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    lanes: int | None = None,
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

    A pool of lanes makes one evaluation a trip, and a lane whose solve has ended takes the next
    start, so that none waits for the slowest. A plain call on a CPU uses every core. The options
    not listed here are those of `minimize`, and apply to each start alone.

    Args:
        starts: An array or a pytree whose leading axis runs over the starts.
        args: Further arguments of `fun`.
        args_axes: Which of them differ between starts, like ``in_axes`` of `jax.vmap`: for each,
            the axis that runs over the starts, or None if all share it.
        lanes: How many solves each core or device works on at once.

    Returns:
        A `Result` with a leading axis, in the order of `starts`.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> result = jaxcg.multistart(lambda x: (x**2 - 1) ** 2, jnp.array([-1.5, -0.5, 0.7]))
    >>> result.x.round(6).tolist()
    [-1.0, -1.0, 1.0]
    """
    options = Options(method, line_search, norm, jac, has_aux, precondition, history, callback)
    starts, args = as_start(starts, "starts"), call.wrap_args(args)
    count = inputs.count_starts(starts)
    axes = inputs.resolve_axes(args_axes, args, count)
    limits = call.limits(gtol, ftarget, maxiter, maxfev)
    if lanes is not None and not (isinstance(lanes, numbers.Integral) and lanes >= 1):
        raise ValueError(f"lanes must be None or an integer >= 1, not {lanes!r}.")

    size = chunks.chunk_size(count) if xla.is_outermost() else count
    if size == count:
        return call.compiled(_whole, fun, options, axes, lanes)(starts, args, limits)

    starts, args = jax.device_put((starts, args))
    solver = call.compiled(_chunk, fun, options, axes, lanes, size)
    compiled = solver.executable((starts, np.int32(0)), args, limits)
    firsts = range(0, count, size)
    done = dict(chunks.run(lambda first: compiled((starts, np.int32(first)), args, limits), firsts))
    return chunks.join([done[first] for first in firsts], count)


def _chunk(
    fun: Callable[..., Any],
    options: Options,
    operand: tuple[Any, jax.Array],
    args: tuple[Any, ...],
    limits: Limits,
    axes: Axes,
    lanes: int | None,
    size: int,
) -> Result:
    starts, first = operand
    queue = Queue.of(starts, args, axes)
    problem = prepare(fun, options, *queue.example(), limits)
    count = jax.numpy.minimum(inputs.count_starts(starts) - first, size)
    return pool.run(problem, queue, first, count, size, _lanes(problem, lanes, size))


def _whole(
    fun: Callable[..., Any],
    options: Options,
    starts: Any,
    args: tuple[Any, ...],
    limits: Limits,
    axes: Axes,
    lanes: int | None,
) -> Result:
    queue, count = Queue.of(starts, args, axes), inputs.count_starts(starts)
    problem = prepare(fun, options, *queue.example(), limits)
    lanes = _lanes(problem, lanes, count)
    results = implicit.opaque(lambda: pool.run(problem, queue, 0, count, count, lanes))

    def attach(own: list[jax.Array], result: Result) -> Result:
        return implicit.attach(problem.with_args(queue.args_for(own)), result)

    return jax.vmap(attach)(queue.own, results)


def _lanes(problem: Problem, asked: int | None, count: int) -> int:
    return min(asked or width.default_lanes(problem), count)
