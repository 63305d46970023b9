"""`root`: one system, or many."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxcg import tree
from jaxcg.backend import xla
from jaxcg.fitting import sources
from jaxcg.fitting.keywords import with_jac
from jaxcg.fitting.plain import gains
from jaxcg.fitting.solve import as_bounds, refuse_batch_options
from jaxcg.fitting.whole import check_solver
from jaxcg.inputs import call, scipy_style
from jaxcg.inputs.bounds import check_bounds
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options, check_limits
from jaxcg.inputs.space import Space, as_start, on_host
from jaxcg.oracle import fidelity, untraced
from jaxcg.results.root import RootResult, image_of, report
from jaxcg.roots import keywords, plain, whole
from jaxcg.sweep import engine


@xla.allows_transfers
def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    jac: Callable[..., Any] | bool | None = None,
    solver: str = "auto",
    tol: Any = None,
    ftarget: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    jit: bool | None = None,
    multistart: bool = False,
    args_axes: Any = None,
    lanes: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> RootResult:
    """Solve n equations in n variables, by Newton's method and Levenberg-Marquardt descents.

    Success means that every residual is zero to the precision, whatever the units of the variables
    and of the equations. A minimum of their norm that is no root has the status ``NO_ROOT``. It
    works under `jax.jit` and `jax.vmap`, and ``x`` has derivatives, in either mode and to any
    order, with respect to `args` and whatever `fun` closes over.

    Args:
        fun: ``fun(x, *args)``, the residuals: an array or a pytree, with as many entries as x. In
            a plain call it need not be written with JAX.
        x0: The start: an array, a list of numbers, a scalar or a pytree, real or complex.
        args: Further arguments of `fun`.
        bounds: A `Bounds`, or ``(lower, upper)``. `fun` is evaluated only inside them.
        jac: ``jac(x, *args)``, with a row for each equation, or True if `fun` returns both. By
            default JAX's derivative or, if it cannot trace `fun`, finite differences.
        solver: "direct" factors the Jacobian; "cg" needs only products with it, and memory linear
            in n. "auto" is direct up to 1,024 variables.
        tol: Stop once a converging step changes no variable by more than this share of itself.
        ftarget: Stop as soon as no residual is larger than this.
        maxiter: The most steps, by default as for `minimize`.
        maxfev: The most evaluations.
        jit: As for `minimize`. "cg" is always compiled whole.
        multistart: The leading axis of `x0` runs over starts, and the result gets that axis too.
            `args_axes`, `lanes`, `mesh`, `progress` and `checkpoint` then work as in `multistart`.
        method: Any of SciPy's names. The same method serves them all.
        options: SciPy's ``xtol``, ``fatol``, ``maxiter`` and ``maxfev``.

    >>> import jaxcg
    >>> result = jaxcg.root(lambda x: [x[0] ** 2 + x[1] ** 2 - 25, x[0] - x[1] - 1], [5.0, 1.0])
    >>> bool(result.success), result.x.round(6).tolist()
    (True, [4.0, 3.0])
    """
    check_solver(solver)
    own = {"tol": tol, "ftarget": ftarget, "maxiter": maxiter, "maxfev": maxfev}
    thresholds = keywords.thresholds(method, options, **own)
    x0 = as_start(x0 if method is None or multistart else scipy_style.start(x0))
    (fun, jac), bounds = keywords.functions(fun, jac), as_bounds(bounds)
    fun = fun if multistart else fidelity.as_written(fun, x0, args, bounds, jit)
    traced, settings = with_jac(fun, jac), (solver, jac is None)
    sweep = {"args_axes": args_axes, "lanes": lanes, "mesh": mesh, "checkpoint": checkpoint}
    sweep["progress"] = progress or None
    result: RootResult
    if multistart:
        result = engine.run(
            _whole, traced, Options(), x0, args, thresholds, *settings, bounds=bounds, **sweep
        )
        return result
    refuse_batch_options(sweep, "Pass multistart=True, with a leading axis of starts in x0")
    now = untraced.capture(traced, Options(), x0, args, jit)
    if now is None:
        return _in_python(fun, jac, x0, args, bounds, thresholds, solver)
    limits = call.limits(*thresholds)._replace(bounds=check_bounds(bounds, x0))

    def in_steps() -> tuple[RootResult, int] | None:
        start = on_host(x0)
        space = Space.flat(start)
        if not whole.is_dense(solver, space.size) or (jit is None and not gains(space.size, 1)):
            return None
        program = sources.Program.of(now, space)
        image = call.helper(_image, now, space, *_types(now.args))
        source = program.source(now.args)
        end = plain.solve(source, space, space.pack(start), limits, source.eps, jac is None)
        return report(end, space, image), int(end.nfev)

    result = call.run(_whole, now, x0, limits, None, *settings, jit=jit, in_steps=in_steps)
    return result


def _types(args: tuple[Any, ...]) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(args)
    return structure, *map(jax.typeof, leaves)


def _image(fun: Any, _: Options, space: Space, structure: Any, *types: Any) -> Space:
    def residuals(x: Any, *leaves: Any) -> Any:
        return keywords.arrays(fun(space.unpack(x), *structure.unflatten(leaves)))

    x = jax.ShapeDtypeStruct((space.size,), space.dtype)
    return image_of(jax.eval_shape(residuals, x, *types), space)


def _whole(
    fun: Any, _: Options, x0: Any, args: Any, limits: Limits, lanes: Any, *settings: Any
) -> RootResult:
    with tree.mesh_of(x0):
        return whole.solve(lambda x: keywords.arrays(fun(x, *args)), x0, limits, lanes, *settings)


def _in_python(
    fun: Any, jac: Any, x0: Any, args: Any, bounds: Any, thresholds: tuple[Any, ...], solver: str
) -> RootResult:
    if solver == "cg":
        raise ValueError(
            "JAX cannot trace fun, and solver='cg' needs its products with the Jacobian. Write it "
            "with jax.numpy, or drop solver."
        )
    (space, x), returned = untraced.flatten(x0), None

    def noted(*given: Any) -> Any:
        nonlocal returned
        return (returned := fun(*given))

    bounds = untraced.bounds(bounds, space)
    source, _ = sources.in_python(noted, jac, args, space, x, bounds)
    image = image_of(keywords.arrays(returned, np), space)
    limits = check_limits(*thresholds)._replace(bounds=bounds)
    result = report(plain.solve(source, space, x, limits, image.eps, False), space, image)
    result._remark = untraced.remark(jac is not None)
    return result
