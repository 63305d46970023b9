"""Sparse square systems, by SuperLU in float64 on the host. They have no derivatives.

Unlike `ldl.py` this pivots, so any regular matrix will do, and its condition is not squared.
"""

import contextlib
import functools
from typing import Any

import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from jaxcg.linalg import fill, host

# A diagonal entry is the pivot if it is this share of its column's largest, which spares fill.
THRESHOLD = 0.1
# SuperLU works on this many columns at once. Its default takes twice as long on a narrow band.
PANEL = 4

_decompose = functools.partial(splu, diag_pivot_thresh=THRESHOLD, relax=PANEL, panel_size=PANEL)


class Square:
    """The matrices with entries at these places, whose factors have about `count` entries."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int, count: int) -> None:
        self._places, self._size = (rows, columns), size
        self._factors = host.Factors(self._factor, count)

    def solve(self, entries: Array, rhs: Array, *, transposed: bool = False) -> Array:
        """The x with A x = `rhs`, or A' x. A singular A is moved by its rounding."""

        def answer(factor: Any, rhs: np.ndarray) -> np.ndarray:
            if factor is None:
                return np.full_like(rhs, np.nan)
            return factor.solve(rhs, "T" if transposed else "N")  # type: ignore[no-any-return]

        return self._factors.ask(answer, self._size, entries, rhs)

    def _factor(self, entries: np.ndarray, _: Any) -> Any:
        if not np.isfinite(entries).all():
            return None
        matrix = sparse.csc_array((entries, self._places), (self._size,) * 2)
        matrix.eliminate_zeros()
        if csgraph.structural_rank(matrix) == self._size:
            with contextlib.suppress(RuntimeError):  # it is singular
                return _decompose(matrix)
        # A variable that has no effect stays where it is.
        largest = abs(matrix).max(0).toarray().ravel()
        rounding = np.where(largest > 0, 4 * np.finfo(float).eps * largest, 1e150)
        with contextlib.suppress(RuntimeError):
            return _decompose(matrix + sparse.diags_array(rounding))
        return None


def analyse(rows: np.ndarray, columns: np.ndarray, size: int) -> Square | None:
    """None if the factors would be too large, or a Krylov method quicker."""
    pattern = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    # The estimate is for pivots on the diagonal, so the equations are put in an order that has one.
    matched = csgraph.maximum_bipartite_matching(pattern, "column")
    has_order = (matched >= 0).all() and not pattern.diagonal().all()
    count = fill.entries(fill.graph(matched[rows] if has_order else rows, columns, size), True)
    return None if count is None else Square(rows, columns, size, 4 * count)
