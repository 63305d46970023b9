"""One curve fit. A small plain call is made in float64, if that is what the data is in."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.backend import xla
from jaxcg.driver import solve
from jaxcg.driver.task import Task
from jaxcg.fitting import constrained, evaluation, faults, misfit, rounding
from jaxcg.fitting.data import Data
from jaxcg.fitting.results import CurveFit
from jaxcg.inputs.limits import Limits, Slack
from jaxcg.inputs.options import Options
from jaxcg.oracle.capture import Call, UntraceableError, capture
from jaxcg.oracle.differences import Steps
from jaxcg.oracle.function import Function
from jaxcg.solvers.least_squares.algorithm import is_small

# The parameters of a fit in float64 are returned in float32 unless that adds this share to the
# cost, and also moves the curve by this share of the data.
SPOILT, MOVED = 1e-3, 3e-5


class Curve(NamedTuple):
    """The checked arguments of `curve_fit`, but for the start."""

    model: Callable[..., Any]
    jac: Callable[..., Any] | None
    data: Data
    names: tuple[str, ...]
    absolute_sigma: bool
    loss: str
    f_scale: Any
    bounds: Any
    maxiter: Any
    maxfev: Any
    slack: Slack | None
    steps: Steps | None
    options: Options
    jit: bool | None
    constraints: tuple[Function, ...] = ()

    @property
    def function(self) -> Function:
        """The `Misfit`, of the parameters and the arrays of `data`."""
        return Function(
            functools.partial(misfit.predict, self.model),
            self.jac and functools.partial(misfit.predict, self.jac),
            outer=functools.partial(misfit.of_values, self.loss, self.f_scale),
            part="residuals",
        )

    @property
    def misfit(self) -> Callable[..., misfit.Misfit]:
        """That as JAX traces it."""
        return self.function.as_one().fun  # type: ignore[no-any-return]

    def task(self, starts: Any) -> Task:
        """For the driver."""
        algorithm = misfit.CurveFitting(self.names, self.absolute_sigma, self.slack)
        limits = Limits(None, None, self.maxiter, self.maxfev, self.bounds)
        given = starts, tuple(self.data), limits, self.options, self.jit, self.steps
        functions = self.function, *self.constraints
        return Task(constrained.under(self.constraints, algorithm), functions, *given)


def fit(problem: Curve, p0: Any) -> CurveFit:
    """The fit from one start."""
    if may_widen(problem, p0) and (found := _widened(problem, p0)) is not None:
        return found
    task = problem.task(p0)
    call = solve.capture(task)
    if call is None:
        task = problem._replace(data=problem.data.on_host()).task(p0)
    found = _solve(problem, task, call)
    if call is not None:
        given = {"xdata": problem.data.x, "ydata": problem.data.y}
        rounding.warn_of(found, lambda: jax.tree.leaves(call.args), **given)
    return found


def _solve(problem: Curve, task: Task, call: Call | None) -> CurveFit:
    found: CurveFit = solve.run(task, call)
    if fault := faults.find(task, call, found):
        place = [int(k) for k in np.unravel_index(fault[0], problem.data.y.shape)]
        name = problem.names[fault[1]]
        found._cause = f"The model's derivative in {name} is not finite at the point ydata{place}."
    return found


def may_widen(problem: Curve, p0: Any) -> bool:
    """Whether this is a small, plain fit of float64 data, which JAX would round to float32."""
    if jax.enable_x64.value or not xla.is_outermost():
        return False
    leaves = jax.tree.leaves((problem.data.x, problem.data.y))
    if xla.is_spread(leaves) or xla.platform(leaves) not in ("cpu", "gpu"):
        return False
    is_wide = any(isinstance(a, np.ndarray) and a.dtype == np.float64 for a in leaves)
    return is_wide and is_small(len(p0), problem.data.y.size)


def _widened(problem: Curve, p0: Any) -> CurveFit | None:
    """The fit in float64, returned in float32. None if the model needs float32 or is not JAX's."""
    data, start = jax.tree.map(_as_float64, (problem.data, p0))
    problem, call = problem._replace(data=data), None
    task = problem.task(start)
    with jax.enable_x64(True):
        # It may need float32, if only in a loop.
        with contextlib.suppress(UntraceableError, TypeError):
            options = task.options._replace(callback=None) if task.is_plain else task.options
            call = capture(task.functions, options, start, task.args, optional=True)
        if call is None or evaluation.Flat.of(call, start).narrows:
            return None
        wide = jax.device_get(_solve(problem, task, call))
        with np.errstate(over="ignore"):
            narrow = jax.tree.map(lambda a: a.astype("f") if a.dtype == float else a, wide)
        # One evaluation by the same program gives the cost at the rounded parameters.
        quiet = problem._replace(maxfev=1, options=task.options._replace(progress=False))
        call = call._replace(options=call.options._replace(progress=False))
        rise = float(solve.run(quiet.task(narrow.x.astype(float)), call).cost) - wide.cost
    allowed = max(SPOILT * wide.cost, MOVED**2 * np.sum(data.weigh(data.y) ** 2))
    if rise <= allowed or not wide.success:
        return xla.hand_back(narrow, (problem.data, p0))  # type: ignore[no-any-return]
    warnings.warn(
        "float32 has too few digits for the fitted parameters, so the result holds NumPy arrays of "
        f"float64. The model needs float64 to use them. {rounding.ADVICE}",
        stacklevel=rounding.caller(),
    )
    return wide  # type: ignore[no-any-return]


def _as_float64(leaf: Any) -> Any:
    is_float = isinstance(leaf, jax.Array | np.ndarray) and leaf.dtype.kind == "f"
    return np.asarray(leaf, float) if is_float else leaf
