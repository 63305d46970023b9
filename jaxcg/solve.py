"""`minimize`: one solve."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from jaxcg.backend import xla
from jaxcg.directions.method import Method
from jaxcg.directions.products import Rule
from jaxcg.inputs import call, scipy_style
from jaxcg.inputs.bounds import check_bounds
from jaxcg.inputs.constraints import gather
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options, check, check_limits
from jaxcg.inputs.scipy_style import InPython
from jaxcg.inputs.space import as_start
from jaxcg.linesearch import LineSearch
from jaxcg.minimising import solve as minimising
from jaxcg.minimising.untraced import Objective
from jaxcg.oracle import fidelity, untraced
from jaxcg.results.minimum import Result


@xla.allows_transfers
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Method | Rule | None = "auto",
    jac: Callable[..., Any] | bool | str | None = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    line_search: LineSearch | None = None,
    gtol: Any = None,
    norm: float = 2,
    ftarget: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    has_aux: bool = False,
    precondition: Callable[..., Any] | None = None,
    history: int = 0,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    jit: bool | None = None,
    tol: Any = None,
    options: Mapping[str, Any] | None = None,
    hess: None = None,
    hessp: None = None,
) -> Result:
    """Minimise a smooth function, by BFGS, L-BFGS or nonlinear conjugate gradients.

    A plain call traces `fun` as it is now, and compiles only that: the solver is shared, and kept
    on disk. Under `jax.jit`, `jax.vmap`, `jax.grad` and `jax.lax.scan` the whole solve is one
    compiled loop. A numerical failure raises nothing: it is a status, with the best finite point
    found.

    In a plain call `fun` may also be what JAX cannot trace, such as NumPy code or a simulator. It
    then runs in Python, in float64, with `jac` or central differences, and the result holds NumPy
    arrays.

    The result's ``x``, ``fun`` and ``aux`` can be differentiated, in either mode and to any order,
    with respect to `args`, `bounds` and whatever `fun` closes over. A derivative is NaN if the
    solve neither succeeded nor stalled at rounding level, or if its own linear solve fails.

    Args:
        fun: ``fun(x, *args)``, a real scalar.
        x0: The start: an array, a list of numbers, a scalar or a pytree, real or complex.
        args: Further arguments of `fun`. Python integers and objects reach it as they are.
        method: A name (``jaxcg methods`` lists them), a `Method`, or a rule function. Also SciPy's
            ``"BFGS"``, ``"L-BFGS-B"`` and ``"CG"``. The default stands in for its ``"SLSQP"``,
            ``"trust-constr"``, ``"TNC"`` and ``"Newton-CG"``.
        jac: A gradient function ``jac(x, *args)``, True if `fun` returns ``(value, grad)``, or
            ``"2-point"`` or ``"3-point"`` for central differences. By default `jax.grad`.
        bounds: A `Bounds`, or SciPy's ``(low, high)`` pair for each variable. `fun` is evaluated
            only inside them, and `gtol` applies to the projected gradient.
        constraints: A `Constraint`, SciPy's dict or either of its classes, or a list of them.
        line_search: By default the method's own; for a paper's method, with that paper's constants.
        gtol: Stop when the gradient norm is at most this. By default, stop when no appreciable
            decrease is left nearby, whatever the units of `fun` and of the variables.
        norm: The norm of that test: 2 or ``jnp.inf``.
        ftarget: Stop as soon as the value is at most this.
        maxiter: The most iterations. By default 200 n, kept between 10,000 and 100,000, or no limit
            if `maxfev` is given.
        maxfev: The most evaluations of `fun`, those for differences included.
        has_aux: Whether `fun` returns ``(value, aux)``, or with ``jac=True``
            ``((value, aux), grad)``.
        precondition: ``precondition(x, v, *args)``, an approximation of ``inverse(Hessian) @ v``
            that is linear in ``v`` and positive definite.
        history: Record this many iterations in ``result.history``.
        callback: ``callback(iterate)``, traced, and run after each iteration. Returning True stops
            the solve. ``iterate`` has ``x``, ``fun``, ``jac``, ``grad_norm``, ``nit``, ``nfev``
            and ``aux``. In a plain call, SciPy's ``callback(xk)`` and any that JAX cannot trace are
            called from Python.
        progress: Show a progress bar on standard error. Nothing else calls the host.
        jit: True compiles the whole solve now, and False drives it from Python. By default a plain
            call changes over once it has been repeated, or has run, for long enough to repay that.
        tol: As in SciPy: `gtol`, or the default test where SciPy's method would test the decrease.
        options: SciPy's, such as ``maxiter``, ``maxfun``, ``gtol``, ``ftol``, ``maxcor``, ``eps``
            and ``disp``. One that cannot be honoured is an error.
        hess: Refused, with advice.
        hessp: Likewise.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> def rosenbrock(x):
    ...     return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    >>> result = jaxcg.minimize(rosenbrock, [-1.2, 1.0])
    >>> bool(result.success), result.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    if fun is None:
        raise TypeError("fun must be a function, not None. Pass f, not f(x).")
    constraints = gather(constraints)
    settings = Options._make(
        (method, line_search, norm, jac, has_aux, precondition, history, callback, progress)
    )
    thresholds = {"gtol": gtol, "ftarget": ftarget, "maxiter": maxiter, "maxfev": maxfev}
    if not scipy_style.is_used(method, jac, tol, options, hess, hessp):
        return _solve(fun, settings, as_start(x0), args, thresholds, bounds, constraints, jit)

    given = settings._asdict() | thresholds | {"is_bounded": bounds is not None or constraints}
    theirs = scipy_style.translate(given, tol, options, hess, hessp)
    given |= theirs.changes
    settings = Options._make(given[name] for name in Options._fields)
    thresholds = {name: given[name] for name in thresholds}
    x0 = as_start(scipy_style.start(x0))
    result = _solve(fun, settings, x0, args, thresholds, bounds, constraints, jit, theirs)
    result = dataclasses.replace(result, _remark=f"{result._remark} {theirs.remark}".strip())
    if theirs.displays:
        print(result)
    return result


def _solve(
    fun: Any,
    options: Options,
    x0: Any,
    args: Any,
    thresholds: dict[str, Any],
    bounds: Any,
    constraints: tuple[Any, ...],
    jit: bool | None,
    theirs: scipy_style.Translation | None = None,
) -> Result:
    """Choose who runs the user's functions: JAX, or Python."""
    call.check_jit(jit)
    is_plain, steps = not jit and xla.is_outermost(), theirs and theirs.steps
    if steps and (constraints or not is_plain):
        raise ValueError(
            "Finite differences can be asked for only in a plain call without constraints. Leave "
            "out jac='2-point', eps and the like: JAX differentiates what it can trace."
        )

    def limits(in_float64: bool) -> Limits:
        if in_float64:
            exact = None if bounds is None else untraced.bounds(bounds, untraced.flatten(x0)[0])
            return check_limits(*thresholds.values())._replace(bounds=exact)
        checked = call.limits(*thresholds.values())
        return checked if bounds is None else checked._replace(bounds=check_bounds(bounds, x0))

    fun = fun if steps else fidelity.as_written(fun, x0, args, bounds, jit)
    callback = options.callback
    if is_plain and callable(callback) and (theirs or scipy_style.is_for_scipy(callback)):
        options = options._replace(callback=InPython(callback))
    if constraints:
        from jaxcg.constraints.solve import solve

        return solve(fun, options, x0, args, limits(is_plain), constraints, jit)
    if not is_plain:
        return minimising.solve(fun, options, x0, args, limits(False), jit)
    now, options = (None, options) if steps else _capture(fun, options, x0, args)
    if now is None:
        return Objective(fun, check(options), x0, args, limits(True)).solve(steps)
    return minimising.run(now, options, x0, args, limits(False), jit)


def _capture(fun: Any, options: Options, x0: Any, args: Any) -> tuple[call.Call | None, Options]:
    """For a plain call: the functions, unless Python must run them, and the options to go with."""
    callback = options.callback
    if not callable(callback):
        return untraced.capture(fun, options, x0, args), options
    if type(callback) is not InPython:
        in_python = options._replace(callback=InPython(callback))
        with contextlib.suppress(Exception):  # any but the callback's refusal comes up again
            now = untraced.capture(fun, options, x0, args)
            return now, options if now else in_python
        options = in_python
    return untraced.capture(fun, options._replace(callback=None), x0, args), options
