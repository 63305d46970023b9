"""`root`: one system, or many."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxcg.api import scipy_keywords
from jaxcg.backend import xla
from jaxcg.driver.solve import solve
from jaxcg.driver.task import Task
from jaxcg.inputs.bounds import from_sides
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import as_start
from jaxcg.oracle.function import Function, checked
from jaxcg.results.root import RootResult
from jaxcg.solvers.least_squares.algorithm import check_solver
from jaxcg.solvers.roots.algorithm import RootFinding
from jaxcg.sweep import engine
from jaxcg.sweep.engine import Batching


@xla.allows_transfers
def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    jac: Callable[..., Any] | bool | str | None = None,
    solver: str = "auto",
    tol: Any = None,
    ftarget: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    history: int = 0,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    jit: bool | None = None,
    multistart: bool = False,
    args_axes: Any = None,
    lanes: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> RootResult:
    """Solve n equations in n variables, by Newton's method and Levenberg-Marquardt descents.

    Success means that every residual is zero to the precision and Newton's step is small, in any
    units. A minimum of the residuals' norm that is no root has the status ``NO_ROOT``. It
    works under `jax.jit` and `jax.vmap`, and ``x`` has derivatives, in either mode and to any
    order, with respect to `args` and whatever `fun` closes over.

    Args:
        fun: ``fun(x, *args)``, the residuals: an array or a pytree, with as many entries as x. In
            a plain call it need not be written with JAX.
        x0: The start: an array, a list of numbers, a scalar or a pytree, real or complex.
        args: Further arguments of `fun`.
        bounds: A `Bounds`, or ``(lower, upper)``. `fun` is evaluated only inside them. With one
            unknown, a change of sign between them is always found.
        jac: ``jac(x, *args)``, with a row for each equation, True if `fun` returns both, or a name
            for differences as in `minimize`. By default JAX's derivative, if it can trace `fun`.
        solver: "direct" factors the Jacobian; "cg" needs only products with it, and memory linear
            in n. "auto" factors a sparse one beyond 256 variables. Else it is direct up to 1,024.
        tol: Stop once a converging step changes no variable by more than this share of itself.
        ftarget: Stop as soon as no residual is larger than this.
        maxiter: The most steps, by default as for `minimize`.
        maxfev: The most evaluations.
        history: As for `minimize`, like `callback` and `progress`. Their ``fun`` is the norm of the
            residuals, and ``jac`` holds those. A callback may also be SciPy's ``callback(x, f)``.
        jit: As for `minimize`. "cg" is always compiled whole.
        multistart: The leading axis of `x0` runs over starts, and the result gets that axis too.
            `args_axes`, `lanes`, `mesh` and `checkpoint` then work as in `multistart`.
        method: Any of SciPy's names. The same method serves them all.
        options: SciPy's ``xtol``, ``fatol``, ``maxiter`` and ``maxfev``.

    >>> import jaxcg
    >>> result = jaxcg.root(lambda x: [x[0] ** 2 + x[1] ** 2 - 25, x[0] - x[1] - 1], [5.0, 1.0])
    >>> bool(result.success), result.x.round(6).tolist()
    (True, [4.0, 3.0])
    """
    check_solver(solver)
    own = {"tol": tol, "ftarget": ftarget, "maxiter": maxiter, "maxfev": maxfev}
    given, steps, *_ = scipy_keywords.for_root(method, options, jac, callback, **own)
    fun, jac = _apart(checked(fun)) if jac is True else (checked(fun), given["jac"])
    task = Task(
        RootFinding(solver, jac is None),
        (Function(fun, jac),),
        as_start(x0 if method is None or multistart else scipy_keywords.start(x0)),
        args,
        given["limits"]._replace(bounds=from_sides(bounds)),
        Options(history=history, callback=given["callback"], progress=progress),
        jit,
        None if solver == "cg" else steps,
    )
    batching = Batching(args_axes, lanes, mesh, checkpoint)
    if multistart:
        return engine.solve_as_written(task, batching)  # type: ignore[no-any-return]
    batching.refuse()
    result: RootResult = solve(task)
    if method is not None:
        vars(result)["method"] = method  # by which SciPy's programs label their results
    return result


def _apart(fun: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Two functions for the residuals and the Jacobian, which share a call from Python."""
    last: list[Any] = [None, None]

    def both(x: Any, *args: Any) -> Any:
        if isinstance(x, np.ndarray) and np.array_equal(x, last[0]):
            return last[1]
        at = x.copy() if isinstance(x, np.ndarray) else None
        pair = fun(x, *args)
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError("With jac=True, fun must return a pair (residuals, Jacobian).")
        if at is not None:
            last[:] = at, pair
        return pair

    return lambda x, *args: both(x, *args)[0], lambda x, *args: both(x, *args)[1]
