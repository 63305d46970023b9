"""A plain call with constraints: a shared solver, told its readings from Python."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcg.backend import host
from jaxcg.constraints.joined import Joined
from jaxcg.driver import stepwise
from jaxcg.driver.stepwise import Run, Task, pad
from jaxcg.inputs import call
from jaxcg.inputs.bounds import Bounds
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Iterate, Options, make_plan, padded_limits
from jaxcg.inputs.space import Space
from jaxcg.minimising.plain import Source
from jaxcg.results import constrained as result
from jaxcg.results import history
from jaxcg.results.constrained import Shapes
from jaxcg.results.minimum import Result
from jaxcg.results.status import RUNNING, Status
from jaxcg.solvers.constrained import choice
from jaxcg.solvers.constrained.base import Found, Reading, Request, Rows
from jaxcg.solvers.contract import Solver

# The cost of a step grows so fast with the size that padding stops at the next multiple of this.
STRIDE = 128


class Reader(NamedTuple):
    """Constraints as the host calls them.

    Attributes:
        read: From a request without padding to the rows and the normals, in NumPy's arrays.
        shapes: Of what each constraint returns.
        eps: The rounding unit of the narrowest value.
    """

    read: Callable[[Request], tuple[Rows, np.ndarray]]
    shapes: Shapes
    eps: float


def reader(now: call.Call, constraints: Any, space: Space) -> Reader:
    """Captured constraints, as a small program of their own."""
    program, joined = (
        call.helper(_program, now, constraints, space),
        Joined(constraints, space, now.args),
    )
    reads: list[Any] = []

    def read(request: Request) -> Any:
        if not reads:  # only a request shows whether it comes with multipliers
            reads.append(program.on(request, now.args))
        return reads[0](request)

    return Reader(read, joined.shapes, joined.eps)


def _program(_: Any, __: Options, constraints: Any, space: Space) -> host.Stepped:
    return host.Stepped(lambda request, args: Joined(constraints, space, args).read(request))


class _Settings(NamedTuple):
    options: Options
    eps: float
    rows: int
    is_dense: bool


def _solver(settings: _Settings, inputs: Any) -> Solver:
    (x0, n, limits), options = inputs, settings.options
    plan = make_plan(options, Space.flat(x0), x0, (), cost=0, eps=settings.eps)
    plan = dataclasses.replace(plan, size=n)
    return choice.solver(plan, x0, limits, settings.rows, settings.is_dense, options.history)


def solve(
    source: Source, reader: Reader, options: Options, x0: np.ndarray, limits: Limits
) -> tuple[Result, int]:
    """The result in NumPy's arrays, and the number of steps. The callback is ordinary Python."""
    space, n, m = source.space, len(x0), result.count(reader.shapes)
    is_dense = choice.is_dense(options, n, m)
    size = n if options.method.rule == "beale" else _padded(n)  # it restarts every n steps
    rows = max(_padded(m), min(2 * size, STRIDE))
    method = choice.with_memory(options, size).method
    own = Options(method, options.line_search, float(options.norm), history=options.history)
    # The padding is fixed at zero, and every call has bounds and a gtol: so few solvers serve all.
    filled = limits._replace(
        gtol=-1 if limits.gtol is None else limits.gtol, bounds=limits.bounds or _open(space)
    )
    filled = padded_limits(filled, space, size, free=0)
    x, each = pad(x0, size), np.zeros(rows, x0.dtype)
    normals = np.zeros((rows, size), x0.dtype) if is_dense else x
    blank = Reading(None, x[0], x, None, Rows(each, each, each), normals)
    settings = _Settings(own, max(source.eps, reader.eps), rows, is_dense)
    inputs = (x, np.int32(n), filled)
    run = Run(Task(_solver, settings, inputs, blank, lasting=not callable(method.rule)))
    python = _Host(source, reader, options, blank)
    found: Found = run.complete(python.read, watch=python.watch, progress=options.progress)
    found = python.completed(found)
    return result.from_found(
        found, space, reader.shapes, limits.bounds and filled.bounds
    ), run.steps


def _padded(n: int) -> int:
    return min(stepwise.padded(n), -(-n // STRIDE) * STRIDE)


def _open(space: Space) -> Any:
    return Bounds(*([side] * len(space.shapes) for side in (-np.inf, np.inf)))


class _Host:
    """The part of a solve that stays in Python: the readings, the callback and aux."""

    def __init__(self, source: Source, reader: Reader, options: Options, blank: Reading) -> None:
        self._source, self._reader, self._options, self._blank = source, reader, options, blank
        self._trial: Any = None
        self._iterate: Any = None
        self._nit, self._is_stopped, self._calls = -1, False, [0]

    def read(self, request: Request) -> Reading:
        source, blank, m = self._source, self._blank, result.count(self._reader.shapes)
        x = request.x[: source.space.size]
        point = self._trial = source.read(x)._replace(x=x)
        self._calls.append(source.calls() if source.calls else len(self._calls))
        rows, given = self._reader.read(
            Request(x, *(a if a is None else a[:m] for a in request[1:]))
        )
        normals = np.zeros_like(blank.normals)
        normals[tuple(map(slice, given.shape))] = given
        longer = map(pad, rows, [len(blank.rows.values)] * 3, (0, -np.inf, np.inf))
        return Reading(
            None, point.fun, pad(point.jac, len(blank.jac)), None, Rows(*longer), normals
        )

    def watch(self, run: Run) -> bool:
        if not (self._options.callback or self._options.has_aux):
            return False
        now, space, trial = run.progress, self._source.space, self._trial
        if now.nit > self._nit:  # the trial has become the iterate
            self._iterate, self._nit = trial, now.nit
            if self._options.callback and now.nit:
                x, jac = space.unpack(trial.x), space.unpack(trial.jac, conjugate=True)
                nfev: Any = np.int32(self._calls[-1])
                shown = Iterate(x, now.fun, jac, now.grad_norm, now.nit, nfev, trial.aux)
                self._is_stopped = bool(self._options.callback(shown))
        return self._is_stopped

    def completed(self, found: Found) -> Found:
        """`found` with aux, the callback's stop, and the calls of the objective as its counts."""
        source, tally, aux, rows = self._source, found.tally, None, found.history
        if self._options.has_aux:
            x = found.point.x[: source.space.size]
            is_known = np.array_equal(x, self._iterate.x, equal_nan=True)
            aux = (self._iterate if is_known else source.read(x)).aux
        if self._is_stopped and tally.status == RUNNING:
            tally = tally._replace(status=np.asarray(Status.CALLBACK, np.int32))  # type: ignore[arg-type]
        calls: Any = np.array(self._calls, np.int32)
        return found._replace(
            point=found.point._replace(aux=aux),
            tally=tally._replace(nfev=calls[-1]),
            history=rows and history.unpadded(rows._replace(nfev=calls[rows.nfev]), source.space),
        )
