"""`minimize` and `multistart`."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxcg.api import handover, scipy_keywords
from jaxcg.backend import xla
from jaxcg.directions.method import Method
from jaxcg.directions.products import Rule
from jaxcg.driver.solve import solve
from jaxcg.driver.task import Task
from jaxcg.fitting.hessian import inverse_hessian
from jaxcg.inputs import constraints as forms
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Iterate, Options
from jaxcg.inputs.space import as_start
from jaxcg.linesearch import LineSearch
from jaxcg.oracle.function import Function, checked, of_constraints
from jaxcg.results.minimum import Result
from jaxcg.solvers.constrained.algorithm import ConstrainedMinimisation
from jaxcg.solvers.minimiser.algorithm import Minimisation
from jaxcg.sweep import engine
from jaxcg.sweep.engine import Batching

_BOUNDED, _CONSTRAINED = Minimisation(), ConstrainedMinimisation()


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
    warm: Result | None = None,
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
    hess: Any = None,
    hessp: Any = None,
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
            ``"BFGS"``, ``"L-BFGS-B"`` and ``"CG"``. The default stands in for its other
            methods with derivatives. Those with none, such as ``"Nelder-Mead"``, are handed to
            SciPy, in a plain call.
        jac: A gradient function ``jac(x, *args)``, True if `fun` returns ``(value, grad)``, or
            ``"2-point"`` or ``"3-point"`` for central differences in a plain call. By default
            `jax.grad`.
        bounds: A `Bounds`, or SciPy's ``(low, high)`` pair for each variable. `fun` is evaluated
            only inside them, and `gtol` applies to the projected gradient.
        constraints: A `Constraint`, SciPy's dict or either of its classes, or a list of them.
        warm: The result of a problem of the same shape, whose multipliers a large and sparse one
            starts from. The point is still `x0`: pass ``warm.x``, or a shifted copy.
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
        callback: ``callback(iterate)``, run after each iteration. Returning True stops the solve.
            ``iterate`` has ``x``, ``fun``, ``jac``, ``grad_norm``, ``nit``, ``nfev`` and ``aux``.
            A plain call runs it in Python, and takes SciPy's forms too. Otherwise it is traced.
        progress: Show a progress bar on standard error. It calls the host.
        jit: True compiles the solver together with `fun`, which repays a million steps. False runs
            the loop in Python.
        tol: As in SciPy: `gtol`, or the default test where SciPy's method would test the decrease.
        options: SciPy's, such as ``maxiter``, ``maxfun``, ``gtol``, ``ftol``, ``maxcor``, ``eps``
            and ``disp``. One that cannot be honoured is an error.
        hess: Accepted, and not needed: curvature is learnt from gradients.
        hessp: Likewise.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> def rosenbrock(x):
    ...     return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    >>> result = jaxcg.minimize(rosenbrock, [-1.2, 1.0])
    >>> bool(result.success), result.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    limits = Limits(gtol, ftarget, maxiter, maxfev, bounds)
    settings = Options(method, line_search, norm, precondition, history, callback, progress)
    if handover.takes(method):
        x0, options = scipy_keywords.start(x0), scipy_keywords.as_dict(options)
        task = task_of(fun, jac, has_aux, constraints, x0, args, limits, settings, jit)
        return handover.minimize(task, constraints, options, tol=tol)
    if not scipy_keywords.is_used(method, tol, options, hess, hessp):
        task = task_of(fun, jac, has_aux, constraints, x0, args, limits, settings, jit, warm)
        return solve(task)  # type: ignore[no-any-return]
    given = settings._asdict() | limits._asdict() | {"jac": jac}
    given["is_bounded"] = bounds is not None or forms.gather(constraints)
    theirs = scipy_keywords.for_minimize(given, tol, options, hess, hessp)
    given |= theirs.changes
    limits = Limits._make(map(given.get, Limits._fields))
    settings = Options._make(map(given.get, Options._fields))
    x0 = scipy_keywords.start(x0)
    task = task_of(fun, given["jac"], has_aux, constraints, x0, args, limits, settings, jit, warm)
    path = scipy_keywords.Path(task.x0, settings.callback)
    if returns_all := bool(options and options.get("return_all")):
        if not task.is_plain:
            raise ValueError("options['return_all'] is for a plain call. Pass history=k.")
        task = task._replace(options=settings._replace(callback=path))
    result: Result = solve(task._replace(steps=theirs.steps))
    result._remark = f"{result._remark} {theirs.remark}".strip()
    if returns_all:
        vars(result)["allvecs"] = jax.device_get(path.points)
    if task.is_plain:
        how = {
            "bounds": bounds,
            "constraints": constraints,
            "jac": given["jac"],
            "has_aux": has_aux,
        }
        result._with_source(functools.partial(inverse_hessian, fun, args=args, **how))
    if theirs.displays:
        print(result)
    return result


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
        lanes: How many solves each core or device works on at once. A native kernel takes a power
            of two up to 32, and a GPU by default up to 65,536.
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
    limits = Limits(gtol, ftarget, maxiter, maxfev, bounds)
    settings = Options(method, line_search, norm, precondition, history, callback, progress)
    starts = as_start(starts, "starts")
    task = task_of(fun, jac, has_aux, constraints, starts, args, limits, settings)
    return engine.solve_as_written(task, Batching(args_axes, lanes, mesh, checkpoint))  # type: ignore[no-any-return]


def task_of(
    fun: Any,
    jac: Any,
    has_aux: bool,
    constraints: Any,
    x0: Any,
    args: Any,
    limits: Limits,
    options: Options,
    jit: bool | None = None,
    warm: Result | None = None,
) -> Task:
    """The task of a minimisation."""
    jac, steps = scipy_keywords.read_jac(jac)
    functions = Function(checked(fun), jac, True, has_aux), *of_constraints(constraints, warm)
    algorithm = _CONSTRAINED if len(functions) > 1 else _BOUNDED
    return Task(algorithm, functions, as_start(x0), args, limits, options, jit, steps)
