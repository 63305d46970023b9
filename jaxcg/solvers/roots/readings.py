"""The residuals F and their Jacobian J at a point: as a matrix, dense or sparse, or by products.

The verdict asks for the step of other residuals by ``_replace(r=...)``. Where J is singular a step
may solve only some rows, or be NaN for none.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcg import tree
from jaxcg.linalg import krylov
from jaxcg.linalg.factor import LOOPED, reciprocal, repeat
from jaxcg.linalg.linear_cg import Operator
from jaxcg.linalg.lu import Square
from jaxcg.oracle.sparsity import Sparsity

# Up to this many variables the elimination is written out, which is faster but slower to compile.
UNROLLED = 4
# An inexact Newton step leaves this share of the linear residual, so each gains four digits.
FORCING = 1e-4
# One that leaves more than this share is no step.
USELESS = 0.5
# Rounding makes a Krylov method take many times n steps. The cap ends a hopeless solve.
STEPS_PER_VARIABLE, MAX_STEPS = 20, 10_000


class Dense(NamedTuple):
    """A reading with the whole Jacobian."""

    r: Array
    columns: Array

    def times(self, d: Array) -> Array:
        """``J @ d``."""
        return _combine(d, self.columns)

    def terms(self, x: Array) -> Array:
        """The size of the terms that make up each entry of ``J @ x``."""
        return _combine(abs(x), abs(self.columns))

    def step(self, sizes: Array) -> Array:
        """Newton's step. Rows compete for a pivot by the `sizes` of their terms, as Skeel's do."""
        weights = _weights(self, sizes)
        matrix, b = (self.columns * weights[None]).T, -self.r * weights
        if len(b) > LOOPED:
            lu, _, order = lax.linalg.lu(matrix)
            rounding = jnp.finfo(b.dtype).eps * abs(lu).max(0)
            is_lost = jnp.eye(len(b), dtype=bool) & (lu == 0)
            lu = jnp.where(is_lost, jnp.where(rounding > 0, rounding, jnp.inf)[None], lu)
            return solve_triangular(
                lu, solve_triangular(lu, b[order], lower=True, unit_diagonal=True)
            )
        return _eliminate(jnp.concatenate([matrix, b[:, None]], 1))


def _weights(reading: "Reading", sizes: Array) -> Array:
    least = jnp.finfo(sizes.dtype).eps * reading.terms(jnp.ones_like(sizes))
    return reciprocal(jnp.where(sizes > 0, sizes, least))


def _combine(u: Array, columns: Array) -> Array:
    if len(u) > LOOPED:
        return jnp.dot(u, columns, precision="highest")
    return jnp.sum(columns * u[:, None], 0)


def _eliminate(rows: Array) -> Array:
    """Gauss-Jordan elimination of ``[A b]``, with 0 for a variable that has no pivot."""
    n = len(rows)
    places = jnp.arange(n, dtype=jnp.int32)

    def eliminate(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, used = carry
        sizes = jnp.where(used, -1, abs(rows[:, k]))
        place = jnp.min(jnp.where(sizes == sizes.max(), places, n - 1))
        chosen = (places == place)[:, None]
        row = rows[place] if n > UNROLLED else jnp.sum(jnp.where(chosen, rows, 0), 0)
        row = jnp.where(row[k] == 0, 0, row / row[k])[None]
        return jnp.where(chosen, row, rows - rows[:, k, None] * row), used | chosen[:, 0]

    carry = rows, jnp.zeros(n, bool)
    if n > UNROLLED:
        carry = repeat(n, eliminate, carry)
    else:
        for k in range(n):
            carry = eliminate(k, carry)
    # A has become a permutation.
    return jnp.sum(carry[0][:, :-1] * carry[0][:, -1:], 0)


class Sparse(NamedTuple):
    """The same with the entries of a pattern."""

    r: Array
    entries: Array
    pattern: Sparsity
    square: Square

    def times(self, d: Array) -> Array:
        return self.pattern.times(self.entries, d)

    def terms(self, x: Array) -> Array:
        return self.pattern.times(abs(self.entries), abs(x))

    def step(self, sizes: Array) -> Array:
        # Powers of two round nothing. On a fine mesh every digit of an entry counts.
        weights = jnp.ldexp(jnp.ones_like(sizes), jnp.frexp(_weights(self, sizes))[1] - 1)
        return self.square.solve(self.entries * weights[self.pattern.rows], -self.r * weights)


class Products(NamedTuple):
    """The same in memory linear in the number of variables."""

    r: Array
    times: Operator

    def terms(self, x: Array) -> Array:
        return krylov.row_norms(lambda v: self.times(x * v), x)  # type: ignore[no-any-return]

    def step(self, sizes: Array) -> Array:
        rows, columns = krylov.balance(self.times, self.r, symmetric=False)
        matrix, size = krylov.scaled(rows, self.times, columns), tree.norm(rows * self.r)
        b = -rows * self.r * reciprocal(size)
        u = krylov.general(matrix, b, FORCING, min(STEPS_PER_VARIABLE * len(b), MAX_STEPS))
        return jnp.where(tree.norm(matrix(u) - b) <= USELESS, size * columns * u, jnp.nan)


Reading = Dense | Sparse | Products
