"""`least_squares`: one problem, or many."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from jaxcg.api import scipy_keywords
from jaxcg.backend import xla
from jaxcg.driver import solve, stepwise
from jaxcg.driver.task import Task, compiled, traced_problem
from jaxcg.fitting import faults, losses, rounding
from jaxcg.inputs.bounds import from_sides
from jaxcg.inputs.limits import Limits, check_limits
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space, as_start
from jaxcg.oracle.capture import Call
from jaxcg.oracle.function import Function, as_arrays, checked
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
    loss: str = "linear",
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
        loss: "linear", or SciPy's "soft_l1", "huber", "cauchy" or "arctan", which tame outliers.
        f_scale: The size of residual at which such a loss starts to give way.
        solver: "direct" factors the Jacobian; "cg" needs only products with it, and memory linear
            in the problem's size. "auto" is direct up to 256 variables and 2**25 entries.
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
    args, jac = scipy_keywords.args_and_jac(residuals, args, jac)
    jac = functools.partial(jac, **named) if named and callable(jac) else jac
    given, steps, displays, _ = scipy_keywords.for_fit("least_squares", scipy, maxfev, jac)
    check_solver(solver := given["solver"] or solver)
    outer = None
    if losses.check(loss) != "linear":
        outer = functools.partial(_softened, loss, losses.check_scale(f_scale))
    task = Task(
        LeastSquares(solver, given["slack"]),
        (Function(residuals, given["jac"], outer=outer),),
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
    else:
        batching.refuse()
        result = _one(solve.as_written(task))
    if displays:
        print(result)
    return result


def _softened(loss: str, f_scale: Any, returned: Any, *_: Any) -> Any:
    """The residuals whose plain cost is the robust one."""
    return [losses.soften(loss, leaf, f_scale) for leaf in jax.tree.leaves(as_arrays(returned))]


def _one(task: Task) -> LeastSquaresResult:
    """One solve, with the source of its `fun` and `jac`, which are those before any loss."""
    result: LeastSquaresResult = solve.run(task, call := solve.capture(task))
    if fault := faults.find(task, call, result):
        result._cause = "The derivative of residual {} in x[{}] is not finite.".format(*fault)
    raw = task._replace(functions=(task.functions[0]._replace(outer=None),), options=Options())
    if call is None:
        oracle, x = stepwise.oracle_at(raw, None, result.x)
        return result._with_source(dict(zip(("fun", "jac"), oracle.gradients(x), strict=True)).get)
    rounding.warn_of(result, lambda: jax.tree.leaves(call.args), args=task.args)
    unchanged: Any = solve.capture(raw) if task.functions[0].outer else call
    return result._with_source(functools.partial(_look, unchanged, result.x, jax.enable_x64.value))


def _look(call: Call, x: Any, x64: bool, name: str) -> Any:
    with jax.enable_x64(x64):
        return compiled(_field, call, name)(x, call.args, check_limits(Limits()))


def _field(call: Call, x: Any, limits: Limits, name: str) -> jax.Array:
    _, x, _, (oracle,), _ = traced_problem(call, x, limits, Space.flat)
    return oracle.values(x) if name == "fun" else oracle.jacobian(x)[1].T  # type: ignore[no-any-return]
