"""Many small fits side by side, by variable projection with Marquardt's damping.

The step is that of Kaufman, "A variable projection method for solving separable nonlinear least
squares problems" (1975). It only has to find the basin, so the normal equations will do.
"""

from types import ModuleType
from typing import NamedTuple

from jaxcg.fitting.search.landscape import Array, Landscape

# A loss other than the square is met by this many weighted linear fits.
REWEIGHTINGS = 3
# This many rounding errors on the diagonal give dependent columns an answer.
RIDGE = 8
# The damping starts here, and falls or rises by these factors.
DAMPING, EASING, STIFFENING = 1e-3, 0.1, 8.0
# All fits get the first number of steps, since a slow start may be a plateau's edge.
LEAST_STEPS, MOST_STEPS = 4, 30
# After those a fit is worth a step if it would catch the best in this many more at its last pace,
CATCHING_UP = 12
# and if the step promises this share of its cost.
LEAST_GAIN = 1e-6


class Fits(NamedTuple):
    """Rows of parameters, and how well they fit."""

    points: Array
    cost: Array  # infinite if the model is not finite
    residuals: Array
    sizes: Array  # each parameter times the norm of its column


def project(land: Landscape, linear: Array, points: Array, residuals: Array) -> Fits:
    """`points` with the best `linear` parameters. A loss first weighs by these `residuals`."""
    xp, reading = land.xp, land.read(points, linear)
    for _ in range(1 if land.loss is None else REWEIGHTINGS):
        gram = _gram(land, reading, residuals)
        moved = _step(land, gram, points, linear[None], xp.zeros_like(points))
        change = xp.concatenate([moved - points, xp.ones_like(points[:, :1])], 1)
        residuals = _product(xp, change[:, None], reading)[:, 0]
    return Fits(moved, _cost(land, residuals), residuals, _sizes(xp, gram, moved))


class _Descent(NamedTuple):
    fits: Fits
    damping: Array
    is_hopeful: Array
    steps: Array


def descend(
    land: Landscape, linear: Array, fits: Fits, most: int = MOST_STEPS
) -> tuple[Fits, Array]:
    """Better `fits` after `most` steps at most, and how many evaluations they took."""
    xp, free = land.xp, land.lower < land.upper

    def step(state: _Descent) -> _Descent:
        points = state.fits.points
        reading = land.read(points, free)
        residuals = reading[:, -1]
        gram = _gram(land, reading, residuals)
        old = Fits(points, _cost(land, residuals), residuals, _sizes(xp, gram, points))
        damping = xp.where(linear[None], 0, state.damping[:, None])
        moved = _step(land, gram, points, free[None], damping)
        new = project(land, linear, moved, residuals)
        taken = new.cost < old.cost
        fits = choose(xp, taken, new._replace(sizes=old.sizes), old)
        promised = -xp.sum(gram[:, :-1, -1] * (moved - points), 1)
        pace = xp.where(taken, old.cost - new.cost, promised)
        hopeful = (fits.cost - CATCHING_UP * pace < fits.cost.min()) & (
            pace > LEAST_GAIN * fits.cost
        )
        damping = state.damping * xp.where(taken, EASING, STIFFENING)
        return _Descent(fits, damping, hopeful.any(), state.steps + 1)

    def goes_on(state: _Descent) -> Array:
        return ((state.steps < LEAST_STEPS) | state.is_hopeful) & (state.steps < most)

    first = _Descent(fits, xp.full_like(fits.cost, DAMPING), xp.asarray(True), xp.int32(0))
    last = land.repeat(goes_on, step, first)
    return last.fits, 2 * len(fits.cost) * last.steps


def cancelling(land: Landscape, columns: Array, used: Array, curve: Array) -> tuple[Array, Array]:
    """The amounts of the `used` ones of `columns` that best cancel `curve`, and what they leave."""
    xp, reading = land.xp, land.xp.concatenate([columns, curve[None]])[None]
    zeros, gram = xp.zeros_like(land.lower)[None], _product(xp, reading, reading.swapaxes(1, 2))
    unbounded = land._replace(lower=zeros[0] - xp.inf, upper=zeros[0] + xp.inf)
    amounts = _step(unbounded, gram, zeros, used[None], zeros)
    return amounts[0], curve + _product(xp, amounts, columns)[0]


def choose(xp: ModuleType, flags: Array, these: Fits, others: Fits) -> Fits:
    """For each row, one of `these` where it is flagged."""
    pairs = zip(these, others, strict=True)
    return Fits._make(xp.where(flags[:, None] if a.ndim > 1 else flags, a, b) for a, b in pairs)


def _cost(land: Landscape, residuals: Array) -> Array:
    cost = land.terms(residuals).sum(1)
    return land.xp.where(land.xp.isnan(cost), land.xp.inf, cost)


def _product(xp: ModuleType, a: Array, b: Array) -> Array:
    return a @ b if xp.__name__ == "numpy" else xp.matmul(a, b, precision="highest")


def _gram(land: Landscape, reading: Array, residuals: Array) -> Array:
    weighed = reading if land.loss is None else reading * land.loss(residuals)[1][:, None]
    return _product(land.xp, weighed, reading.swapaxes(1, 2))


def _sizes(xp: ModuleType, gram: Array, points: Array) -> Array:
    return xp.abs(points) * xp.sqrt(xp.diagonal(gram, 0, 1, 2)[:, :-1])


def _step(land: Landscape, gram: Array, points: Array, free: Array, damping: Array) -> Array:
    """The damped Gauss-Newton step. What crosses a bound stays on it, and the rest aim again."""
    xp = land.xp
    normal, slope = gram[:, :-1, :-1], gram[:, :-1, -1]
    squares = xp.diagonal(normal, 0, 1, 2)
    free = free & (squares > 0) & xp.isfinite(gram).all((1, 2))[:, None]
    ridge = (damping + RIDGE * xp.finfo(gram.dtype).eps)[:, None] * xp.eye(len(land.lower))[None]

    def aim(free: Array, slope: Array) -> Array:
        unit = xp.where(free, 1 / xp.sqrt(squares), 0)
        scaled = xp.where(
            free[:, None] & free[..., None], unit[..., None] * normal * unit[:, None], 0
        )
        return -unit * _solve(
            xp, scaled + ridge.astype(gram.dtype), xp.where(free, unit * slope, 0)
        )

    far = points + aim(free, slope)
    near = land.clip(far)
    stopped = xp.where(near != far, near - points, 0)
    if xp.__name__ == "numpy" and not stopped.any():
        return near
    again = aim(free & (near == far), slope + xp.sum(normal * stopped[:, None], 2))
    return xp.where(near != far, near, land.clip(points + again))


def _solve(xp: ModuleType, matrices: Array, b: Array) -> Array:
    """Gauss-Jordan elimination of positive definite matrices. Unlike LAPACK it never raises."""
    n = b.shape[1]
    rows = xp.concatenate([matrices, b[..., None]], 2)
    for k in range(n):
        pivot = (rows[:, k] / rows[:, k, k, None])[:, None]
        rows = xp.where(
            (xp.arange(n) == k)[None, :, None], pivot, rows - rows[..., k, None] * pivot
        )
    return rows[..., -1]
