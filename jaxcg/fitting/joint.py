"""One fit of all the rows of a batch, in which some parameters have one value for every row."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.driver import solve
from jaxcg.driver.derivatives import implicit
from jaxcg.driver.task import Task
from jaxcg.fitting import evaluation, misfit, parameters
from jaxcg.fitting.data import Data
from jaxcg.fitting.results import CurveFit
from jaxcg.fitting.search import start
from jaxcg.fitting.task import Fitting
from jaxcg.inputs.bounds import Bounds
from jaxcg.inputs.callbacks import InPython
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Iterate, Options
from jaxcg.inputs.space import Space
from jaxcg.linalg.factor import norm, reciprocal
from jaxcg.oracle.function import Function
from jaxcg.oracle.residuals import Residuals
from jaxcg.results.status import Status
from jaxcg.solvers.least_squares import covariance
from jaxcg.solvers.least_squares.algorithm import LeastSquares
from jaxcg.solvers.least_squares.covariance import Spread

# Up to this many rows, fitting each from Python is quicker than compiling a batch.
FEW_ROWS = 16
# A singular value of columns of norm 1 counts as 0 within this many rounding errors.
ROUNDINGS = 32


def fit(fitting: Fitting, starts: Any, given: np.ndarray, shared: np.ndarray) -> CurveFit:
    """The joint fit. Only the `given` columns of `starts` are the user's."""
    for name in fitting.batching.given:
        raise ValueError(f"{name} is for separate fits, but shared makes them one. Drop {name}.")
    if given.all():
        return _solve(fitting, starts, shared)
    starts, spent = _find_starts(fitting.changed(options=Options()), starts, given, shared)
    fits = _solve(fitting, starts, shared)
    return dataclasses.replace(fits, nfev=fits.nfev + spent, searched=True)


def _find_starts(fitting: Fitting, starts: Any, given: Any, shared: Any) -> tuple[Any, Any]:
    """A few rows alone propose the shared values, and then each row is fitted with those held."""
    count, spent = len(starts), 0

    def few(fitting: Fitting, count: int) -> Fitting:
        return (
            fitting.changed(jit=False) if count <= FEW_ROWS and not fitting.problem.jit else fitting
        )

    if (shared & ~given).any():
        rows = np.unique(np.linspace(0, count - 1, start.PILOTS).round().astype(int))
        pilots = start.fit(few(fitting.rows(rows, starts), len(rows)), starts[rows], given)
        xp = jnp if fitting.is_traced(pilots) else np
        x, stderr = (xp.asarray(a) for a in (pilots.x, pilots.stderr))
        # The proposal that the other rows find the least surprising.
        with np.errstate(all="ignore"):
            surprise = xp.log1p(xp.nan_to_num(((x[:, None] - x[None]) / stderr[None]) ** 2))
        surprise = surprise[..., shared].sum((1, 2)) + xp.where(pilots.success, 0, math.inf)
        starts = xp.where(*xp.broadcast_arrays(shared & ~given, x[xp.argmin(surprise)], starts))
        spent = spent + xp.zeros(count, np.int32) + xp.asarray(pilots.nfev).sum() // count
    lower, upper = parameters.sides(fitting.problem.bounds, starts)
    xp = tree.library(starts, lower, upper)
    starts = xp.clip(*xp.broadcast_arrays(starts, lower, upper))
    if shared.all():
        return starts, spent
    held = fitting.changed(bounds=parameters.pinned(fitting.problem.bounds, starts, shared))
    alone = start.fit(few(held, count), starts, given | shared)
    return lax.stop_gradient(alone.x) if fitting.is_traced(alone) else np.asarray(
        alone.x
    ), spent + alone.nfev


def _solve(fitting: Fitting, starts: Any, shared: np.ndarray) -> CurveFit:
    """Least squares needs no Jacobian where there are many variables."""
    problem, (count, n) = fitting.problem, starts.shape
    compiled = fitting.changed(jit=problem.jit or None).is_compiled(starts)
    places = np.zeros((count, n), int)  # of each parameter of each row among the variables
    places[:, shared] = np.arange(shared.sum())
    places[:, ~shared] = shared.sum() + np.arange(count * (~shared).sum()).reshape(count, -1)

    def packed(rows: Any, common: str) -> Any:
        xp = tree.library(rows)
        rows = xp.broadcast_to(rows, (count, n))
        return xp.concatenate(
            [getattr(xp, common)(rows[:, shared], axis=0), rows[:, ~shared].ravel()]
        )

    def misfits(params: Any) -> misfit.Misfit:
        return fitting.each(lambda p, data: problem.misfit(p, *data), params, compiled)  # type: ignore[no-any-return]

    bounds = problem.bounds
    if bounds is not None:
        lower, upper = parameters.sides(bounds, starts)
        bounds = Bounds(packed(lower, "max"), packed(upper, "min"))
    function = Function(lambda variables: misfits(variables[places]).residuals)
    limits = Limits(None, None, problem.maxiter, problem.maxfev, bounds)
    task = Task(
        LeastSquares("auto", problem.slack), (function,), packed(starts, "median"), (), limits,
        problem.options, problem.jit,
    )  # fmt: skip
    if callback := problem.options.callback:
        shown = InPython(callback) if task.is_plain else callback

        def of_rows(now: Iterate) -> Any:
            fields = {name: getattr(now, name) for name in Iterate._fields}
            return shown(Iterate(**fields | {"x": now.x[places], "jac": now.jac[places]}))

        task = task._replace(options=problem.options._replace(callback=of_rows))
    found = solve.solve(task)
    x, active = found.x[places], None if bounds is None else found.active[places]
    history = jax.tree.map(
        lambda a: tree.library(a).broadcast_to(a, (count, *a.shape)), found.history
    )
    if history and history.x is not None:
        history = history._replace(x=found.history.x[:, places].swapaxes(0, 1))
    with jax.enable_x64(jax.enable_x64.value or not compiled):
        there = misfits(x)
        held = np.zeros((count, n), bool) if active is None else active != 0
        columns = _columns(fitting, x, compiled)
        cost = jnp.sum(there.residuals.reshape(count, -1) ** 2, 1).astype(x.dtype) / 2
        cost -= fitting.lift(x.dtype) if problem.loss == "poisson" else 0
        numbers = there.points.sum(), lax.stop_gradient(cost.sum()), found.status
        pcov, stderr, undetermined, dof = _errors(
            columns, held, shared, *numbers, problem.absolute_sigma
        )
        counts = found.status, found.nit, found.nfev, dof
        status, nit, nfev, dof = (jnp.full(count, a, jnp.int32) for a in counts)
    fits = CurveFit(
        x, cost, status, nit, nfev, active, pcov, stderr, undetermined, dof, problem.names,
        problem.absolute_sigma, _remark=found._remark, history=history,
    )  # fmt: skip
    return fits if compiled else jax.device_get(fits)  # type: ignore[no-any-return]


def _columns(fitting: Fitting, params: Any, compiled: bool) -> Any:
    """For each row, columns whose inner products are the curvature of its cost."""
    problem = fitting.problem

    def of_row(params: Any, data: Data) -> Any:
        def curved(found: misfit.Misfit) -> Array:
            return (found.residuals if found.curved is None else found.curved).ravel()

        if compiled:
            of = Residuals.of(lambda p: curved(problem.misfit(p, *data)), Space.flat(params))
            return of.jacobian(params)[1]
        rows = evaluation.lineariser(problem.model, data.y.shape, data.x, params)(params)

        def near(step: Array) -> Array:
            values = (rows[-1] + step @ rows[:-1]).reshape(data.y.shape)
            return curved(misfit.of_values(problem.loss, problem.f_scale, values, *data))

        return jax.jacfwd(near)(np.zeros(len(params))).T

    if compiled:
        return implicit.opaque(jax.jit(lambda: fitting.each(of_row, params, True)))
    return fitting.each(of_row, params, False)


@jax.jit(static_argnames="absolute_sigma")
def _errors(
    columns: Array,
    held: Array,
    shared: Array,
    points: Array,
    cost: Array,
    status: Array,
    absolute_sigma: bool,
) -> tuple[Array, Array, Array, Array]:
    """Each row's block of the covariance of all parameters, by the Schur complement.

    Returns the fields `pcov`, `stderr`, `undetermined` and `dof`.
    """
    n = columns.shape[1]
    norms = jnp.where(held, 0, norm(columns))
    unit = reciprocal(jnp.where(shared[None], norm(norms.T)[None], norms))
    scaled = jnp.nan_to_num(columns * unit[..., None]).swapaxes(1, 2)
    own, common = (jnp.where(flags[None, None], scaled, 0) for flags in (~shared, shared))
    with jax.default_matmul_precision("highest"):
        basis, root, null = jax.vmap(_invert)(own)
        overlap = basis.swapaxes(1, 2) @ common
        _, shared_root, shared_null = _invert((common - basis @ overlap).reshape(-1, n))
        # How each row's parameters follow a change of the shared ones.
        follow = jnp.diag(shared.astype(root.dtype))[None] - root @ overlap
        roots = jnp.concatenate([root, follow @ shared_root[None]], 2)
        nulls = jnp.concatenate(
            [jnp.where(shared[None, :, None], 0, null), follow @ shared_null[None]], 2
        )
    undetermined = ~held & (norm(nulls) > math.sqrt(jnp.finfo(root.dtype).eps))
    rank = jnp.sum(jnp.any(root != 0, 1)) + jnp.sum(jnp.any(shared_root != 0, 0))
    dof = points - rank
    spread = jax.vmap(covariance.from_root)(roots, unit, undetermined)
    if not absolute_sigma:
        noise = jnp.sqrt(2 * cost / dof.astype(cost.dtype))
        spread = spread._replace(stderr=jnp.where(dof > 0, spread.stderr * noise, jnp.inf))
    stderr, pcov = jax.vmap(Spread.flagged)(spread, ~held & (status == int(Status.CONVERGED)))
    return pcov, stderr, undetermined, dof


def _invert(matrix: Array) -> tuple[Array, Array, Array]:
    """A basis of its columns, a root of the inverse of their inner products, and its null space."""
    short = max(matrix.shape[1] - len(matrix), 0)
    u, values, vt = jnp.linalg.svd(jnp.pad(matrix, ((0, short), (0, 0))), full_matrices=False)
    kept = (values > ROUNDINGS * jnp.finfo(values.dtype).eps)[None]
    basis = jnp.where(kept, u, 0)[: len(matrix)]
    return basis, jnp.where(kept, vt.T / values[None], 0), jnp.where(kept, 0, vt.T)
