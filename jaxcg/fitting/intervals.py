"""`profile_intervals`: confidence intervals that do not take the cost for a parabola."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.backend import xla
from jaxcg.driver import solve
from jaxcg.driver.task import Task
from jaxcg.fitting import band, parameters, rounding
from jaxcg.fitting.hessian import InverseHessian, inverse_hessian
from jaxcg.fitting.results import CurveFit
from jaxcg.inputs.bounds import Bounds, exact_bounds, flat_bounds
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space, in_float64
from jaxcg.oracle.arguments import as_tuple
from jaxcg.oracle.function import Function, of_constraints
from jaxcg.results.minimum import Result
from jaxcg.results.status import Status
from jaxcg.solvers.constrained.algorithm import ConstrainedMinimisation
from jaxcg.solvers.minimiser.algorithm import Minimisation

# A step outward is at most this many times the last, and after this many rounds an end that has not
# been met is infinite: it lies beyond 4**20 standard errors.
GROWTH, OUTWARD, ROUNDS = 4.0, 20, 60
# An end is found to this share of its distance, or as far as the rounding of the cost allows.
TOLERANCE = 1e-6
# A fit whose cost is rounded by more than this share of the rise is profiled in float64.
COARSE = 1e-3
# With no standard error, the first step is this share of the value, or of 1.
BLIND_STEP = 0.1
# A profile that falls below the minimum by this share of the rise sought has found a better one.
LOWER = 0.05

# From starts and their bounds, a row for each end, to the points reached, their costs and statuses.
Solve = Callable[[np.ndarray, Bounds], tuple[Any, Any, Any]]


class Intervals(NamedTuple):
    """What `profile_intervals` returns. Each side has the structure and shapes of ``x``.

    An end is a bound, or infinite, if the cost does not rise enough before it. It is NaN if the fit
    failed, or a solve along the way did.
    """

    lower: Any
    upper: Any


def profile_intervals(
    fun: CurveFit | Callable[..., Any],
    result: Result | None = None,
    args: Any = (),
    *,
    level: float = 0.95,
    bounds: Any = None,
    constraints: Any = (),
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
) -> Intervals:
    """Profile-likelihood intervals for each parameter of a curve fit, or of a likelihood.

    An end is the value at which the cost, minimised over the other parameters, has risen by what
    `level` allows. Not under `jax.jit`.

    Args:
        fun: What `curve_fit` returned, for one fit or a batch. Or else a negative log-likelihood,
            summed over the data, as it was given to `minimize`.
        result: For a likelihood, the `Result` of one solve, with its `args`, `bounds`,
            `constraints`, `jac` and `has_aux`.
        level: The probability that an interval holds the true value.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> def poisson(rate):  # 3 events in an hour
    ...     return rate - 3 * jnp.log(rate)
    >>> lower, upper = jaxcg.profile_intervals(poisson, jaxcg.minimize(poisson, 1.0))
    >>> round(float(lower), 3), round(float(upper), 3)
    (0.746, 7.779)
    """
    if not xla.is_outermost():
        raise ValueError("profile_intervals works from Python. Call it outside jit, grad and vmap.")
    if isinstance(fun, CurveFit):
        if result is not None or bounds is not None or as_tuple(args) or constraints or jac:
            raise TypeError(
                "A fit knows its data and bounds. Call profile_intervals(fit, level=...)."
            )
        return _of_fit(fun, level)
    if not (callable(fun) and isinstance(result, Result)):
        raise TypeError(
            "Call profile_intervals(fit) with what curve_fit returned, or profile_intervals(fun, "
            "result) with a negative log-likelihood and what minimize returned."
        )
    has_aux = has_aux or result.aux is not None
    if np.ndim(result.status):
        raise ValueError("profile_intervals takes one solve. Choose one with jaxcg.best_result.")
    if bounds is None and result.active is not None:
        raise ValueError("This result was found within bounds. Pass the same bounds here.")
    given = {"bounds": bounds, "constraints": constraints, "jac": jac, "has_aux": has_aux}
    errors = inverse_hessian(fun, result, args, **given)
    functions = Function(fun, jac, True, has_aux), *of_constraints(constraints)
    algorithm = ConstrainedMinimisation() if functions[1:] else Minimisation()
    task = Task(algorithm, functions, result.x, args, Limits(bounds=bounds))
    return _of_likelihood(solve.as_written(task), result, errors, band.quantile(level))


def _of_fit(fit: CurveFit, level: float) -> Intervals:
    fitting = fit._fitting("profile intervals")
    if fit.shared:
        raise ValueError("A fit with shared parameters has no profile intervals. Use its stderr.")
    fit, n = jax.device_get(fit), len(fit.names)
    x = fit.x.reshape(-1, n).astype(float)
    owners = np.repeat(np.arange(len(x)), 2 * n)
    sides = parameters.sides(fitting.problem.bounds, x)
    ends = fitting.rows(owners, x) if fit.x.ndim > 1 else fitting
    ends = ends.changed(maxiter=None, maxfev=None, slack=None, options=Options())

    def refit(starts: np.ndarray, bounds: Bounds) -> tuple[Any, Any, Any]:
        found = ends.changed(bounds=bounds).solve(starts)
        return found.x, found.cost, found.status

    reach = band.quantile(level, None if fit.absolute_sigma else fit.dof)
    with np.errstate(all="ignore"):
        variance = 1 if fit.absolute_sigma else 2 * fit.cost / fit.dof
    rise = np.where(fit.success, reach**2 * variance / 2, math.nan).reshape(-1, 1)
    steps = np.reshape(reach, (-1, 1)) * fit.stderr.reshape(-1, n)
    is_wide = fitting.widens or (fit.x.ndim == 1 and fitting.is_wide(fit.x))
    is_wide |= bool(np.any(_noise(fit.cost.reshape(-1, 1), rise) > COARSE))
    with jax.enable_x64(jax.enable_x64.value or is_wide):
        found = _ends(refit, x, sides, steps, rise, fit.undetermined.reshape(-1, n))
    return Intervals(*(side.reshape(fit.x.shape).astype(fit.x.dtype) for side in found))


def _of_likelihood(task: Task, result: Result, errors: InverseHessian, reach: float) -> Intervals:
    """In float64: a sum over many points rises by less than its own rounding error in float32."""
    wide, x = in_float64(result.x)
    sides = Bounds(*flat_bounds(exact_bounds(task.limits.bounds, wide), wide))
    stderr, undetermined = (in_float64(a)[1][None] for a in errors[1:])

    def from_row(start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[Any, Any, Any]:
        bounds = Bounds(wide.unpack(lower), wide.unpack(upper))
        found = solve.solve(task._replace(x0=wide.unpack(start), limits=Limits(bounds=bounds)))
        return in_float64(found.x)[1], np.asarray(found.fun), np.asarray(found.status)

    def refit(starts: np.ndarray, bounds: Bounds) -> tuple[Any, Any, Any]:
        points, costs, statuses = zip(*map(from_row, starts, *bounds), strict=True)
        return np.stack(points), np.stack(costs), np.stack(statuses)

    rise = np.full((1, 1), reach**2 / 2 if result.success else math.nan)
    with jax.enable_x64(True):
        x = from_row(x, *sides)[0] if result.success else x
        found = _ends(refit, x[None], sides, reach * stderr, rise, undetermined != 0)
    space = Space.flat(result.x)
    return Intervals(*(space.unpack(side[0].astype(space.dtype)) for side in found))


def _noise(cost: Any, rise: np.ndarray) -> np.ndarray:
    """The rounding error of a cost, as a share of the rise."""
    with np.errstate(all="ignore"):
        return 4 * np.finfo(cost.dtype).eps * np.abs(cost) / rise  # type: ignore[no-any-return]


def _ends(refit: Solve, x: Any, sides: Bounds, steps: Any, rise: Any, undetermined: Any) -> Any:
    """The lower and the upper ends for rows of minima, with the first `steps` to try."""
    (count, n), shape = x.shape, (len(x), 2, x.shape[1])

    def each(values: Any) -> np.ndarray:
        """From a value for each parameter to one for each end."""
        return np.broadcast_to(np.broadcast_to(values, x.shape)[:, None], shape).ravel()

    lower, upper = (np.repeat(np.broadcast_to(side, x.shape), 2 * n, 0) for side in sides)
    moved = np.tile(np.eye(n, dtype=bool), (2 * count, 1))
    sign, origin = np.tile(np.repeat([-1, 1], n), count), each(x)
    limit = np.where(sign < 0, lower[moved], upper[moved])

    def profile(distances: np.ndarray, near: np.ndarray) -> tuple[Any, Any, Any]:
        held = np.clip((origin + sign * distances)[:, None], lower, upper)
        pins = Bounds(np.where(moved, held, lower), np.where(moved, held, upper))
        return jax.device_get(refit(np.where(moved, held, near), pins))  # type: ignore[no-any-return]

    steps = np.where(np.isfinite(steps) & (steps > 0), steps, BLIND_STEP * (abs(x) + (x == 0)))
    room = np.maximum(sign * (limit - origin), 0)
    with np.errstate(all="ignore"):
        distances = _distances(
            profile,
            np.repeat(x, 2 * n, 0),
            each(steps),
            np.where(each(undetermined), 0, room),
            each(rise),
        )
    is_open = (distances >= room) | (each(undetermined) & ~np.isnan(distances))
    return np.where(is_open, limit, origin + sign * distances).reshape(shape).swapaxes(0, 1)


def _distances(profile: Any, near: Any, trial: Any, room: Any, rise: Any) -> np.ndarray:
    """How far out each profile has risen by `rise`, by the Illinois variant of the secant rule.

    It is applied to the root of the rise, which is a straight line if the cost is a parabola.
    """
    near, least, _ = profile(np.zeros_like(room), near)
    noise = _noise(least, rise)
    inner, below = np.zeros_like(room), np.full_like(room, -1)
    outer, above = np.full_like(room, math.inf), np.full_like(room, math.nan)
    stride, was_inside, is_lower = outer, np.zeros(len(room), bool), False
    found = np.where(np.isnan(rise), math.nan, 0)
    is_open = (rise > 0) & (room > 0)
    for done in range(ROUNDS):
        if not is_open.any():
            break
        trial = np.where(is_open, np.minimum(np.minimum(trial, inner + stride), room), inner)
        points, cost, status = profile(trial, near)
        share = np.where(status == Status.INFEASIBLE, math.nan, (cost.astype(float) - least) / rise)
        miss, is_lost = np.sqrt(np.maximum(share, 0)) - 1, ~np.isfinite(share)
        inside, outside = is_open & (miss < 0) & ~is_lost, is_open & (miss >= 0) & ~is_lost
        is_lower |= bool(np.any(inside & (share < -LOWER - noise)))
        # Where there is no value, or no feasible point, the steps shorten and end at the edge.
        stride = np.where(is_lost, (trial - inner) / 2, stride)
        near = np.where(inside[:, None], points, near)
        inner, outer = np.where(inside, trial, inner), np.where(outside, trial, outer)
        below = np.where(
            inside, miss, np.where(outside & ~was_inside & (done > 0), below / 2, below)
        )
        above = np.where(outside, miss, np.where(inside & was_inside, above / 2, above))
        was_inside = inside

        is_near = np.abs(miss) <= TOLERANCE + noise
        is_narrow = np.minimum(outer - inner, stride) <= TOLERANCE * inner
        is_endless = np.isinf(outer) & np.isinf(stride) & (done >= OUTWARD)
        failed = outside & ~np.isin(status, (Status.CONVERGED, Status.STALLED))
        estimate = np.where(is_near, trial / (1 + miss), np.where(is_endless, math.inf, inner))
        found = np.where(is_open, np.where(failed, math.nan, estimate), found)
        is_open &= ~(is_near | is_narrow | is_endless | failed | (inner >= room))
        outward = inner * np.minimum((1 + below) ** -(2.0**done), GROWTH)
        between = inner + (outer - inner) * below / (below - above)
        trial = np.where(np.isfinite(outer), between, np.where(inner > 0, outward, stride))
    if is_lower:
        warnings.warn(
            "A profile fell below the minimum, so that is only a local one, and the intervals are "
            "not to be trusted. Solve again from another start.",
            stacklevel=rounding.caller(),
        )
    return np.where(is_open & (inner > 0) & np.isfinite(outer), math.nan, found)
