"""K = L D L' for a sparse symmetric K, with its inertia.

`analyse` is called once, on the host. `factor` and `solve` run inside a trace, and can be mapped.
They have no derivatives. There is no pivoting, so K should be quasi-definite (Vanderbei, 1995):
``[[H, J'], [J, -C]]``, with H and C positive definite. Any other K may fail, or lose digits, but
the signs of D are its inertia even so. A solve is refined against K.

QDLDL does the work in float64, whatever the precision of the entries. On an accelerator a narrow
band stays there instead (`banded.py`).
"""

import copy
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxcg.linalg import fill, host

MOST_REFINEMENTS = 3


class Factor(NamedTuple):
    """What `solve` needs, in arrays.

    Attributes:
        positive: How many eigenvalues are, like `negative`. Both are 0 if a pivot is zero or is
            not finite. A solve then gives NaN.
    """

    positive: Array
    negative: Array
    parts: Any


class Analysis(Protocol):
    """The matrices of one pattern."""

    def factor(self, entries: Array) -> Factor:
        """That of the matrix with these entries, one for each place that was analysed."""

    def solve(self, factor: Factor, rhs: Array) -> Array:
        """The x with K x = `rhs`."""


def analyse(
    rows: np.ndarray, columns: np.ndarray, size: int, *, banded: bool | None = None
) -> Analysis | None:
    """Prepare for matrices with entries at these places. None if the factor would be too large.

    Args:
        rows: With `columns`, each pair off the diagonal in just one of its two places. Entries at
            the same place are added.
        banded: Whether a narrow band is factored in plain JAX. By default, on an accelerator.
    """
    count = fill.entries(fill.graph(rows, columns, size))
    return None if count is None else _OnHost(Symmetric(rows, columns, size), count)


class Decomposed(NamedTuple):
    """A matrix in float64, and its factor."""

    matrix: sparse.csr_array
    solver: Any
    pivots: np.ndarray

    @property
    def is_regular(self) -> bool:
        return bool(np.isfinite(self.pivots).all() and self.pivots.all())

    def inertia(self) -> np.ndarray:
        return np.array([np.sum(self.pivots > 0), np.sum(self.pivots < 0)]) * self.is_regular

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        if not self.is_regular:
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


class Symmetric:
    """The matrices of one pattern, for NumPy's arrays."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        low, high = (f(rows, columns).astype(np.int64) for f in (np.minimum, np.maximum))
        keys = np.append(high * size + low, np.arange(size) * (size + 1))
        keys, at = np.unique(keys, return_inverse=True)
        self.size, self._at = size, at[: len(rows)]
        numbers = np.arange(1.0, len(keys) + 1)
        self._upper = sparse.csc_matrix((numbers, (keys % size, keys // size)), (size, size))
        self._whole = sparse.csr_array(self._upper + sparse.triu(self._upper, 1).T)
        self._mirror = self._whole.data.astype(int) - 1
        self._upper.data = 1.0 * (keys % size == keys // size)

    def decompose(self, entries: np.ndarray, old: Decomposed | None) -> Decomposed:
        """That of the matrix with these entries. It takes the ordering and the memory of `old`."""
        import qdldl

        solver = old.solver if old else qdldl.Solver(self._upper, upper=True)
        upper, matrix = copy.copy(self._upper), copy.copy(self._whole)
        upper.data = np.bincount(self._at, entries, len(upper.data))
        matrix.data = upper.data[self._mirror]
        solver.update(upper, upper=True)
        return Decomposed(matrix, solver, solver.factors()[1])


class _OnHost:
    def __init__(self, pattern: Symmetric, count: int) -> None:
        self._size, self._factors = pattern.size, host.Factors(pattern.decompose, count)

    def factor(self, entries: Array) -> Factor:
        positive, negative = self._factors.ask(Decomposed.inertia, 2, entries).astype(jnp.int32)
        return Factor(positive, negative, entries)

    def solve(self, factor: Factor, rhs: Array) -> Array:
        return self._factors.ask(Decomposed.solve, self._size, factor.parts, rhs)
