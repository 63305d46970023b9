"""Small dense linear algebra, in plain array operations so that it runs across a pool's lanes.

A matrix is held as its columns: ``columns[j]`` is column j. Nothing here forms J'J, which would
square the condition number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcg import tree
from jaxcg.backend.native import runtime

# Up to this many columns, a call to LAPACK costs more than the arithmetic.
IN_LINE = 12
# Up to this many, a factorisation can be written out, column by column. XLA makes slow code of
# more, but in a native kernel twice as many still halve the time.
UNROLLED = 8
# Up to this many, a small triangle is left to a loop. A program that calls LAPACK is slow to load.
LOOPED = 16


class Triangle(NamedTuple):
    """The R of ``[J b] = Q [R z]``. A column that was left out has a row of zeros."""

    rows: Array  # [R z], of shape (n, n + 1)

    @property
    def r(self) -> Array:
        return self.rows[:, :-1]

    @property
    def z(self) -> Array:
        return self.rows[:, -1]

    @property
    def pivots(self) -> Array:
        """How far each column is from the span of those before it."""
        return jnp.abs(diagonal(self.rows))

    def solve(self, b: Array, *, transposed: bool = False) -> Array:
        """The solution of ``R u = b``, or of ``R'u = b``, with 0 for each column left out."""
        n, pivots = len(b), diagonal(self.rows)
        used = pivots != 0
        if n > LOOPED:
            whole = jnp.where(used[:, None] & used[None], self.r, jnp.eye(n, dtype=b.dtype))
            return solve_triangular(whole, jnp.where(used, b, 0), trans=int(transposed))
        inverse = reciprocal(pivots)
        if n > UNROLLED:
            lines = self.r if transposed else self.r.T

            def substitute(turn: Array, b: Array) -> Array:
                k = turn if transposed else n - 1 - turn
                part, places = b[k] * inverse[k], jnp.arange(n, dtype=jnp.int32)
                waits = places > k if transposed else places < k
                return jnp.where(places == k, part, jnp.where(waits, b - part * lines[k], b))

            return repeat(n, substitute, b)  # type: ignore[no-any-return]
        parts = []
        for k in range(n) if transposed else reversed(range(n)):
            parts.append(b[k] * inverse[k])
            b = b - parts[-1] * (self.r[k] if transposed else self.r[:, k])
        return jnp.stack(parts if transposed else parts[::-1])


def diagonal(matrix: Array) -> Array:
    """The diagonal of a square or wide matrix, without a gather."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [matrix.shape[1] + 1])


def reciprocal(a: Array) -> Array:
    """1 / a, with 0 for 0."""
    return lax.select(a == 0, a, 1 / a)


def times(matrix: Array, u: Array) -> Array:
    """``matrix @ u``, at full precision on every device."""
    return jnp.sum(matrix * u[None], 1)


def norm(a: Array) -> Array:
    """The 2-norms along the last axis, even where the squares would overflow or underflow."""
    size = jnp.sum(jnp.abs(a), -1)
    return _restored(size, jnp.sqrt(jnp.sum((a * reciprocal(size)[..., None]) ** 2, -1)))


def _restored(size: Array, scaled: Array) -> Array:
    """A norm from that of ``a / size``. If 1 / size underflows it is out of range, not zero."""
    return jnp.where(size < 1 / float(jnp.finfo(size.dtype).tiny), size * scaled, size * jnp.inf)


def length(u: Array) -> Array:
    """The 2-norm of a vector that is free of units."""
    return jnp.sqrt(jnp.sum(u * u))


def _shorten(columns: Array) -> Array:
    """Columns with the same inner products, and few entries if there are many columns."""
    count, entries = columns.shape
    return jnp.linalg.qr(columns.T, mode="r").T if IN_LINE + 1 < count < entries else columns


def orthogonalise(columns: Array, least: Array) -> tuple[Triangle, Array]:
    """Modified Gram-Schmidt on n columns and a last one, the right-hand side.

    Column k is left out if no more than ``least[k]`` of it remains when its turn comes. Also
    returns what remains at the end of those left out, and of the right-hand side.
    """
    n = len(least)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, rest = carry
        products = times(rest, rest[k])
        inverse = _inverse_root(products[k], least[k] ** 2)
        row = products * inverse
        rows = jnp.where((jnp.arange(n, dtype=jnp.int32) == k)[:, None], row[None], rows)
        return rows, rest - (row * inverse)[:, None] * rest[k][None]

    rows, rest = repeat(n, eliminate, (jnp.zeros_like(columns, shape=(n, n + 1)), columns))
    return Triangle(rows), rest


class Factors(NamedTuple):
    """What `factorise` finds."""

    norms: Array  # of the columns, and of the right-hand side
    triangle: Triangle  # as if each had norm 1
    overlaps: Array  # the squared cosine between the remains of a column left out and the last one


def factorise(columns: Array, b: Array, least: Array, *, unroll: bool) -> Factors:
    """`orthogonalise` for columns of any size. Unrolled, it is faster but slow to compile."""
    is_native = runtime.is_on() and jax.default_backend() == "cpu"
    if unroll and len(columns) <= UNROLLED * (1 + is_native):
        return _unrolled(columns, b, least)
    columns = jnp.concatenate([columns, b[None]])
    norms = norm(columns)
    columns = _shorten(columns * reciprocal(norms)[:, None])
    triangle, rest = orthogonalise(columns, jnp.full_like(norms[:-1], least))
    overlaps = times(rest[:-1], rest[-1]) ** 2 * reciprocal(jnp.sum(rest[:-1] ** 2, 1))
    return Factors(norms, triangle, jnp.where(triangle.pivots == 0, overlaps, 0))


def _unrolled(columns: Array, b: Array, least: Array) -> Factors:
    sizes, size = jnp.sum(jnp.abs(columns), 1), jnp.sum(jnp.abs(b))
    rest = [*(columns * reciprocal(sizes)[:, None]), b * reciprocal(size)]
    sizes = jnp.append(sizes, size)
    zero = jnp.zeros_like(sizes[0])
    squares, rows, overlaps = [zero] * len(rest), [], []
    for k in range(len(rest) - 1):
        column, *rest = rest
        products = tree.dots(column, column, *rest)
        squares[k] += products[0]
        inverse = _inverse_root(products[0], least**2 * squares[k])
        row = [product * inverse for product in products]
        rest = [other - (r * inverse) * column for other, r in zip(rest, row[1:], strict=True)]
        squares[k + 1 :] = [s + r * r for s, r in zip(squares[k + 1 :], row[1:], strict=True)]
        rows += [zero] * k + row
        overlaps.append((products[-1], lax.select(inverse == 0, products[0], zero)))
    squares[-1] += tree.dot(rest[0], rest[0])
    lengths = jnp.sqrt(jnp.stack(squares))
    triangle = Triangle(jnp.stack(rows).reshape(-1, len(sizes)) * reciprocal(lengths)[None])
    shared, remains = map(jnp.stack, zip(*overlaps, strict=True))
    return Factors(
        _restored(sizes, lengths), triangle, shared**2 * reciprocal(remains * squares[-1])
    )


def _inverse_root(square: Array, least: Array) -> Array:
    return lax.select(square > least, 1 / jnp.sqrt(square), jnp.zeros_like(square))


def triangulate(columns: Array) -> Triangle:
    """The triangle of independent columns and a right-hand side."""
    n = len(columns) - 1
    if n > LOOPED:
        return Triangle(jnp.linalg.qr(columns.T, mode="r")[:n])
    return orthogonalise(columns, jnp.zeros(n, columns.dtype))[0]


def repeat(count: int, body: Callable[[Array, Any], Any], carry: Any) -> Any:
    """`lax.fori_loop`, with a counter of 32 bits."""
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, carry)


def compress(columns: Any) -> Any:
    """Columns with the same inner products, and at most as many entries as there are columns.

    If any is not finite, each has one entry, its size. It takes NumPy's arrays or JAX's.
    """
    count = len(columns)
    if isinstance(columns, np.ndarray):
        with np.errstate(over="ignore"):
            if not np.isfinite(columns).all():
                return abs(columns).sum(1, keepdims=True)
            return np.linalg.qr(columns.T.astype(float), "r").T.astype(columns.dtype)
    norms, places = norm(columns), jnp.arange(count, dtype=jnp.int32)
    unit = columns * reciprocal(norms)[:, None]
    triangle, rest = orthogonalise(unit, jnp.zeros(count - 1, columns.dtype))
    last = jnp.where(places == count - 1, length(rest[-1]), 0)
    short = jnp.concatenate([triangle.rows, last[None]]).T * norms[:, None]
    return jnp.where(
        jnp.all(jnp.isfinite(norms)), short, jnp.where(places[None] == 0, norms[:, None], 0)
    )
