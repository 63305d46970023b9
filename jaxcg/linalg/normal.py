"""The normal equations ``(J'J + diag(d)) u = b`` of a sparse J.

The products are formed in the factor's own precision. A long row of J would fill J'J, so it keeps
an equation of its own: ``[[S'S + diag(d), L'], [L, -I]]`` for the short rows S and the long ones L.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.linalg import ldl

# Beyond this many products, their analysis takes more than a gigabyte or two.
MOST_PRODUCTS = 2**24


@dataclasses.dataclass(frozen=True, eq=False)
class Normal:
    """For the matrices J of one pattern."""

    analysis: ldl.Analysis
    long: int  # how many rows are

    def factor(self, entries: Array, diagonal: Array) -> ldl.Factor:
        signs = jnp.array([-1, 1], entries.dtype)
        return self.analysis.factor(jnp.concatenate([entries, diagonal, signs]))

    def solve(self, factor: ldl.Factor, b: Array) -> Array:
        return self.analysis.solve(factor, jnp.pad(b, (0, self.long)))[: len(b)]


def analyse(
    rows: np.ndarray, columns: np.ndarray, size: int, long_rows: np.ndarray, banded: bool | None
) -> Normal | None:
    """For entries that are sorted by row. None if a Krylov method would serve better."""
    is_long, count = np.isin(rows, long_rows), len(rows)
    short, long = np.flatnonzero(~is_long), np.flatnonzero(is_long)
    partners = short - np.searchsorted(rows, rows[short]) + 1  # itself, and those before it
    if partners.sum() > MOST_PRODUCTS:
        return None
    first = np.repeat(short, partners)
    second = first - (np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners))
    own, whole = size + np.searchsorted(long_rows, rows[long]), np.arange(size + len(long_rows))
    # The others are each one number times the last, which is 1. The one before that is -1.
    others = np.concatenate([long, count + np.minimum(whole, size)])
    analysis = ldl.analyse(
        np.concatenate([columns[first], own, whole]),
        np.concatenate([columns[second], columns[long], whole]),
        len(whole),
        banded=banded,
        products=(np.append(first, others), np.append(second, np.full(len(others), -1))),
        is_optional=True,
    )
    return None if analysis is None else Normal(analysis, len(long_rows))
