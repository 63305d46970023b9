"""`inverse_hessian`: the uncertainty of a maximum-likelihood estimate."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.driver import solve, stepwise
from jaxcg.driver.task import Task, checked_limits, compiled, traced_problem
from jaxcg.fitting import spread
from jaxcg.inputs.box import Box
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.space import Space, as_start
from jaxcg.oracle.capture import Call
from jaxcg.oracle.differences import Differences
from jaxcg.oracle.function import Function, checked, of_constraints
from jaxcg.oracle.residuals import Residuals
from jaxcg.results.minimum import Result
from jaxcg.solvers.least_squares import covariance
from jaxcg.solvers.minimiser.algorithm import Minimisation

# An eigenvalue of the scaled Hessian within this many rounding errors of the largest counts as 0.
ROUNDINGS = 32
# So does one that a Newton step changes by this share. In a curved valley of minima, or on the way
# to a minimum at infinity, it measures only how far the solve went.
UNSTEADY = 0.25
# A variable is undetermined if such eigenvalues add at least this share to its variance.
SPOILT = 0.1
# The steps of a Hessian by differences are mended this many times, each by at most this factor.
ROUNDS, MOST_CHANGE = 5, 1e3


class InverseHessian(NamedTuple):
    """What `inverse_hessian` returns.

    Attributes:
        matrix: Of shape (n, n), in the order of `jax.flatten_util.ravel_pytree`. Active bounds and
            constraints are taken as exact.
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
    bounds: Any = None,
    constraints: Any = (),
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
) -> InverseHessian:
    """The inverse Hessian at a minimum: for a negative log-likelihood, the estimate's covariance.

    `fun` must be the sum over the data, not the mean. The Hessian is scaled before it is inverted,
    so the variables' units do not matter. It is exact, or from differences if JAX cannot trace
    `fun`. With constraints it is the Lagrangian's, in the directions that they leave free.

    Args:
        fun: As it was given to `minimize`, like `args` and the keywords.
        result: The `Result` of one solve, or just the point.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> def poisson(rate):  # 100 events in 4 hours
    ...     return 4 * rate - 100 * jnp.log(rate)
    >>> result = jaxcg.minimize(poisson, 1.0)
    >>> round(float(result.x), 3), round(float(jaxcg.inverse_hessian(poisson, result).stderr), 3)
    (25.0, 2.5)
    """
    is_result = isinstance(result, Result)
    if is_result and result.status.ndim:
        raise ValueError(
            "inverse_hessian takes the result of one solve. Choose one with jaxcg.best_result, or "
            "map the call over a batch with jax.vmap."
        )
    at = (
        _At(result.x, result.active, result.multipliers)
        if is_result
        else _At(as_start(result, "result"))
    )
    if any(map(jnp.iscomplexobj, jax.tree.leaves(at.x))):
        raise TypeError("x is complex. Make its real and imaginary parts separate variables.")
    functions = Function(checked(fun), jac, True, has_aux), *of_constraints(constraints)
    if len(functions) - 1 != len(at.multipliers or ()):
        raise ValueError(
            f"The result was found under {len(at.multipliers or ())} constraints, but "
            f"{len(functions) - 1} are given. Pass the result and the constraints= of one solve."
        )
    task = solve.as_written(Task(Minimisation(), functions, at.x, args, Limits(bounds=bounds)))
    if (call := solve.capture(task)) is None:
        inverse = _in_python(task, at)
    else:
        inverse = compiled(_traced, call)(at, call.args, checked_limits(Limits()))
    if not is_result:
        return inverse

    def unless_failed(a: Array) -> Array:
        xp = tree.library(a, result.status)
        return xp.where(result.success | xp.isinf(a), a, np.nan)

    matrix, stderr = jax.tree.map(unless_failed, inverse[:2])
    return InverseHessian(matrix, stderr, inverse.undetermined)


class _At(NamedTuple):
    """The point, and what holds it there."""

    x: Any
    active: Any = None
    multipliers: Any = None

    def free(self, space: Space, xp: Any) -> Any:
        return xp.ones(space.size, bool) if self.active is None else space.pack(self.active) == 0

    def gradient(self, oracles: Sequence[Any], x: Any) -> Any:
        """That of the Lagrangian."""
        pairs = zip(oracles[1:], self.multipliers or (), strict=True)
        pulls = (oracle.pullback(x)[1](y.ravel().astype(x.dtype)) for oracle, y in pairs)
        return oracles[0].gradient(x).jac - sum(pulls)


def _traced(call: Call, at: _At, limits: Limits) -> InverseHessian:
    space, x, _, oracles, _ = traced_problem(call, at.x, limits, Space.flat)
    gradient = Residuals.of(functools.partial(at.gradient, oracles), Space.flat(x))
    normals = spread.active_normals(oracles[1:], x, at.multipliers)
    read, free = gradient.jacobian, at.free(space, jnp)
    return _invert(read, read(x), oracles[0].eps, space, x, free, normals)


def _in_python(task: Task, at: _At) -> InverseHessian:
    site, oracles = stepwise.oracles_at(task, at.x)
    at, x = jax.device_get(at), site.x0
    free = at.free(site.space, np)
    box = Box(*(np.where(free, side, x) for side in site.box))
    gradient, eps = functools.partial(at.gradient, oracles), math.sqrt(oracles[0].eps)
    # Each step is to raise the value by this much, which balances rounding against truncation.
    rise = eps * max(abs(float(oracles[0].gradient(x).fun)), 1)
    steps = math.sqrt(eps) * np.where(x == 0, 1, abs(x))

    def read(u: np.ndarray) -> tuple[Any, np.ndarray]:
        g = gradient(u := box.clip(u))
        return g, Differences(gradient, *box, steps=lambda _: steps)(u, g)

    normals = spread.active_normals(oracles[1:], x, at.multipliers)
    with np.errstate(all="ignore"):
        for _ in range(ROUNDS):
            factors = np.sqrt(rise / abs((first := read(x))[1].diagonal())) / steps
            factors = np.where(free, np.fmin(np.fmax(factors, 1 / MOST_CHANGE), MOST_CHANGE), 1)
            if np.all(abs(np.log10(factors)) < 1):
                break
            steps = steps * factors
        return _invert(read, first, eps, site.space, x, free, normals)


def _invert(
    read: Callable[[Any], Any],
    first: Any,
    eps: float,
    space: Space,
    x: Any,
    free: Any,
    normals: Any,
) -> InverseHessian:
    """`read` gives the gradient and the Hessian, as `first` at `x`: NumPy's or a trace's."""
    xp, (g, hessian) = tree.library(x), first
    curvature = abs(hessian.diagonal())
    unit = xp.where(free, xp.where(curvature > 0, 1 / xp.sqrt(curvature), 1), 0)
    identity = xp.eye(len(x), dtype=x.dtype)
    along = identity * free[None]
    if normals is not None:
        along = along @ spread.tangent_projector(normals * unit[None], eps)

    def scaled(matrix: Any) -> Any:
        matrix = (unit[:, None] * (matrix + matrix.T) / 2) * unit[None]
        matrix = xp.where(free[:, None] & free[None], matrix, 0)
        return (matrix if normals is None else along @ matrix @ along) + (identity - along)

    is_finite = xp.isfinite(matrix := scaled(hessian)).all()
    values, vectors = xp.linalg.eigh(xp.where(is_finite, matrix, -identity))
    least = ROUNDINGS * eps * xp.maximum(abs(values).max(), 1)
    flat = abs(values) <= least
    step = xp.where(flat, 0, vectors.T @ (along @ xp.where(free, unit * g, 0)) / values)
    after = xp.sum(vectors * (scaled(read(x - unit * (vectors @ step))[1]) @ vectors), 0)
    flat |= is_finite & (abs(after - values) > UNSTEADY * abs(values))

    root = along @ vectors / xp.sqrt(xp.maximum(abs(values), least))[None]
    sound = xp.where(flat[None], 0, root)
    lost, kept = xp.sum((root - sound) ** 2, 1), xp.sum(sound**2, 1)
    undetermined = (along.diagonal() > math.sqrt(eps)) & (lost > SPOILT * kept)
    is_minimum = xp.all(flat | (values > 0))
    stderr, matrix = covariance.from_root(sound, unit, undetermined).flagged(free & is_minimum)
    flags = jax.tree.map(lambda a: a != 0, space.unpack(undetermined.astype(x.dtype)))
    return InverseHessian(matrix, space.unpack(stderr), flags)
