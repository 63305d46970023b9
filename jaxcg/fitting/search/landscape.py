"""What the search knows of a fit."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Array = np.ndarray | jax.Array
T = TypeVar("T")

# Noise makes neighbouring residuals this alike, in standard deviations, once in 500 times.
ALIKE = 3.5
# A fit that leaves this share of the data's cost is in doubt. Fewer than this many points can
# hardly show a pattern, so they must be fitted more closely.
UNEXPLAINED, FEW_POINTS = 0.5, 64
# Residuals within this many rounding errors of the data are none.
EXACT = 100


class Landscape(NamedTuple):
    """A fit of n parameters to m real numbers, in the arrays of either NumPy or JAX.

    Attributes:
        read: ``read(points, wanted)`` has the shape (k, n + 1, m): for each of k points the columns
            of the weighted residuals' Jacobian, and then those residuals. Only the `wanted` columns
            need be right.
        loss: From residuals to their terms of twice the cost, and their weights in a Gauss-Newton
            step. None for plain least squares.
        axes: A row for each predictor.
        y: The data, and in `weights` what their residuals are multiplied by: 0 for one left out.
        eps: The rounding unit of the model.
    """

    read: Callable[[Array, Array], Array]
    loss: Callable[[Array], tuple[Array, Array]] | None
    axes: Array
    y: Array
    weights: Array
    lower: Array
    upper: Array
    eps: float

    @property
    def xp(self) -> ModuleType:
        """The library of its arrays."""
        return np if isinstance(self.y, np.ndarray) else jnp

    def repeat(self, goes_on: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        """A while loop, in Python or in the trace."""
        if self.xp is jnp:
            return lax.while_loop(goes_on, step, state)
        while goes_on(state):
            state = step(state)
        return state

    def clip(self, points: Array) -> Array:
        """Rows of parameters, moved inside the bounds."""
        return self.xp.clip(points, self.lower[None], self.upper[None])

    def terms(self, residuals: Array) -> Array:
        """For rows of residuals, their terms of twice the cost."""
        return residuals**2 if self.loss is None else self.loss(residuals)[0]

    def flat(self) -> Array:
        """The residuals of a constant, which explains nothing."""
        xp, used = self.xp, self.weights > 0
        middle = xp.sort(xp.where(used, self.y, xp.inf))[xp.maximum(used.sum() - 1, 0) // 2]
        return xp.where(used, (middle - self.y) * self.weights, 0)

    def in_order(self, residuals: Array) -> tuple[Array, Array]:
        """Each predictor in order, and in that order the residuals as the loss feels them."""
        xp = self.xp
        felt = xp.sign(residuals) * xp.sqrt(self.terms(residuals[None])[0])
        order = xp.argsort(self.axes, axis=1, stable=True)
        return xp.take_along_axis(self.axes, order, 1), xp.where(xp.isfinite(felt), felt, 0)[order]

    def doubt(self, residuals: Array) -> Array:
        """Above 1 if these residuals are not just noise, or are too large to tell."""
        xp, used, felt = self.xp, self.weights > 0, self.in_order(residuals)[1]
        # Two lags leave no frequency unseen.
        products = (felt[:, lag:] * felt[:, :-lag] for lag in (1, 2))
        alike = xp.sqrt(sum(xp.nan_to_num(p.sum(1) ** 2 / xp.sum(p**2, 1)) for p in products)).max()
        mean = xp.sum(self.y * self.weights**2) / xp.sum(self.weights**2)
        left, whole = self.terms(xp.stack([residuals, (mean - self.y) * self.weights])).sum(1)
        allowed = UNEXPLAINED * xp.minimum(used.sum().astype(left.dtype) / FEW_POINTS, 1) ** 2
        is_exact = xp.sum(residuals**2) <= xp.sum((EXACT * self.eps * self.y * self.weights) ** 2)
        return xp.where(is_exact, 0, xp.maximum(alike / ALIKE, left / (allowed * whole)))
