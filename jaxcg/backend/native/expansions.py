"""Primitives written again in simpler ones. Each takes an equation's operands and parameters.

They are textbook loops, meant for the short vectors and small matrices of one member of a batch.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.backend.native.graph import UnsupportedError

# Beyond these sizes, XLA's better algorithms and LAPACK's blocked ones win.
MAX_SORTED, MAX_ORDER, MAX_TAPS = 64, 48, 32
# A running sum of up to this many terms is written out.
UNROLLED = 8


def _repeat(count: int, body: Callable[[Array, Any], Any], carry: Any) -> Any:
    return lax.fori_loop(np.int32(0), np.int32(count), body, carry)


def _cumulative(join: Any, a: Array, *, axis: int, reverse: bool, **_: Any) -> Array:
    rows = jnp.moveaxis(lax.rev(a, [axis]) if reverse else a, axis, 0)
    if not a.size:
        return a
    if len(rows) <= UNROLLED:
        totals = jnp.stack(list(itertools.accumulate(rows, join)))
    else:
        rest = lax.scan(lambda total, row: (join(total, row),) * 2, rows[0], rows[1:])[1]
        totals = jnp.concatenate([rows[:1], rest])
    totals = jnp.moveaxis(totals, 0, axis)
    return lax.rev(totals, [axis]) if reverse else totals


def _sort(*arrays: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Each entry goes to the place that is the count of those before it. NaN comes last."""
    n = arrays[0].shape[dimension]
    if n > MAX_SORTED:
        raise UnsupportedError(f"a sort of more than {MAX_SORTED} entries")
    rows = [jnp.moveaxis(a, dimension, -1) for a in arrays]
    square = (*rows[0].shape, n)
    own, other = (lax.broadcasted_iota(np.int32, square, len(square) - k) for k in (2, 1))
    is_before = other < own
    for key in reversed(rows[:num_keys]):
        a, b = key[..., None, :], key[..., :, None]
        is_less, is_more = (a < b) | ((a == a) & (b != b)), (b < a) | ((b == b) & (a != a))
        is_before = is_less | (is_before & ~is_more)
    goes_here = jnp.sum(is_before, -1, dtype=np.int32)[..., None, :] == own
    order = jnp.sum(jnp.where(goes_here, other, 0), -1, dtype=np.int32)
    return [
        jnp.moveaxis(jnp.take_along_axis(a, order, -1, mode="clip"), -1, dimension) for a in rows
    ]


def _convolve(a: Array, kernel: Array, *, dimension_numbers: Any, **params: Any) -> Array:
    """A sum over the kernel's taps, each times a shifted slice."""
    if params["feature_group_count"] > 1 or params["batch_group_count"] > 1:
        raise UnsupportedError("a convolution in groups")
    a, kernel = (
        a.transpose(dimension_numbers.lhs_spec),
        kernel.transpose(dimension_numbers.rhs_spec),
    )
    taps, steps, gaps = kernel.shape[2:], params["window_strides"], params["rhs_dilation"]
    pads = [(*pad, k - 1) for pad, k in zip(params["padding"], params["lhs_dilation"], strict=True)]
    a = lax.pad(a, np.zeros((), a.dtype), [(0, 0, 0), (0, 0, 0), *pads])
    spans = [n - (k - 1) * gap for n, k, gap in zip(a.shape[2:], taps, gaps, strict=True)]
    if not 0 < math.prod(taps) <= MAX_TAPS or min(spans, default=1) < 1:
        raise UnsupportedError(f"a convolution with more than {MAX_TAPS} taps")
    if np.dtype(params["preferred_element_type"] or a.dtype) != a.dtype:
        raise UnsupportedError("a convolution that changes the dtype")

    def term(tap: tuple[int, ...]) -> Array:
        parts = zip(tap, gaps, spans, steps, strict=True)
        window = a[(..., *(slice(k * gap, k * gap + n, step) for k, gap, n, step in parts))]
        return jnp.einsum("bi...,oi->bo...", window, kernel[(..., *tap)])

    total = functools.reduce(lax.add, map(term, np.ndindex(*taps)))
    return total.transpose(np.argsort(dimension_numbers.out_spec).tolist())


def _on_matrices(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of each matrix in a stack."""

    def each(*arrays: Array, **params: Any) -> Any:
        if not 0 < min(arrays[0].shape[-2:]) <= MAX_ORDER:
            raise UnsupportedError(f"a factorisation of more than {MAX_ORDER} columns")
        mapped = functools.partial(function, **params)
        for _ in arrays[0].shape[:-2]:
            mapped = jax.vmap(mapped)
        return mapped(*arrays)

    return each


def _places(n: int) -> Array:
    return lax.iota(np.int32, n)


def _cholesky(a: Array) -> Array:
    places = _places(len(a))

    def column(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, is_definite = carry
        new = jnp.where(places >= k, a[:, k] / jnp.sqrt(a[k, k]), 0)
        rest = jnp.where(places[None] > k, a - new[:, None] * new[None], a)
        return jnp.where(places[None] == k, new[:, None], rest), is_definite & (a[k, k] > 0)

    factor, is_definite = _repeat(len(a), column, (a, np.True_))
    return jnp.where(is_definite, factor, np.nan)


def _lu(a: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting, as LAPACK's ``getrf`` stores it."""
    rows, columns, count = _places(a.shape[0]), _places(a.shape[1]), min(a.shape)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, pivots, order = carry
        best = lax.argmax(jnp.where(rows >= k, jnp.abs(a[:, k]), -1), 0, np.int32)

        def swapped(b: Array) -> Array:
            at = rows.reshape(-1, *[1] * (b.ndim - 1))
            return jnp.where(at == k, b[best][None], jnp.where(at == best, b[k][None], b))

        a = swapped(a)
        factors = jnp.where(a[k, k] == 0, a[:, k], a[:, k] / a[k, k])[:, None]
        new = jnp.where(columns[None] == k, factors, a - factors * a[k][None])
        a = jnp.where((rows[:, None] > k) & (columns[None] >= k), new, a)
        return a, jnp.where(_places(count) == k, best, pivots), swapped(order)

    return _repeat(count, eliminate, (a, _places(count), rows))  # type: ignore[no-any-return]


def _substitute(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, **params: Any
) -> Array:
    if transpose_a == left_side:
        a, lower = a.T, not lower
    n, places = len(a), _places(len(a))[:, None]

    def row(turn: Array, b: Array) -> Array:
        k = turn if lower else n - 1 - turn
        found = (b[k] if params["unit_diagonal"] else b[k] / a[k, k])[None]
        waits = places > k if lower else places < k
        return jnp.where(places == k, found, jnp.where(waits, b - a[:, k][:, None] * found, b))

    return _repeat(n, row, b) if left_side else _repeat(n, row, b.T).T  # type: ignore[no-any-return]


def _qr(a: Array, *, full_matrices: bool, pivoting: bool = False, **_: Any) -> tuple[Array, Array]:
    """By Householder's reflections, with LAPACK's signs."""
    if pivoting:
        raise UnsupportedError("a QR factorisation with pivoting")
    count, places = min(a.shape), _places(len(a))

    def reflected(columns: Array, v: Array) -> Array:
        return columns - jnp.sum(columns * v[None], 1)[:, None] * v[None]

    def reflect(columns: Array, k: Array) -> tuple[Array, Array]:
        v = jnp.where(places >= k, columns[k], 0)
        v = v / jnp.maximum(jnp.max(jnp.abs(v)), jnp.finfo(v.dtype).tiny)
        below = jnp.sum(jnp.where(places > k, v * v, 0))
        size = jnp.copysign(jnp.sqrt(below + v[k] ** 2), v[k])
        v = jnp.where(places == k, v + size, v) * lax.rsqrt(size * (size + v[k]))
        v = jnp.where(below == 0, 0, v)
        return reflected(columns, v), v

    columns, mirrors = lax.scan(reflect, a.T, _places(count))
    kept = len(a) if full_matrices else count
    unit = jnp.eye(kept, len(a), dtype=a.dtype)
    q = lax.scan(lambda q, v: (reflected(q, v), None), unit, mirrors, reverse=True)[0]
    return q.T, jnp.triu(columns.T[:kept])


RULES: dict[str, Callable[..., Any]] = {
    "cumsum": functools.partial(_cumulative, lax.add),
    "cumprod": functools.partial(_cumulative, lax.mul),
    "cummax": functools.partial(_cumulative, lax.max),
    "cummin": functools.partial(_cumulative, lax.min),
    "sort": _sort,
    "conv_general_dilated": _convolve,
    "cholesky": _on_matrices(_cholesky),
    "lu": _on_matrices(_lu),
    "triangular_solve": _on_matrices(_substitute),
    "qr": _on_matrices(_qr),
}
