"""Where to search: the variables and their ranges, from the bounds and any start."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.inputs.bounds import Bounds
from jaxcg.inputs.space import Space, as_start

# An open side is searched to this many times the size of x0, or of 1 where that is 0. A local solve
# may go further.
REACH = 4


class Region(NamedTuple):
    """Flat vectors: the bounds, and the finite box within them from which starts are drawn."""

    lower: Any
    upper: Any
    corner: Any
    width: Any

    @classmethod
    def of(cls, bounds: Bounds, space: Space, x0: Any, xp: Any) -> "Region":
        """That of checked bounds and a flat `x0` or None, in the arrays of the library `xp`.

        One without end is refused here, or by the search's status if it is traced.
        """
        known = (a for a in jax.tree.leaves(bounds) if not isinstance(a, jax.core.Tracer))
        if x0 is None and not all(np.isfinite(side).all() for side in known):
            raise ValueError(
                "The box is infinite, so there is nowhere to draw starts from. Give finite bounds "
                "for every variable, or an x0 to search around."
            )

        def flat(side: Any) -> Any:
            pairs = zip(jax.tree.leaves(side), space.shapes, strict=True)
            parts = [xp.broadcast_to(xp.asarray(a), shape).ravel() for a, shape in pairs]
            return xp.concatenate(parts).astype(space.dtype)

        low, high = lower, upper = flat(bounds.lower), flat(bounds.upper)
        if x0 is not None:
            x0 = xp.clip(x0, lower, upper)
            reach = REACH * xp.where(x0 == 0, 1, abs(x0))
            low = xp.where(xp.isfinite(lower), lower, x0 - reach)
            high = xp.where(xp.isfinite(upper), upper, x0 + reach)
        with np.errstate(over="ignore", invalid="ignore"):
            width = high - low
        if xp is np and not np.isfinite(width).all():
            raise ValueError("x0 must be finite, and so must the width of the box in its dtype.")
        return cls(lower, upper, low, width)

    @property
    def unit(self) -> Any:
        """The width, or 1 for a variable that is fixed."""
        return self.width + (self.width == 0)

    def distance(self, a: Any, b: Any) -> Any:
        """The root mean square of ``a - b`` along the last axis, in widths."""
        return ((((a - b) / self.unit) ** 2).sum(axis=-1) / len(self.width)) ** 0.5


def template(bounds: Any) -> Any:
    """Zeros shaped like the variables that `bounds` describe."""
    if bounds is None:
        return np.zeros(())
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = Bounds(bounds.lb, bounds.ub)
    if isinstance(bounds, Bounds):
        sides = [_zeros(side) for side in bounds]
        whole = [side for side in sides if not jax.tree_util.all_leaves([side]) or side.ndim]
        if len(whole) == 2 and len(set(map(jax.tree.structure, whole))) == 1:
            return jax.tree.map(lambda a, b: max(a, b, key=np.size), *whole)
        return max(whole or sides, key=lambda side: len(jax.tree.leaves(side)))
    if isinstance(bounds, list | tuple) or np.ndim(bounds):
        return np.zeros(len(bounds))
    raise TypeError(
        f"bounds cannot be a {type(bounds).__name__}. Use jaxcg.Bounds(lower, upper), or a "
        "(low, high) pair for each variable."
    )


def _zeros(side: Any) -> Any:
    def is_row(node: Any) -> bool:
        if type(node) not in (list, tuple):
            return node is None
        return all(isinstance(v, numbers.Number) or is_row(v) or _is_scalar(v) for v in node)

    def zeros(node: Any) -> np.ndarray:
        if type(node) in (list, tuple):
            return np.array([zeros(item) for item in node], float)
        dtype = jnp.result_type(as_start(0.0 if node is None else node, "bounds"))
        return np.zeros(np.shape(node), dtype if jnp.issubdtype(dtype, jnp.floating) else float)

    return jax.tree.map(zeros, side, is_leaf=is_row)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, jax.Array) and not value.ndim
