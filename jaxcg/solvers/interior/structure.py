"""The patterns of the derivatives and of the KKT matrix, and what is read into them."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.linalg import ldl, native_ldl
from jaxcg.oracle.sparsity import Sparsity
from jaxcg.solvers.constrained.base import Reading


class Request(NamedTuple):
    """Where to read, and the Lagrangian ``weight f - multipliers' c`` whose Hessian is wanted."""

    x: Array
    multipliers: Array
    weight: Array


class SecondOrder(NamedTuple):
    """A reading whose Jacobian is its entries, and the entries of the Hessian's lower triangle."""

    point: Reading
    hessian: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """Where the entries are. The KKT matrix lists the Hessian's, the Jacobian's and a diagonal."""

    jacobian: Sparsity
    hessian: Sparsity
    triangle: np.ndarray  # which of the Hessian's entries are read
    rows: np.ndarray
    columns: np.ndarray
    analysis: ldl.Analysis

    def entries(self, hessian: Array, jacobian: Array, scale: Array, diagonal: Array) -> Array:
        """Those of ``scale [[H, J'], [J, 0]] scale + diagonal``."""
        both = jnp.concatenate([hessian, jacobian])
        left, right = scale[self.rows[: len(both)]], scale[self.columns[: len(both)]]
        return jnp.concatenate([left * both * right, diagonal])

    def diagonal(self, hessian: Array) -> Array:
        """The Hessian's diagonal."""
        count = len(self.triangle)
        (places,) = np.nonzero(self.rows[:count] == self.columns[:count])
        zeros = jnp.zeros(self.jacobian.shape[1], hessian.dtype)
        return zeros.at[self.rows[places]].set(hessian[places])


def of(jacobian: Sparsity, hessian: Sparsity) -> Structure | None:
    """The structure for these patterns. None if the KKT matrix's factor would be too large."""
    (m, n), (triangle,) = jacobian.shape, np.nonzero(hessian.rows >= hessian.columns)
    diagonal = np.arange(n + m)
    i = np.concatenate([hessian.rows[triangle], n + jacobian.rows, diagonal]).astype(np.int32)
    j = np.concatenate([hessian.columns[triangle], jacobian.columns, diagonal]).astype(np.int32)
    analysis = native_ldl.analyse(i, j, n + m)
    return Structure(jacobian, hessian, triangle, i, j, analysis) if analysis else None
