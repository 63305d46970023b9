"""A model read at many points at once: in a trace, by one small program, or in Python."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxcg.backend import cache, host, pointwise
from jaxcg.fitting import evaluation
from jaxcg.fitting.search.sample import FEW_PARAMETERS, MOST_POINTS, Case, Reader
from jaxcg.inputs.space import Space
from jaxcg.oracle.residuals import Residuals

# The model is read at this many points at once, whose arrays stay in the processor's cache.
# From Python, one of many parameters is read point by point.
BLOCK = 16
# Data is padded to this many points or to `MOST_POINTS`, so that two programs serve all lengths.
FEW_POINTS = 256
# The relative step of a forward difference in float64.
STEP = 2.0**-26

_padded = cache.Recent()


def in_trace(closed: core.ClosedJaxpr, leaves: Sequence[Any]) -> Reader:
    """For the trace of a flat, real model of the parameters and these `leaves`."""
    count = closed.out_avals[0].size

    def reader(kept: Any, y: Any, weights: Any) -> Any:
        model, given = core.jaxpr_as_fun(closed), leaves
        if count > len(y) and _key(closed) is not None:
            model = pointwise.lengthened(closed, count, len(y))
            given, kept = [_take(leaf, count, kept) for leaf in leaves], slice(None)
        one = jax.jit(lambda point: _reading(model, point, given, kept, y, weights))
        return lambda points, _: lax.map(one, points, batch_size=min(BLOCK, len(points)))

    return reader


class Compiled:
    """Reads the same kind of trace from Python."""

    def __init__(self, closed: core.ClosedJaxpr) -> None:
        self._point, self._count, self._length = closed.in_avals[0], closed.out_avals[0].size, 0
        self._block = BLOCK if self._point.size <= FEW_PARAMETERS else 1
        if (key := _key(closed)) is None:
            self._program = _program(core.jaxpr_as_fun(closed))
        else:
            self._length = FEW_POINTS if self._count <= FEW_POINTS else MOST_POINTS
            longer = pointwise.lengthened(closed, self._count, self._length)
            self._program = _padded.get((key, self._length), _program, longer)

    def reader(self, leaves: Sequence[Any], kept: Any, y: Any, weights: Any) -> Any:
        """A `Reader`, given its first argument. Its readings are float64 whatever the model's."""
        m, given, dtype = len(y), leaves, self._point.dtype
        kept = np.arange(self._count)[kept]
        if self._length:
            padding = np.minimum(np.arange(self._length), m - 1)
            given = [_take(np.asarray(leaf), self._count, kept[padding]) for leaf in leaves]
            kept, y, weights = None, y[padding], weights[padding]
        operands = given, kept, y.astype(dtype), weights.astype(dtype)
        program = self._program.on(np.zeros((self._block, self._point.size), dtype), *operands)

        def read(points: np.ndarray, _: Any) -> np.ndarray:
            count, n = points.shape
            blocks = np.resize(points.astype(dtype), (-(-count // self._block), self._block, n))
            readings = np.empty((*blocks.shape[:2], n + 1, m))
            for block, reading in zip(blocks, readings, strict=True):
                reading[:] = program(block)[..., :m]
            return readings.reshape(-1, n + 1, m)[:count]

        return read


def share_read(closed: core.ClosedJaxpr) -> float:
    """The share of the model's work that a reading needs."""
    return 1.0 if _key(closed) is None else min(MOST_POINTS / closed.out_avals[0].size, 1.0)


def _key(closed: core.ClosedJaxpr) -> Any:
    count = closed.out_avals[0].size
    may_thin = closed.in_avals[0].size + 1 < count and not pointwise.counts_points(closed, count)
    return pointwise.key(closed, count) if may_thin else None


def _take(leaf: Any, count: int, kept: Any) -> Any:
    for axis, size in enumerate(leaf.shape):
        leaf = leaf.take(kept, axis) if size == count else leaf
    return leaf


def _program(model: Callable[..., Any]) -> host.Stepped:
    return host.Stepped(jax.vmap(functools.partial(_reading, model), (0, None, None, None, None)))


def _reading(model: Any, point: Any, leaves: Any, kept: Any, y: Any, weights: Any) -> Any:
    def values(point: Any) -> Any:
        found = model(point, *leaves)[0]
        return found if kept is None else found[kept]

    found, columns = Residuals.of(values, Space.flat(point)).jacobian(point)
    rows = jnp.concatenate([jnp.where(jnp.isfinite(columns), columns, 0), (found - y)[None]])
    return jnp.where(weights[None] > 0, rows * weights[None], 0)


def in_python(model: Callable[..., Any], x: Any, case: Case, near: np.ndarray) -> Reader:
    """For a model that JAX cannot trace. Where it raises an error it has no value."""
    upper, count = case.upper, case.y.size

    def reader(kept: Any, y: Any, weights: Any) -> Any:
        def of_all(point: np.ndarray) -> Any:
            return evaluation.flat(model, case.y.shape, point, x)[kept]

        def of_kept(point: np.ndarray) -> Any:
            return model(fewer, *point)

        def values(point: np.ndarray) -> Any:
            try:
                return chosen(point)
            except Exception:  # the first fit has shown the model's own faults
                return math.nan

        chosen = of_all
        with contextlib.suppress(Exception):  # if it treats each point by itself, it can skip some
            fewer = _take(x, count, kept)
            if len(y) < count and all(np.array_equal(of_kept(p), of_all(p)) for p in near):
                chosen = of_kept

        def read(points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            rows = np.zeros((len(points), len(wanted) + 1, len(y)))
            # Only a linear parameter is ever 0, and any step will do for that.
            steps = np.where(points == 0, 1, STEP * np.abs(points))
            ends = np.minimum(points + steps, upper)
            ends = np.where(ends == points, points - steps, ends)
            with warnings.catch_warnings(action="ignore"):
                for point, end, reading in zip(points, ends, rows, strict=True):
                    reading[:] = values(point)
                    for k in np.flatnonzero(wanted):
                        reading[k] = values(np.where(np.arange(len(end)) == k, end, point))
            columns = (rows[:, :-1] - rows[:, -1:]) / (ends - points)[..., None]
            rows[:, :-1], rows[:, -1] = np.where(np.isfinite(columns), columns, 0), rows[:, -1] - y
            return np.where(weights > 0, rows * weights, 0)

        return read

    return reader
