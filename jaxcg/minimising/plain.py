"""A plain call of `minimize`: the shared solver, told its readings from Python."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.directions import auto
from jaxcg.directions.method import Method
from jaxcg.driver import stepwise
from jaxcg.driver.stepwise import Run, Task
from jaxcg.inputs import call
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Iterate, Options, make_plan, padded_limits
from jaxcg.inputs.space import Space
from jaxcg.results import history
from jaxcg.results.minimum import Result
from jaxcg.results.status import Status
from jaxcg.solvers.minimiser.solver import Minimiser
from jaxcg.solvers.minimiser.state import Point

# The pairs that the default stores are rounded up to one of these, so that few solvers serve all.
PAIRS = (0, 5, 10, 20, 40)
# A callback's stop yields only to these.
_FINAL = (Status.CONVERGED, Status.TARGET_REACHED, Status.UNBOUNDED)


class Source(NamedTuple):
    """An objective as the host calls it, on a flat vector of the variables of `space`.

    Attributes:
        read: From that vector to a `Point`, whose x is left out.
        traced: The same as JAX can trace it, or None.
        cost: That of one reading, as `backend.cost` estimates it.
        eps: The rounding unit of the narrowest variable, or of the value.
        calls: How often the objective has been called, if that is not once for each reading.
    """

    space: Space
    read: Callable[[np.ndarray], Point]
    traced: Callable[[Any], Point] | None
    cost: float
    eps: float
    calls: Callable[[], int] | None = None


class _Settings(NamedTuple):
    options: Options
    eps: float
    space: Space | None  # the user's own, if a preconditioner must see it


def start(source: Source, options: Options, x0: np.ndarray, args: Any, limits: Limits) -> Run:
    """The solver at a flat `x0`, for the user's checked `options` and `args`."""
    space, n, method = source.space, len(x0), options.method
    # Beale's method restarts every n steps.
    size = n if options.precondition or method.rule == "beale" else stepwise.padded(n)
    own = Options(
        method=_with_memory(method, n, size, source.cost, x0.itemsize),
        line_search=options.line_search,
        norm=float(options.norm),
        precondition=options.precondition,
        history=options.history,
    )
    data: tuple[Any, ...] = ()
    has_functions = bool(own.precondition) or callable(method.rule)
    if has_functions:
        _, own, data, _, _ = call.capture(
            None, own, space.unpack(x0), args if own.precondition else ()
        )
    x = stepwise.pad(x0, size)
    return Run(
        Task(
            _solver,
            _Settings(own, source.eps, space if own.precondition else None),
            (x, np.int32(n), padded_limits(limits, space, size)),
            Point(x, x[0], x, None),  # type: ignore[arg-type]
            tuple(map(jax.device_get, data)),
            lasting=not has_functions,
        ),
    )


def _with_memory(method: Method, n: int, size: int, cost: float, itemsize: int) -> Method:
    """`method`, with the memory that it would choose for the n live variables."""
    if method.rule != "auto" or method.restart is not None:
        return method
    memory = method.memory
    if memory is None:
        memory = auto.default_memory(n, cost, itemsize)
        if memory < n <= stepwise.MOST_PADDED:
            memory = next(pairs for pairs in PAIRS if pairs >= memory)
    return Method(memory=size if memory >= n else memory)


def _solver(settings: _Settings, inputs: Any, *data: Any) -> Minimiser:
    x0, n, limits = inputs
    options, flat = call.bind(settings.options, data), Space.flat(x0)
    plan = make_plan(options, settings.space or flat, x0, data, cost=0, eps=settings.eps)
    return Minimiser(dataclasses.replace(plan, size=n), limits, flat, x0, None, options.history)


def complete(run: Run, source: Source, options: Options, may_compile: bool) -> Result:
    """The result of `run`, in NumPy's arrays. The callback among `options` is ordinary Python."""
    space, n = source.space, source.space.size
    trial = iterate = Point(*[None] * 4)  # type: ignore[arg-type]
    nit, stopped, calls = -1, False, [0]

    def reading(x: Any, point: Point) -> Point:
        return Point(x, point.fun, stepwise.pad(point.jac, len(x)), None)

    def read(x: np.ndarray) -> Point:
        nonlocal trial
        trial = source.read(x[:n])
        trial = trial._replace(x=x[:n])
        if source.calls:
            calls.append(source.calls())
        return reading(x, trial)

    def traced(x: Any) -> Point:
        return reading(x, source.traced(x[:n]))  # type: ignore[misc]

    def watch(run: Run) -> bool:
        nonlocal iterate, nit, stopped
        now = run.progress
        if now.nit > nit:  # the trial has become the iterate
            iterate, nit = trial, now.nit
            if options.callback and nit:
                x, jac = space.unpack(trial.x), space.unpack(trial.jac, conjugate=True)
                nfev = np.int32(source.calls() if source.calls else run.steps)
                shown = Iterate(x, now.fun, jac, now.grad_norm, nit, nfev, trial.aux)  # type: ignore[arg-type]
                stopped = _is_stop(options.callback(shown))
        return stopped

    flat: Result = run.complete(
        read,
        watch=watch if options.callback or (options.has_aux and source.calls) else None,
        progress=options.progress,
        traced=traced if may_compile and source.traced else None,
    )
    if stopped and flat.status not in _FINAL:
        flat.status = np.asarray(Status.CALLBACK, np.int32)  # type: ignore[assignment]
    if options.has_aux and not np.array_equal(iterate.x, flat.x[:n]):
        iterate = source.read(flat.x[:n])
    if source.calls:
        counts: Any = np.array(calls, np.int32)
        flat.nfev = np.int32(source.calls())  # type: ignore[assignment]
        flat.history = flat.history and flat.history._replace(nfev=counts[flat.history.nfev])
    return dataclasses.replace(
        flat,
        x=space.unpack(flat.x[:n]),
        jac=space.unpack(flat.jac[:n], conjugate=True),
        aux=iterate.aux,
        history=flat.history and history.unpadded(flat.history, space),
        active=None if flat.active is None else space.unpack_flags(flat.active[:n]),
    )


def _is_stop(returned: Any) -> bool:
    if np.shape(returned):
        raise TypeError(
            f"The callback must return None or one boolean, not shape {np.shape(returned)}."
        )
    return bool(returned)
