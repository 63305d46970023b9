"""From the data of a fit to a `Landscape`: flat, weighted, and thinned if it is long."""

import contextlib
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from jaxcg.fitting import losses
from jaxcg.fitting.search.landscape import Array, Landscape

# The search sees at most this many points, and takes its sizes from this many predictors.
MOST_POINTS, MOST_AXES = 1024, 8
# Random draws serve a model of up to this many parameters.
FEW_PARAMETERS = 8
# A mean count is weighted as if it were at least this, and judged as if at least the second.
LEAST_MEAN, TINY = 1e-2, 1e-30
# A negative mean, which the fit itself would refuse, costs this many times its size.
NEGATIVE_MEAN = 100
_GOLDEN = (math.sqrt(5) - 1) / 2


class Case(NamedTuple):
    """The arrays of one fit. `y` is NaN where a point is left out, and `sigma` broadcasts to it."""

    axes: Array
    y: Array
    sigma: Array
    f_scale: Array
    lower: Array
    upper: Array


# From the indices of the points that are kept, and their data and weights, to `Landscape.read`.
Reader = Callable[[Array | slice, Array, Array], Callable[[Array, Array], Array]]


def landscape(
    case: Case, loss: str, reader: Reader, eps: float, xp: ModuleType, most: float = MOST_POINTS
) -> Landscape:
    """`case` in the library `xp`, on `most` points at most. It takes the bounds' dtype."""
    dtype, axes = case.lower.dtype, case.axes.astype(case.lower.dtype)
    weights = xp.where(xp.isnan(case.y), 0, 1 / xp.broadcast_to(case.sigma, case.y.shape))
    weights = weights.ravel().astype(dtype)
    y = xp.where(weights > 0, case.y.ravel(), 0).astype(dtype)
    # With data near 1 no square overflows.
    unit = 1 if loss == "poisson" else xp.abs(y * weights).max()
    unit = xp.where(unit > 0, unit, 1).astype(dtype)
    land = Landscape(reader, None, axes, y, weights / unit, case.lower, case.upper, eps)  # type: ignore[arg-type]
    kept, stands_for = _thinned(land, most)
    y, weights = y[kept], land.weights[kept]
    judge = None
    if loss == "linear":
        weights = weights * xp.sqrt(stands_for)
    else:
        counts = xp.where(weights > 0, stands_for, 0)
        judge = functools.partial(_judge, loss, y, case.f_scale.astype(dtype) / unit, counts, xp)
    read = reader(kept, y, weights)
    return land._replace(read=read, loss=judge, axes=axes[:, kept], y=y, weights=weights)


def axes(x: object, shape: tuple[int, ...], xp: ModuleType) -> Array:
    """Whatever in `x` may be a predictor, as rows with a value for each point."""
    m, rows = math.prod(shape), []
    for leaf in jax.tree.leaves(x):
        if not isinstance(leaf, jax.Array) and hasattr(leaf, "__array__"):
            leaf = np.asarray(leaf)
        if not (getattr(leaf, "ndim", 0) and leaf.size and leaf.dtype.kind in "iufc"):
            continue
        leaf = xp.abs(leaf) if leaf.dtype.kind == "c" else xp.asarray(leaf)
        with contextlib.suppress(ValueError):
            leaf = xp.broadcast_to(leaf, shape)
        if leaf.shape[-len(shape) :] == shape:
            rows.append(leaf.reshape(-1, m))
        elif leaf.shape[: len(shape)] == shape:
            rows.append(leaf.reshape(m, -1).T)
        else:
            rows.append(xp.resize(leaf, (1, m)))
    rows = [row[:MOST_AXES].astype(float) for row in rows or [xp.arange(m)[None]]]
    return xp.concatenate(rows)[:MOST_AXES]


def _thinned(land: Landscape, most: float) -> tuple[Array | slice, Array]:
    """The points to keep, and how many each stands for. Those that stand out are the likelier."""
    xp, m, dtype = land.xp, len(land.y), land.y.dtype
    if m <= most:
        return slice(None), xp.ones(m, dtype)
    used, squares = (land.weights > 0).astype(dtype), land.flat() ** 2
    chances = used / used.sum() + xp.nan_to_num(squares / squares.sum())
    ends = xp.cumsum(chances) * (most / chances.sum())
    # Even steps would alias a high frequency.
    steps = np.arange(most) + np.arange(most) ** 2 * _GOLDEN % 1
    kept = xp.minimum(xp.searchsorted(ends, steps.astype(dtype)), m - 1)
    is_repeat = xp.diff(kept, prepend=-1) == 0
    stands_for = xp.maximum(chances.sum() / (most * chances[kept]), 1)
    return kept, xp.where(is_repeat | (used[kept] == 0), 0, stands_for)


def _judge(
    loss: str, y: Array, f_scale: Array, counts: Array, xp: ModuleType, residuals: Array
) -> tuple[Array, Array]:
    if loss == "poisson":
        mean = residuals + y[None]
        terms = losses.deviance_residuals(xp.maximum(mean, TINY), y[None], xp) ** 2
        terms += NEGATIVE_MEAN * xp.maximum(-mean, 0)
        weights = 1 / xp.maximum(xp.abs(mean), LEAST_MEAN * xp.maximum(y[None], 1))
    else:
        terms, weights = losses.reweighted(loss, residuals, f_scale, xp)
    return terms * counts[None], weights * counts[None]
