"""The fields of a `LeastSquaresResult` that are computed when asked: fun, jac and stderr."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.driver import solve, stepwise
from jaxcg.driver.task import Task, compiled, traced_problem
from jaxcg.fitting import losses, spread
from jaxcg.fitting.seal import Seal
from jaxcg.inputs.box import Box
from jaxcg.inputs.limits import Limits, check_limits
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space
from jaxcg.oracle import fidelity
from jaxcg.oracle.arguments import wrap_args
from jaxcg.oracle.capture import Call, capture
from jaxcg.oracle.function import VectorOracle
from jaxcg.results.fit import LeastSquaresResult
from jaxcg.results.status import Status
from jaxcg.sweep import inputs

Source = Callable[[str], Any]  # from the name of a field to its value


class _Found(NamedTuple):
    """What they need of a result."""

    x: Any
    active: Any
    multipliers: Any
    status: Array
    f_scale: Any


def of_one(
    task: Task, call: Call | None, result: LeastSquaresResult, loss: losses.Loss, f_scale: Any
) -> Source:
    """For one solve. What they read of the user's functions is taken now, before those change."""
    found, raw = _found(result, f_scale), _raw(task)
    if call is not None:
        unchanged: Any = call if loss == "linear" else solve.capture(raw)
        return functools.partial(_look, unchanged, found, loss, jax.enable_x64.value, None)
    site, oracles = stepwise.oracles_at(raw, result.x)
    r, rows = oracles[0].gradients(site.x0)
    normals = spread.active_normals(oracles[1:], site.x0, found.multipliers)

    def look(name: str) -> Any:
        if name != "stderr":
            return r if name == "fun" else rows
        with jax.enable_x64(True):
            return _stderr(oracles[0], site.space, found, loss, (r, rows.T), normals)

    return look


def of_batch(
    task: Task, args_axes: Any, result: LeastSquaresResult, loss: losses.Loss, f_scale: Any
) -> Source:
    """For a batch, whose data may be too vast to keep a copy of."""
    task, is_wide = _raw(task), result.cost.dtype == np.float64
    functions = tuple(one._replace(fun=fidelity.frozen(one.fun)) for one in task.functions)
    found, args, count = _found(result, f_scale), task.args, len(result.cost)
    seal = Seal(args)

    def look(name: str) -> Any:
        seal.check(name)
        with jax.enable_x64(is_wide):
            axes = inputs.resolve_axes(args_axes, wrap_args(args), count)
            call = capture(functions, Options(), found.x, args, axes, as_given=True)
        values = _look(call, found, loss, is_wide, call.axes, name)
        return jax.device_get(values) if isinstance(found.status, np.ndarray) else values

    return look


def _found(result: LeastSquaresResult, f_scale: Any) -> _Found:
    return _Found(result.x, result.active, result.multipliers, result.status, f_scale)


def _raw(task: Task) -> Task:
    """With the residuals as they are before any loss."""
    first, *constraints = task.functions
    return task._replace(functions=(first._replace(outer=None), *constraints), options=Options())


def _look(
    call: Call, found: _Found, loss: losses.Loss, x64: bool, axes: Sequence[Any] | None, name: str
) -> Any:
    with jax.enable_x64(x64):
        field: Any = compiled(_field, call, name, loss)
        if axes is not None:
            of_args = jax.tree.unflatten(jax.tree.structure(call.args), axes)
            field = jax.vmap(field, (_Found(0, 0, 0, 0, None), of_args, None))  # type: ignore[arg-type]
        return field(found, call.args, check_limits(Limits()))


def _field(call: Call, found: _Found, limits: Limits, name: str, loss: losses.Loss) -> Any:
    space, x, _, (oracle, *constraints), _ = traced_problem(call, found.x, limits, Space.flat)
    if name != "stderr":
        return oracle.values(x) if name == "fun" else oracle.jacobian(x)[1].T
    normals = spread.active_normals(constraints, x, found.multipliers)
    return _stderr(oracle, space, found, loss, oracle.jacobian(x), normals)


def _stderr(
    oracle: VectorOracle, space: Space, found: _Found, loss: losses.Loss, reading: Any, normals: Any
) -> Any:
    x, (r, columns) = space.pack(found.x), reading
    xp = tree.library(x)
    held = xp.zeros(len(x), bool) if found.active is None else space.pack(found.active) != 0
    box = Box(xp.where(held, x, -np.inf), xp.full_like(x, np.inf))
    if loss != "linear":
        columns = columns * xp.sqrt(xp.asarray(losses.curvature(loss, r, found.f_scale)))[None]
        r = xp.asarray(losses.soften(loss, r, found.f_scale))
    unscaled, rank = spread.at(oracle, x, box, normals, (r, columns))
    scaled = spread.with_noise(unscaled, xp.asarray(tree.norm(r)), oracle.live - rank)
    return space.unpack(scaled.flagged((found.status == int(Status.CONVERGED)) & ~held)[0])
