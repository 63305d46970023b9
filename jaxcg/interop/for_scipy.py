"""The solver as a custom method of `scipy.optimize.minimize`."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxcg.api.minimize import task_of
from jaxcg.api.scipy_keywords import C1, C2_CG, GTOL
from jaxcg.driver import solve, stepwise
from jaxcg.inputs import callbacks
from jaxcg.inputs.bounds import Bounds, exact_bounds
from jaxcg.inputs.constraints import Constraint, gather
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Iterate, Options, check
from jaxcg.inputs.space import in_float64
from jaxcg.interop import purity
from jaxcg.linesearch import StrongWolfe
from jaxcg.oracle import python
from jaxcg.oracle.differences import Steps
from jaxcg.results.minimum import Result
from jaxcg.results.status import Status

# The status codes of SciPy's CG. Every other end is its 2, a loss of precision.
CODES: dict[int, int] = {
    Status.CONVERGED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.NON_FINITE_START: 3,
    Status.CALLBACK: 99,
}
OTHER_CODE = 2


@dataclasses.dataclass(frozen=True)
class Solver:
    """What `jaxcg.as_scipy` returns. SciPy calls it with its own arguments and the options."""

    options: Options

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        *,
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        tol: float | None = None,
        gtol: float | None = None,
        norm: float = math.inf,
        maxiter: int | None = None,
        c1: float | None = None,
        c2: float | None = None,
        eps: Any = None,
        finite_diff_rel_step: Any = None,
        workers: Any = None,
        disp: bool = False,
        return_all: bool = False,
        **unknown: Any,
    ) -> OptimizeResult:
        _warn_of_unused(hess is not None or hessp is not None, unknown)
        options = check(self.options._replace(norm=norm))
        if c1 is not None or c2 is not None:
            search = StrongWolfe(C1 if c1 is None else c1, C2_CG if c2 is None else c2)
            options = options._replace(line_search=search)
        gtol = tol if gtol is None else gtol
        if type(fun).__name__ == "MemoizeJac":  # SciPy's wrapper for jac=True, which needs NumPy
            fun, jac = fun.fun, True  # type: ignore[attr-defined]

        x0 = _start(x0)
        bounds = _checked_bounds(bounds, x0)
        x0 = x0 if bounds is None else np.clip(x0, *bounds).astype(x0.dtype)
        watch = _Watch(callback, [x0] if return_all else None, bounds)
        options = options._replace(callback=watch if callback or return_all else None)
        limits = Limits(gtol, None, maxiter, None, bounds)
        gradient = functools.partial(_gradient, jac) if callable(jac) else jac
        checked, constraints = functools.partial(_objective, fun, jac is True), gather(constraints)
        task = task_of(checked, gradient, False, constraints, x0, args, limits, options)
        with Steps(eps, finite_diff_rel_step, None if jac else workers).with_workers() as steps:
            # Its first value tells what kind of objective this is.
            site = stepwise.site_of(task)._replace(steps=steps, widens=False)
            host = python.Objective(task.functions[0], site)
            traces = host.fun.uses_jax and purity.is_pure(fun, jac, args)
            if constraints and not traces:
                on_host = _in_python(checked), gradient, False, list(map(_on_host, constraints))
                task = task_of(*on_host, x0, args, limits, options)
            call = solve.capture(task) if traces else None
            if call or constraints:
                result = solve.run(task, call)
                nfev = host.calls + int(result.nfev)
            else:
                limits = limits._replace(gtol=GTOL if gtol is None else gtol)
                result = stepwise.from_site(task._replace(limits=limits), site, [host])
                nfev = host.calls
        report = _report(result, nfev, int(result.njev), bounds)
        if return_all:
            report["allvecs"] = watch.iterates
        if disp:
            _display(report)
        return report


def _checked_bounds(bounds: Any, x0: np.ndarray) -> Bounds | None:
    """In float64. Here any sequence is SciPy's pairs."""
    if not (bounds is None or isinstance(bounds, Bounds) or hasattr(bounds, "lb")):
        bounds = [tuple(pair) for pair in bounds] or None
    return exact_bounds(bounds, in_float64(x0)[0])


def _warn_of_unused(has_hessian: bool, unknown: dict[str, Any]) -> None:
    caller = 4  # above this function, the solver and SciPy's minimize
    if has_hessian:
        warnings.warn("jaxcg does not use hess or hessp.", RuntimeWarning, stacklevel=caller)
    if unknown:
        names = ", ".join(unknown)
        warnings.warn(f"Unknown solver options: {names}", OptimizeWarning, stacklevel=caller)


def _start(x0: Any) -> np.ndarray:
    if np.iscomplexobj(x0):
        raise TypeError("SciPy's x0 must be real. For complex variables use jaxcg.minimize.")
    x0 = np.array(x0, ndmin=1)
    return x0 if x0.dtype == np.float32 else x0.astype(float)


def _objective(fun: Any, has_grad: bool, x: Any, *args: Any) -> Any:
    """`fun`, with SciPy's conventions and errors."""
    returned = fun(x, *args)
    if has_grad and not (isinstance(returned, tuple | list) and len(returned) >= 2):
        raise ValueError("With jac=True the objective must return a pair (value, grad).")
    value = returned[0] if has_grad else returned
    array = (
        value
        if isinstance(value, jax.Array)
        else np.asarray(None if type(value) is tuple else value)
    )
    if array.size != 1 or array.dtype.kind not in "biufV":
        raise ValueError(
            f"The objective must return one real number, not {type(value).__name__} {value!r:.60}. "
            "Reduce it, as in np.sum(residuals**2), or pass jac=True if it is (value, grad)."
        )
    return (array, _like(x, returned[1])) if has_grad else array


def _gradient(jac: Any, x: Any, *args: Any) -> Any:
    return _like(x, jac(x, *args))


def _like(x: Any, grad: Any) -> Any:
    grad = (jnp if isinstance(x, jax.core.Tracer) else np).asarray(grad)
    if grad.size != x.size:
        raise ValueError(f"The gradient must have the shape of x, {x.shape}, not {grad.shape}.")
    return grad.reshape(x.shape)


def _in_python(function: Any) -> Any:
    """`function`, which no tracer reaches."""
    return function and (lambda x, *args: function(np.array(x), *args))


def _on_host(one: Constraint) -> Constraint:
    return dataclasses.replace(one, fun=_in_python(one.fun), jac=_in_python(one.jac))


@dataclasses.dataclass
class _Watch:
    """Shows each iterate to SciPy's callback and to ``return_all``. Returns whether to stop."""

    callback: Any
    iterates: list[np.ndarray] | None
    bounds: Bounds | None

    def __call__(self, iterate: Iterate) -> bool:
        fields = _fields(iterate, self.bounds)
        if self.iterates is not None:
            self.iterates.append(fields["x"].copy())
        try:
            if callbacks.parameters(self.callback) == ["intermediate_result"]:
                self.callback(intermediate_result=OptimizeResult(fields))
            elif self.callback is not None:
                self.callback(fields["x"])
        except StopIteration:
            return True
        return False


def _fields(found: Result | Iterate, bounds: Bounds | None) -> dict[str, Any]:
    x = rounded = np.array(found.x)
    for bound in bounds or ():  # the caller's own, which float32 may have rounded
        with np.errstate(over="ignore"):
            x = np.where(rounded == bound.astype(rounded.dtype), bound, x)
    return {
        "x": x,
        "fun": np.array(found.fun)[()],
        "jac": np.array(found.jac),
        "nit": int(found.nit),
    }


def _report(result: Result, nfev: int, njev: int, bounds: Bounds | None) -> OptimizeResult:
    status = int(result.status)
    report = OptimizeResult(
        _fields(result, bounds),
        nfev=nfev,
        njev=njev,
        status=CODES.get(status, OTHER_CODE),
        success=status == Status.CONVERGED,
        message=result.message,
    )
    if result.violation is not None:
        report.update(maxcv=float(result.violation), multipliers=jax.device_get(result.multipliers))
    return report


def _display(report: OptimizeResult) -> None:
    print(report.message)
    print(f"         Current function value: {report.fun:f}")
    print(f"         Iterations: {report.nit}")
    print(f"         Function evaluations: {report.nfev}")
    print(f"         Gradient evaluations: {report.njev}")
