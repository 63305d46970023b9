"""K = L D L' for a sparse symmetric K, with its inertia.

`analyse` is called once, on the host. `factor` and `solve` run inside a trace, and can be mapped.
They have no derivatives. There is no pivoting, so K should be quasi-definite (Vanderbei, 1995):
``[[H, J'], [J, -C]]``, with H and C positive definite. Any other K may fail, or lose digits, but
the signs of D are its inertia even so. A solve is refined against K.

QDLDL does the work in float64, whatever the precision of the entries. On an accelerator a narrow
band stays there instead (`banded.py`).
"""

import copy
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxcg import tree
from jaxcg.linalg import banded as bands
from jaxcg.linalg import fill, host

MOST_REFINEMENTS = 3
# A band is narrow up to this many diagonals on each side. Its work goes with their square.
WIDEST = 48

Products = tuple[np.ndarray, np.ndarray] | None


class Factor(NamedTuple):
    """What `solve` needs, in arrays.

    Attributes:
        positive: How many eigenvalues are, like `negative`. Both are 0 if a pivot is zero or is
            not finite. A solve then gives NaN.
        least: The least size of a pivot.
    """

    positive: Array
    negative: Array
    least: Array
    parts: Any


class Analysis(Protocol):
    """The matrices of one pattern."""

    def factor(self, entries: Array) -> Factor:
        """That of the matrix with these entries, one for each place that was analysed."""

    def solve(self, factor: Factor, rhs: Array) -> Array:
        """The x with K x = `rhs`."""


def analyse(
    rows: np.ndarray,
    columns: np.ndarray,
    size: int,
    *,
    banded: bool | None = None,
    products: Products = None,
    is_optional: bool = False,
) -> Analysis | None:
    """Prepare for matrices with entries at these places. None if the factor would be too large.

    Args:
        rows: With `columns`, each pair off the diagonal in just one of its two places. Entries at
            the same place are added.
        banded: Whether a narrow band is factored in plain JAX. By default, on an accelerator.
        products: For each place, two of the numbers that `factor` takes. Its entry is their
            product, which is formed in the factor's precision.
        is_optional: Give None too if a Krylov method would be quicker.
    """
    graph = fill.graph(rows, columns, size)
    if is_on_accelerator() if banded is None else banded:
        rank, reach = fill.band(graph)
        if (width := max(int(reach.max()), 1)) <= WIDEST:
            return _Banded(rank[rows], rank[columns], rank, width, products)
    count = fill.entries(graph, is_optional)
    return None if count is None else _OnHost(_Symmetric(rows, columns, size, products), count)


def is_on_accelerator() -> bool:
    """Whether JAX runs a program there, unless its arrays say otherwise."""
    return jax.default_backend() != "cpu"


def _multiplied(entries: Any, products: Products) -> Any:
    return entries if products is None else entries[products[0]] * entries[products[1]]


def _inertia(pivots: Any) -> tuple[Any, Any, Any]:
    """The first fields of a `Factor`."""
    is_regular = ((pivots != 0) & (abs(pivots) < math.inf)).all()
    return (pivots > 0).sum() * is_regular, (pivots < 0).sum() * is_regular, abs(pivots).min()


class _Decomposed(NamedTuple):
    """A matrix in float64, and its factor."""

    matrix: sparse.csr_array
    solver: Any
    inertia: np.ndarray

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        if not self.inertia[:2].any():
            return np.full_like(rhs, np.nan)
        x: np.ndarray = self.solver.solve(rhs)
        error = abs(residual := rhs - self.matrix @ x).max()
        for _ in range(MOST_REFINEMENTS):
            if error <= 2**-48 * abs(rhs).max():
                break
            new = x + self.solver.solve(residual)
            before, error = error, abs(residual := rhs - self.matrix @ new).max()
            x = new if error < before else x
            if not error < before / 4:
                break
        return x


class _Symmetric:
    """The matrices of one pattern, for NumPy's arrays."""

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, size: int, products: Products
    ) -> None:
        self._products = products
        low, high = (f(rows, columns).astype(np.int64) for f in (np.minimum, np.maximum))
        keys = np.append(high * size + low, np.arange(size) * (size + 1))
        keys, at = np.unique(keys, return_inverse=True)
        self.size, self._at = size, at[: len(rows)]
        numbers = np.arange(1.0, len(keys) + 1)
        self._upper = sparse.csc_matrix((numbers, (keys % size, keys // size)), (size, size))
        self._whole = sparse.csr_array(self._upper + sparse.triu(self._upper, 1).T)
        self._mirror = self._whole.data.astype(int) - 1
        self._upper.data = 1.0 * (keys % size == keys // size)

    def decompose(self, entries: np.ndarray, old: _Decomposed | None) -> _Decomposed:
        """That of the matrix with these entries. It takes the ordering and the memory of `old`."""
        import qdldl

        solver = old.solver if old else qdldl.Solver(self._upper, upper=True)
        upper, matrix = copy.copy(self._upper), copy.copy(self._whole)
        upper.data = np.bincount(self._at, _multiplied(entries, self._products), len(upper.data))
        matrix.data = upper.data[self._mirror]
        solver.update(upper, upper=True)
        return _Decomposed(matrix, solver, np.array(_inertia(solver.factors()[1])))


class _OnHost:
    def __init__(self, pattern: _Symmetric, count: int) -> None:
        self._size, self._factors = pattern.size, host.Factors(pattern.decompose, count)

    def factor(self, entries: Array) -> Factor:
        positive, negative, least = self._factors.ask(lambda found: found.inertia, 3, entries)
        return Factor(positive.astype(jnp.int32), negative.astype(jnp.int32), least, entries)

    def solve(self, factor: Factor, rhs: Array) -> Array:
        return self._factors.ask(_Decomposed.solve, self._size, factor.parts, rhs)


class _Banded:
    """`rank` gives each variable's place in the band. `rows` and `columns` count in those."""

    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        rank: np.ndarray,
        width: int,
        products: Products,
    ) -> None:
        self._rows, self._columns = np.maximum(rows, columns), np.minimum(rows, columns)
        self._rank, self._products = rank, products
        self._shape = -(-len(rank) // width), width

    def factor(self, entries: Array) -> Factor:
        (count, width), size = self._shape, len(self._rank)
        entries, rows, columns = _multiplied(entries, self._products), self._rows, self._columns
        at = rows // width - columns // width, rows // width, rows % width, columns % width
        lower, below = jnp.zeros((2, count, width, width), entries.dtype).at[at].add(entries)
        spare = np.arange(size - (count - 1) * width, width)
        lower = lower.at[-1, spare, spare].set(bands.filler(entries))
        levels = bands.factor(lower + jnp.tril(lower, -1).mT, below[1:])
        pivots = jnp.concatenate([level.pivots.ravel() for level in levels])
        positive, negative, least = _inertia(pivots)
        positive = jnp.maximum(positive - (len(pivots) - size), 0).astype(jnp.int32)
        return Factor(positive, negative.astype(jnp.int32), least, (entries, levels))

    def solve(self, factor: Factor, rhs: Array) -> Array:
        (entries, levels), rows, columns = factor.parts, self._rows, self._columns
        b = jnp.zeros(math.prod(self._shape), entries.dtype).at[self._rank].set(rhs)

        def refine(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x = carry[0] + bands.solve(levels, carry[1].reshape(self._shape)).ravel()
            residual = b.at[rows].add(-entries * x[columns])
            residual = residual.at[columns].add(-jnp.where(rows == columns, 0, entries * x[rows]))
            new = x, residual, abs(residual).max()
            return tree.where(new[2] > carry[2], carry, new)  # type: ignore[no-any-return]

        start = jnp.zeros_like(b), b, jnp.array(jnp.inf, b.dtype)
        x: Array = lax.fori_loop(0, MOST_REFINEMENTS, refine, start)[0]
        return jnp.where(factor.positive + factor.negative > 0, x[self._rank], jnp.nan)
