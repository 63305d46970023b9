"""`least_squares`: one problem, or many."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from jaxcg.api import scipy_keywords
from jaxcg.backend import xla
from jaxcg.driver import solve
from jaxcg.driver.task import Task
from jaxcg.fitting import constrained, faults, lazy, losses, rounding
from jaxcg.inputs.bounds import from_sides
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import as_start
from jaxcg.oracle.function import Function, as_arrays, checked, of_constraints
from jaxcg.results.fit import LeastSquaresResult
from jaxcg.solvers.least_squares.algorithm import LeastSquares, check_solver
from jaxcg.sweep import engine
from jaxcg.sweep.engine import Batching


@xla.allows_transfers
def least_squares(
    residuals: Callable[..., Any] | None = None,
    x0: Any = None,
    args: Any = (),
    bounds: Any = None,
    *,
    constraints: Any = (),
    loss: losses.Loss = "linear",
    f_scale: Any = 1.0,
    solver: str = "auto",
    gtol: Any = None,
    ftarget: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    history: int = 0,
    callback: Callable[..., Any] | None = None,
    multistart: bool = False,
    args_axes: Any = None,
    lanes: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    jac: Callable[..., Any] | str | None = None,
    jit: bool | None = None,
    **scipy: Any,
) -> LeastSquaresResult:
    """Minimise half the sum of squared residuals, by the Levenberg-Marquardt method.

    The units of the variables and of the residuals do not matter. Like `minimize` it
    works under `jax.jit` and `jax.vmap`, reports a numerical failure as a status,
    and has derivatives of ``x`` and ``cost`` with respect to `args` and closed-over values.

    Args:
        residuals: ``residuals(x, *args)``, an array or a pytree of arrays. In a plain call it
            need not be written with JAX.
        x0: The start: an array, a list of numbers, a scalar or a pytree, real or complex.
        args: Further arguments of `residuals`.
        bounds: A `Bounds`, or SciPy's ``(lower, upper)``.
        constraints: As for `minimize`, whose constrained solver then minimises the cost.
        loss: "linear", or SciPy's "soft_l1", "huber", "cauchy" or "arctan", which tame outliers.
            Or, as in SciPy, a NumPy function that returns rho and its first two derivatives.
        f_scale: The size of residual at which such a loss starts to give way.
        solver: "direct" factors the Jacobian; "cg" needs only products with it, and memory linear
            in the problem's size. "auto" is direct up to 256 variables and 2**25 entries.
            With more variables it factors a Jacobian that it finds to be sparse.
        gtol: Stop when the projected gradient's 2-norm is at most this. By default the solve goes
            as far as the dtype allows.
        ftarget: Stop as soon as the cost is at most this.
        maxiter: The most steps, by default as for `minimize`.
        maxfev: The most evaluations.
        multistart: The leading axis of `x0` runs over starts, and the result gets that axis too.
            `args_axes`, `lanes`, `mesh` and `checkpoint` then work as in `multistart`.
        history: As for `minimize`, like `callback` and `progress`. Their ``fun`` is the cost.
        jac: ``jac(x, *args)``, with a row for each residual, or a name for differences as in
            `minimize`. By default JAX's derivative or, if it cannot trace `residuals`, differences.
        jit: As for `minimize`. "cg" is always compiled whole.
        **scipy: SciPy's other keywords, such as ``fun``, ``ftol``, ``xtol`` and ``max_nfev``.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> fit = jaxcg.least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1.0])
    >>> bool(fit.success), fit.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    residuals = scipy_keywords.either("least_squares", "residuals", residuals, "fun", scipy)
    checked(residuals, "residuals")
    if x0 is None:
        raise TypeError("least_squares() is missing its start, x0.")
    named = scipy.pop("kwargs", None)
    residuals = functools.partial(residuals, **named) if named else residuals
    is_theirs = scipy.get("method") is not None
    x0 = scipy_keywords.start(x0) if is_theirs and not multistart else x0
    args, jac = scipy_keywords.args_and_jac(residuals, args, jac, is_theirs)
    jac = functools.partial(jac, **named) if named and callable(jac) else jac
    given, steps, displays, _ = scipy_keywords.for_fit("least_squares", scipy, maxfev, jac)
    check_solver(solver := given["solver"] or solver)
    outer, scale, limiting = None, None, of_constraints(constraints)
    if callable(loss):
        losses.check_function(loss)
    if callable(loss) or losses.check(loss) != "linear":
        outer = functools.partial(_softened, loss, scale := losses.check_scale(f_scale))
    task = Task(
        constrained.under(limiting, LeastSquares(solver, given["slack"])),
        (Function(residuals, given["jac"], outer=outer), *limiting),
        as_start(x0),
        args,
        Limits(gtol, ftarget, maxiter, given["maxfev"], from_sides(bounds)),
        Options(history=history, callback=callback, progress=progress),
        jit,
        None if solver == "cg" else steps,
    )
    batching = Batching(args_axes, lanes, mesh, checkpoint)
    result: LeastSquaresResult
    if multistart:
        result = engine.solve_as_written(task, batching)
        rounding.warn_of(result, lambda: engine.arrays_read(task, args_axes), args=args)
        result._with_source(lazy.of_batch(task, args_axes, result, loss, scale))
    else:
        batching.refuse()
        result = _one(solve.as_written(task), loss, scale)
    if displays:
        print(result)
    return result


def _softened(loss: losses.Loss, f_scale: Any, returned: Any, *_: Any) -> Any:
    """The residuals whose plain cost is the robust one."""
    return [losses.soften(loss, leaf, f_scale) for leaf in jax.tree.leaves(as_arrays(returned))]


def _one(task: Task, loss: losses.Loss, f_scale: Any) -> LeastSquaresResult:
    """One solve, with the source of its lazy fields."""
    result: LeastSquaresResult = solve.run(task, call := solve.capture(task))
    if fault := faults.find(task, call, result):
        result._cause = "The derivative of residual {} in x[{}] is not finite.".format(*fault)
    if call is not None:
        rounding.warn_of(result, lambda: jax.tree.leaves(call.args), args=task.args)
    return result._with_source(lazy.of_one(task, call, result, loss, f_scale))
