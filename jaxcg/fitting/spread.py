"""The covariance of a fit from its Jacobian, in the directions that its constraints leave free."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.backend import host
from jaxcg.inputs.box import Box
from jaxcg.linalg.factor import diagonal, reciprocal
from jaxcg.oracle.function import VectorOracle
from jaxcg.solvers.least_squares import covariance
from jaxcg.solvers.least_squares.algorithm import compressed
from jaxcg.solvers.least_squares.covariance import Spread
from jaxcg.solvers.least_squares.direct import Direct
from jaxcg.solvers.least_squares.linear_model import Traits


def at(
    oracle: VectorOracle, x: Any, box: Box | None, normals: Any, reading: Any
) -> tuple[Spread, Array]:
    """The inverse of J'J at `x`, and how many directions J determines.

    The `reading` is the oracle's Jacobian there, and `normals` are from `active_normals`.
    """
    xp = tree.library(x)
    operands = x, box, xp.asarray(oracle.live, x.dtype), normals
    if xp is np:
        return _compiled(oracle.jacobian_eps)(*operands, compressed(*reading))  # type: ignore[no-any-return]
    return _spread(oracle.eps, *operands, reading)


def with_noise(spread: Spread, norm: Any, dof: Any) -> Spread:
    """`spread`, for the noise that residuals of this `norm` show."""
    xp = tree.library(norm, dof)
    with np.errstate(all="ignore"):
        stderr = spread.stderr * (norm / xp.sqrt(xp.maximum(dof, 1).astype(norm.dtype)))
    return spread._replace(stderr=xp.where(dof > 0, stderr, math.inf))


def active_normals(constraints: Sequence[VectorOracle], x: Any, multipliers: Any) -> Any:
    """The gradient of each constraint's entries, or zeros for one that does not hold `x`."""
    xp, parts = tree.library(x), []
    for oracle, pull in zip(constraints, multipliers or (), strict=True):
        limits = oracle.returned(x)
        is_active = (pull != 0) | xp.broadcast_to(limits.lower == limits.upper, pull.shape)
        parts.append(xp.where(is_active.reshape(-1, 1), oracle.gradients(x)[1], 0))
    return xp.concatenate(parts).astype(x.dtype) if parts else None


def tangent_projector(normals: Any, eps: float) -> Any:
    """The projector on the directions that are orthogonal to all these rows."""
    xp, n = tree.library(normals), normals.shape[1]
    lengths = xp.linalg.norm(normals, axis=1, keepdims=True)
    normals = xp.where(lengths > 0, normals / xp.where(lengths > 0, lengths, 1), 0)
    padded = xp.concatenate([xp.nan_to_num(normals), xp.zeros((n, n), normals.dtype)])
    _, values, vectors = xp.linalg.svd(padded, full_matrices=False)
    basis = xp.where((values > math.sqrt(eps))[:, None], 0, vectors)
    return basis.T @ basis


def _spread(
    eps: float, x: Array, box: Box | None, points: Array, normals: Any, reading: Any
) -> tuple[Spread, Array]:
    model = Direct(Traits(eps, points, jnp.zeros_like(points)), box)
    if normals is None:
        return covariance.of_fit(model, model.at(x, reading))
    # The fit is given residuals that determine the normal directions, which are then taken out.
    r, columns = reading
    unit = reciprocal(jnp.linalg.norm(columns, axis=1))
    unit = jnp.where(unit > 0, unit, jnp.where(x == 0, 1, abs(x)))
    free = jnp.ones(len(x), bool) if box is None else ~box.is_on(x)
    along = tangent_projector(normals * jnp.where(free, unit, 0)[None], eps)
    across = jnp.eye(len(x), dtype=x.dtype) - along
    columns = jnp.concatenate([along @ (unit[:, None] * columns), across], 1)
    whole, rank = covariance.of_fit(model, model.at(x, (tree.pad(r, len(r) + len(x)), columns)))
    root = along * whole.stderr[None]
    matrix = root @ whole.correlation @ root.T
    stderr = jnp.sqrt(jnp.maximum(diagonal(matrix), 0))
    correlation = reciprocal(stderr)[:, None] * matrix * reciprocal(stderr)[None]
    rank -= jnp.round(jnp.trace(across)).astype(rank.dtype)
    return Spread(stderr * unit, correlation, whole.undetermined), rank


@functools.cache
def _compiled(eps: float) -> Callable[..., Any]:
    stepped = host.Stepped(lambda operands: _spread(eps, *operands))

    def spread(*operands: Any) -> Any:
        with jax.enable_x64(operands[0].dtype == np.float64):
            return stepped.on(operands)(operands)

    return spread
