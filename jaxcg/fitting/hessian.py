"""`inverse_hessian`: the uncertainty of a maximum-likelihood estimate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.driver.task import checked_limits, compiled, traced_problem
from jaxcg.inputs.bounds import Bounds
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space, as_start
from jaxcg.linalg.factor import diagonal, reciprocal, times
from jaxcg.oracle.capture import Call, capture
from jaxcg.oracle.function import Function, checked
from jaxcg.oracle.residuals import Residuals
from jaxcg.results.minimum import Result
from jaxcg.solvers.least_squares import covariance

# An eigenvalue of the scaled Hessian within this many rounding errors of the largest counts as 0.
ROUNDINGS = 32
# So does one that a Newton step changes by this share. In a curved valley of minima, or on the way
# to a minimum at infinity, it measures only how far the solve went.
UNSTEADY = 0.25
# A variable is undetermined if such eigenvalues add at least this share to its variance.
SPOILT = 0.1


class InverseHessian(NamedTuple):
    """What `inverse_hessian` returns.

    Attributes:
        matrix: Of shape (n, n), in the order of `jax.flatten_util.ravel_pytree`. Variables on a
            bound are taken as fixed.
        stderr: The roots of its diagonal, shaped like x. They are infinite where `undetermined`,
            and NaN on a bound, at a saddle, or if the solve failed.
        undetermined: Shaped like x: along which variables the Hessian is singular, as far as the
            dtype can tell.
    """

    matrix: Array
    stderr: Any
    undetermined: Any


def inverse_hessian(
    fun: Callable[..., Any],
    result: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
) -> InverseHessian:
    """The inverse Hessian at a minimum: for a negative log-likelihood, the estimate's covariance.

    `fun` must be the sum over the data, not the mean. The Hessian is exact, and is scaled before it
    is inverted, so the variables' units do not matter.

    Args:
        fun: As it was given to `minimize`, like `args`, `jac` and `has_aux`.
        result: The `Result` of one solve, or just the point.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> def poisson(rate):  # 100 events in 4 hours
    ...     return 4 * rate - 100 * jnp.log(rate)
    >>> result = jaxcg.minimize(poisson, 1.0)
    >>> round(float(result.x), 3), round(float(jaxcg.inverse_hessian(poisson, result).stderr), 3)
    (25.0, 2.5)
    """
    if not isinstance(result, Result):
        x, bounds = as_start(result, "result"), None
    elif result.status.ndim:
        raise ValueError(
            "inverse_hessian takes the result of one solve. Choose one with jaxcg.best_result, or "
            "map the call over a batch with jax.vmap."
        )
    else:
        x, bounds = result.x, _pins(result)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        raise TypeError("x is complex. Make its real and imaginary parts separate variables.")
    call = capture((Function(checked(fun), jac, True, has_aux),), Options(), x, args)
    limits = checked_limits(Limits(bounds=bounds), x)
    inverse: InverseHessian = compiled(_invert, call)(x, call.args, limits)
    if not isinstance(result, Result):
        return inverse

    def unless_failed(a: Array) -> Array:
        return jnp.where(result.success | jnp.isinf(a), a, jnp.nan)

    matrix, stderr = jax.tree.map(unless_failed, inverse[:2])
    return InverseHessian(matrix, stderr, inverse.undetermined)


def _pins(result: Result) -> Bounds | None:
    """Bounds that are finite only for the active variables."""
    if result.active is None:
        return None
    return Bounds(jax.tree.map(lambda side: jnp.where(side != 0, 0.0, -jnp.inf), result.active))


def _invert(call: Call, x: Any, limits: Limits) -> InverseHessian:
    space, x, (*_, box), (traced,), _ = traced_problem(call, x, limits, Space.flat)
    gradient = Residuals.of(lambda u: traced.gradient(u).jac, Space.flat(x))
    free = jnp.broadcast_to(True if box is None else jnp.isinf(box.lower), x.shape)
    both = free[:, None] & free[None]

    g, hessian = gradient.jacobian(x)
    unit = jnp.where(free, reciprocal(jnp.sqrt(jnp.abs(diagonal(hessian)))), 0)
    unit = jnp.where(free & (unit == 0), 1, unit)

    def scaled(matrix: Array) -> Array:
        matrix = (unit[:, None] * (matrix + matrix.T) / 2) * unit[None]
        return jnp.where(both, matrix, jnp.eye(len(x), dtype=x.dtype))

    values, vectors = jnp.linalg.eigh(scaled(hessian))
    least = ROUNDINGS * traced.eps * jnp.maximum(jnp.max(jnp.abs(values)), 1)
    flat = jnp.abs(values) <= least
    along = jnp.where(flat, 0, times(vectors.T, jnp.where(free, unit * g, 0)) / values)
    _, beside = gradient.jacobian(x - unit * times(vectors, along))
    after = jnp.sum(vectors * jnp.matmul(scaled(beside), vectors, precision="highest"), 0)
    flat |= jnp.abs(after - values) > UNSTEADY * jnp.abs(values)

    root = vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), least))[None]
    sound = jnp.where(flat[None], 0, root)
    undetermined = free & (jnp.sum((root - sound) ** 2, 1) > SPOILT * jnp.sum(sound**2, 1))
    is_minimum = jnp.all(flat | (values > 0))
    stderr, matrix = covariance.from_root(sound, unit, undetermined).flagged(free & is_minimum)
    flags = jax.tree.map(lambda a: a != 0, space.unpack(undetermined.astype(x.dtype)))
    return InverseHessian(matrix, space.unpack(stderr), flags)
