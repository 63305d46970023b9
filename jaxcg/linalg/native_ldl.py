"""The same L D L' inside a native kernel, which cannot call the host's.

A solve that is one kernel compiles several times faster than in XLA, and calls no Python. The
ordering and the pattern of L are QDLDL's. Row k of L solves ``L[:k, :k] D y = K[:k, k]`` (the
up-looking method; Davis, 2006), in float64 whatever the precision of the entries.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxcg.backend.native import function, runtime, targets
from jaxcg.linalg import ldl
from jaxcg.linalg.ldl import Analysis, Factor


def analyse(rows: np.ndarray, columns: np.ndarray, size: int) -> Analysis | None:
    """`ldl.analyse` in float64, for a solve that may become a kernel. List all of the diagonal."""
    usual = ldl.analyse(rows, columns, size, banded=False)
    if usual is None or not runtime.is_on() or len(rows) > targets.MAX_LENGTH:
        return usual
    either = _Either(usual, rows, columns, size)
    return either if either.count <= targets.MAX_ENTRIES // 2 else usual


class _Either:
    """A factor's parts are those of the `usual` analysis, and L's entries and D as words."""

    def __init__(self, usual: Analysis, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        import qdldl

        places = np.minimum(rows, columns), np.maximum(rows, columns)
        upper = sparse.csc_matrix((1.0 * (rows == columns), places), (size, size))
        lower, _, order = qdldl.Solver(upper, upper=True).factors()
        self._usual, self._size, self._order = usual, size, order.astype(np.int32)
        self._rank = np.argsort(order).astype(np.int32)
        self._rows, self._columns = self._rank[rows], self._rank[columns]
        self._lower, self.count = sparse.csc_array(lower).sorted_indices(), lower.nnz + size
        self._compiled: dict[Any, function.Function] = {}

    def factor(self, entries: Array) -> Factor:
        kind = jax.eval_shape(self._usual.factor, entries)

        def in_kernel(entries: Array) -> Factor:
            *inertia, words = self._call(self._factor, entries)
            return Factor._make([*inertia, (jax.tree.map(jnp.zeros_like, kind), entries, words)])

        def elsewhere(entries: Array) -> Factor:
            found, words = self._usual.factor(entries), jnp.zeros((self.count, 2), np.uint32)
            return found._replace(parts=(found, entries, words))

        return function.in_kernel_or(in_kernel, elsewhere, entries)

    def solve(self, factor: Factor, rhs: Array) -> Array:
        return function.in_kernel_or(
            lambda parts, rhs: self._call(self._refined, *parts[1:], rhs),
            lambda parts, rhs: self._usual.solve(parts[0], rhs),
            factor.parts,
            rhs,
        )

    def _call(self, method: Callable[..., Any], *arrays: Array) -> Any:
        kinds = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays)
        if (key := (method.__name__, kinds)) not in self._compiled:
            with jax.core.eval_context(), jax.enable_x64(True), jax.disable_jit(False):
                self._compiled[key] = function.Function(jax.jit(method).trace(*kinds))
        return self._compiled[key].traced(*arrays)

    def _factor(self, entries: Array) -> tuple[Array, ...]:
        size, lower, dtype = self._size, self._lower, entries.dtype
        entries = entries.astype(np.float64)
        high, low = np.maximum(self._rows, self._columns), np.minimum(self._rows, self._columns)
        by_row = np.argsort(high, kind="stable")
        starts = _table(np.searchsorted(high[by_row], np.arange(size + 1)))
        source, target = _table(by_row), _table(low[by_row])
        places = sparse.csc_array(
            (np.arange(1, lower.nnz + 1), lower.indices, lower.indptr), lower.shape
        )
        places = places.tocsr().sorted_indices()
        ends, column, place = map(_table, (places.indptr, places.indices, places.data - 1))
        first, row = _table(lower.indptr), _table(lower.indices)

        def eliminate(k: Array, q: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (y, values), j, here = carry, column(q), place(q)
            known = _get(y, j)
            values = _set(values, size + here, known / _get(values, j))

            def subtract(p: Array, y: Array) -> Array:
                return _add(y, row(p), -_get(values, size + p) * known)

            return _set(lax.fori_loop(first(j), here + 1, subtract, y), j, 0.0), values

        def of_row(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            def gather(p: Array, y: Array) -> Array:
                return _add(y, target(p), _get(entries, source(p)))

            y = lax.fori_loop(starts(k), starts(k + 1), gather, carry[0])
            step = functools.partial(eliminate, k)
            y, values = lax.fori_loop(ends(k), ends(k + 1), step, (y, carry[1]))
            values = _set(values, k, _get(y, k))
            return _set(y, k, 0.0), values

        _, values = _loop(size, of_row, (jnp.zeros(size), jnp.zeros((self.count, 1))))
        pivots = values[:size, 0]
        is_regular = jnp.all(jnp.isfinite(pivots) & (pivots != 0))
        positive, negative = (
            jnp.sum(is_regular & (s * pivots > 0), dtype=np.int32) for s in (1, -1)
        )
        least = jnp.min(abs(pivots)).astype(dtype)
        bits = lax.bitcast_convert_type(values, np.uint64)  # the caller may have no 64 bits
        return positive, negative, least, jnp.hstack([bits, bits >> 32]).astype(np.uint32)

    def _refined(self, entries: Array, words: Array, rhs: Array) -> Array:
        size, lower, count = self._size, self._lower, self._lower.nnz
        low, high = jnp.hsplit(words.astype(np.uint64), 2)
        values = lax.bitcast_convert_type(low | high << 32, np.float64)
        entries, b = entries.astype(np.float64), rhs.astype(np.float64)[self._order]
        row, column = (
            _table(lower.indices),
            _table(np.repeat(np.arange(size), np.diff(lower.indptr))),
        )
        left, right = _table(self._rows), _table(self._columns)

        def forward(p: Array, x: Array) -> Array:
            return _add(x, row(p), -_get(values, size + p) * _get(x, column(p)))

        def backward(q: Array, x: Array) -> Array:
            p = count - 1 - q
            return _add(x, column(p), -_get(values, size + p) * _get(x, row(p)))

        def refine(carry: Sequence[Array]) -> Sequence[Array]:
            x, residual, before, _, passes = carry
            new = x + _loop(count, backward, _loop(count, forward, residual) / values[:size, 0])

            def subtract(p: Array, r: Array) -> Array:
                i, j, entry = left(p), right(p), _get(entries, p)
                r = _add(r, i, -entry * _get(new, j))
                return _add(r, j, jnp.where(i == j, 0, -entry * _get(new, i)))

            residual = _loop(len(entries), subtract, b)
            error = jnp.max(abs(residual))
            goes_on = (error > 2**-48 * jnp.max(abs(b))) & (error < before / 4)
            x = jnp.where((error < before) | (passes == 0), new, x)
            return x, residual, error, goes_on & (passes < ldl.MOST_REFINEMENTS), passes + 1

        error, goes_on = jnp.asarray(np.inf, np.float64), jnp.asarray(True)
        start: Sequence[Array] = jnp.zeros(size), b, error, goes_on, jnp.int32(0)
        x = lax.while_loop(lambda carry: carry[3], refine, start)[0]
        return x[self._rank].astype(rhs.dtype)


def _loop(count: int, body: Callable[[Array, Any], Any], carry: Any) -> Any:
    return lax.fori_loop(np.int32(0), np.int32(count), body, carry)


def _table(numbers: np.ndarray) -> Callable[[Array], Array]:
    return functools.partial(_get, np.pad(numbers, (0, 1)).astype(np.int32))


def _get(array: Any, index: Array) -> Array:
    return lax.dynamic_slice_in_dim(array, index, 1, allow_negative_indices=False).reshape(())


def _set(array: Array, index: Array, value: Any) -> Array:
    entry = jnp.full((1,) * array.ndim, value, array.dtype)
    return lax.dynamic_update_slice_in_dim(array, entry, index, 0, allow_negative_indices=False)


def _add(array: Array, index: Array, value: Array) -> Array:
    return _set(array, index, _get(array, index) + value)
