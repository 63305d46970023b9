"""SciPy's robust losses and the Poisson likelihood, as changes of residuals.

The cost is ``f_scale**2 / 2 * sum(rho(z))`` with ``z = (r / f_scale)**2``. That is half the sum of
squares of ``r * sqrt(rho(z) / z)``, so the iteration needs to know nothing of losses.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Each rho(z) and its slope, for either NumPy or `jax.numpy`.
_RHO: dict[str, Callable[[Any, Any], Any]] = {
    "soft_l1": lambda z, xp: 2 * z / (xp.sqrt(1 + z) + 1),
    "huber": lambda z, xp: xp.where(z <= 1, z, 2 * xp.sqrt(xp.maximum(z, 1)) - 1),
    "cauchy": lambda z, xp: xp.log1p(z),
    "arctan": lambda z, xp: xp.arctan(z),
}
_SLOPE: dict[str, Callable[[Any, Any], Any]] = {
    "soft_l1": lambda z, xp: 1 / xp.sqrt(1 + z),
    "huber": lambda z, xp: 1 / xp.sqrt(xp.maximum(z, 1)),
    "cauchy": lambda z, xp: 1 / (1 + z),
    "arctan": lambda z, xp: 1 / (1 + z * z),
}
# A name or, as in SciPy, a function of z that returns the rows rho, rho' and rho''.
Loss = str | Callable[[np.ndarray], Any]
NAMES = ("linear", *_RHO)
# Where mean and count differ by less than this share of their sum, the terms of the deviance
# cancel, and this many of a series give all the digits of float64.
NEAR, SERIES = 0.1, 8
# The root of an empty bin's term has no slope at a mean of 0, so the solver sees the term raised by
# this much. That moves no minimum.
LIFT = 1.0


def check(loss: str, *others: str) -> str:
    """`loss`, if it is known, or among `others`."""
    names = (*NAMES, *others)
    if not (isinstance(loss, str) and loss in names):
        raise ValueError(f"loss must be one of {', '.join(map(repr, names))}, not {loss!r}.")
    return loss


def check_function(loss: Callable[[np.ndarray], Any]) -> None:
    """Refuse a user's loss unless it has SciPy's form, and is the square of some residual."""
    rows = np.asarray(loss(np.array([0.0, 1.0])))
    if (
        rows.shape != (3, 2)
        or rows[0, 0] != 0
        or not (rows[0, 1] > 0 and 0 < rows[1, 0] < math.inf)
    ):
        raise ValueError(
            "loss(z) must return the shape (3, len(z)): rho(z) and its first two derivatives, with "
            "rho(0) = 0 and a positive slope there."
        )


def check_scale(f_scale: Any) -> Any:
    """`f_scale` as an array, so that a new value compiles nothing."""
    is_known = not isinstance(f_scale, jax.core.Tracer)
    scale = (np if is_known else jnp).asarray(f_scale, float)
    if scale.ndim or (is_known and not 0 < float(f_scale) < math.inf):
        raise ValueError(f"f_scale must be one positive number, not {f_scale!r}.")
    return scale


def soften(loss: Loss, residuals: Array, f_scale: Array) -> Array:
    """The residuals whose plain cost is the robust cost of `residuals`."""
    if loss == "linear":
        return residuals
    z = _squared(residuals / jnp.asarray(f_scale, jnp.real(residuals).dtype))
    tiny = z < jnp.finfo(z.dtype).eps  # where rho(z) / z rounds to 1, or is 0 / 0
    z = jnp.where(tiny, 1, z)
    if callable(loss):  # whose slope at 0 need not be 1
        at_zero = _row(loss, 1, jnp.zeros((), z.dtype))
        return residuals * jnp.sqrt(jnp.where(tiny, at_zero, _row(loss, 0, z) / z))
    return residuals * jnp.where(tiny, 1, jnp.sqrt(_RHO[loss](z, jnp) / z))


def curvature(loss: Loss, residuals: Array, f_scale: Array) -> Array:
    """The cost's second derivative in each residual, or 0 where that is negative."""
    z = _squared(residuals / jnp.asarray(f_scale, residuals.dtype))
    slope = functools.partial(_row, loss, 1) if callable(loss) else lambda z: _SLOPE[loss](z, jnp)
    first, second = jax.jvp(slope, (z,), (jnp.ones_like(z),))
    return jnp.maximum(first + 2 * z * second, 0)


def reweighted(loss: str, residuals: Any, f_scale: Any, xp: Any) -> tuple[Any, Any]:
    """The terms of twice a robust cost, and the weights of the squares that have its slope."""
    z = (residuals / f_scale) ** 2
    return f_scale**2 * _RHO[loss](z, xp), _SLOPE[loss](z, xp)


def deviance_residuals(mean: Any, counts: Any, xp: Any, lift: float = 0) -> Any:
    """The signed roots of ``2 (mean - counts - counts log(mean / counts))``.

    They are NaN for a mean below 0. The term of an empty bin is raised by `lift`.
    """
    empty = counts == 0
    y, mu = xp.where(empty, 1, counts), xp.where(empty, 1, mean)
    v = (mu - y) / (mu + y)
    is_near = xp.abs(v) < NEAR
    series = sum(v ** (2 * k + 1) / (2 * k + 3) for k in range(SERIES))
    near = v * xp.sqrt(2 * (mu + y) - 4 * y * series)
    far = xp.sign(v) * xp.sqrt(xp.where(is_near, 1, 2 * (mu - y - y * xp.log(mu / y))))
    alone = xp.sqrt(xp.where(empty, 2 * mean + lift, 1))
    return xp.where(mean < 0, math.nan, xp.where(empty, alone, xp.where(is_near, near, far)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _row(loss: Callable[[np.ndarray], Any], order: int, z: Array) -> Array:
    """That derivative of a user's loss, which runs in NumPy."""

    def on_host(z: Any) -> np.ndarray:
        return np.asarray(loss(np.array(z, float).ravel())[order], z.dtype).reshape(z.shape)

    like = jax.ShapeDtypeStruct(z.shape, z.dtype)
    return jax.pure_callback(on_host, like, z, vmap_method="expand_dims")  # type: ignore[no-any-return]


@_row.defjvp
def _(loss: Any, order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope = _row(loss, order + 1, *primals) if order < 2 else math.nan
    return _row(loss, order, *primals), slope * tangents[0]


def _squared(a: Array) -> Array:
    return jnp.real(a * jnp.conj(a))
