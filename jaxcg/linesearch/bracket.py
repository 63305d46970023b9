"""The bracketing search, as a state that takes one trial at a time.

It lengthens the step until a trial is too long, then narrows the bracket by safeguarded
interpolation. A trial that is not finite counts as too long.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.linesearch.interpolate import Sample, change, minimiser

# Enough to cross the range of float64 by growth, or its precision by bisection.
MAX_TRIALS = 60
# A first extrapolation goes at most this many widths; the limit doubles with each trial.
GROWTH = 100.0
# A first trial that is not finite is cut to this fraction, which halves with each trial.
BACK_OFF = 0.1
# An interpolated step keeps this fraction of the bracket from each end, or the larger fraction
# after a trial that neither halved the bracket nor the slope.
MARGIN, SLOW_MARGIN = 1e-6, 0.3
# A trial that repeats the value and slope of the low end counts as this many: x has stopped moving.
REPEAT = 20
# The count of a search that gave up, and whose next trial is its best one again.
RETURNING = -1
# Rounding in a value, in units of eps |value|: enough for a long sum.
ROUNDING = 32
# A rise this many times what the slopes allow is taken for noise in the values.
IMPLAUSIBLE = 10.0
# On a parabola, this multiple of the best step still makes three quarters of the best decrease.
OVERSHOOT = 1.5


class Search(NamedTuple):
    """A search in progress."""

    step: Array  # of the next trial
    value: Array  # at the origin
    slope: Array
    low: Sample  # decreases enough and still slopes down
    high: Sample  # too long; at an infinite step until there is a bracket
    best_step: Array
    best_change: Array
    noise: Array  # found in the values, beyond their rounding
    trials: Array

    @property
    def origin(self) -> Sample:
        zero: Any = np.zeros((), self.step.dtype)
        return Sample(zero, self.value, self.slope)


def start(value: Any, slope: Any, step: Any, noise: Any) -> Search:
    """A search from a point with this value and (negative) slope, with `step` as first trial."""
    zero: Any = np.zeros((), value.dtype)
    low, high = Sample(zero, value, slope), Sample(zero + np.inf, zero, zero)
    return Search(step, value, slope, low, high, zero, zero, noise, np.int32(0))  # type: ignore


def noise(search: Search, eps: float) -> Array:
    """Differences of values below this say nothing."""
    return jnp.maximum(ROUNDING * eps * abs(search.value), search.noise)


def scatter(search: Search) -> Array:
    """The noise that the values have shown: by a rise across the bracket that no slope explains."""
    low, high = search.low, search.high
    rise, slope = high.value - low.value, jnp.maximum(abs(low.slope), abs(high.slope))
    unexplained = (rise > IMPLAUSIBLE * (high.step - low.step) * slope) & jnp.isfinite(rise)
    return jnp.maximum(search.noise, jnp.where(unexplained, rise, 0))


def has_given_up(search: Search) -> Array:
    """Whether the next trial is the best so far, made again."""
    return search.trials == RETURNING


def has_turned(search: Search) -> Array:
    """Whether some trial sloped upward, so that a minimum lies in the bracket."""
    high = search.high
    return jnp.isfinite(high.step) & jnp.isfinite(high.value) & (high.slope >= 0)


def accepts(search: Search, conditions: LineSearch, trial: Sample, eps: float, aim: Array) -> Array:
    """Whether a finite trial ends the search.

    A first trial must also cut the slope to the fraction `aim`. Conjugacy needs steps near the
    minimum, and one interpolation is worth its price even if `conditions` are loose.
    """
    origin = search.origin
    meets = conditions.decreases(origin, trial, noise(search, eps))
    meets &= conditions.flattens(origin, trial, search.high.step < np.inf)
    if conditions.refine:
        meets &= (search.trials > 0) | (abs(trial.slope) <= -aim * origin.slope)
    return meets | has_given_up(search)


def refine(
    search: Search,
    conditions: LineSearch,
    trial: Sample,
    eps: float,
    *,
    trials_left: Array,
    max_noise: Array,
) -> tuple[Search, Array]:
    """Take in a trial that was not accepted. Its value is infinite if it is not finite.

    Returns the search with its next trial, and whether it has failed: found nothing lower.
    """
    origin, finite = search.origin, trial.value < np.inf
    search = _learn_noise(search, trial, noise(search, eps), max_noise)
    level = noise(search, eps)

    # Slopes vouch for a step only once they have changed: a wrong gradient also slopes down.
    gain = change(origin, trial, level)
    credible = (trial.value < origin.value) | (trial.slope >= origin.slope / 2)
    is_best = finite & credible & (gain < search.best_change)
    best_step = jnp.where(is_best, trial.step, search.best_step)

    too_long = ~(finite & conditions.decreases(origin, trial, level) & (trial.slope < 0))
    low = tree.where(too_long, search.low, trial)
    high = tree.where(too_long, trial, search.high)
    step = _next_step(search, trial, too_long, low, high, level)

    repeats = (trial.value == search.low.value) & (trial.slope == search.low.slope)
    trials = search.trials + jnp.where(repeats & (search.high.step < np.inf), REPEAT, np.int32(1))
    has_best, returned = best_step > 0, has_given_up(search)
    gives_up = (
        ~((low.step < step) & (step < high.step))
        | (trials >= MAX_TRIALS)
        | (trials_left <= has_best.astype(jnp.int32))  # the last one is for the way back
    )
    search = search._replace(
        step=jnp.where(gives_up, best_step, step),
        low=low,
        high=high,
        best_step=best_step,
        best_change=jnp.where(is_best, gain, search.best_change),
        trials=jnp.where(gives_up, RETURNING, trials),
    )
    return search, (gives_up & ~has_best) | returned


def overshoot(search: Search, wanted: Array) -> Search:
    """If `wanted`, put the second trial past the minimum that the first one predicts."""
    step = OVERSHOOT * search.step
    wanted &= (search.trials == 1) & (step < search.high.step)
    return search._replace(step=jnp.where(wanted, step, search.step))


def try_corner(search: Search, last: Array, corner: Array) -> Search:
    """Come back from the step `last` no further than `corner`, where the path first bends.

    Otherwise a variable could creep towards its bound for ever, and never land on it.
    """
    wanted = (search.step < corner) & (corner < last) & (search.trials > 0)
    return search._replace(step=jnp.where(wanted, corner, search.step))


def _learn_noise(search: Search, trial: Sample, known: Array, max_noise: Array) -> Search:
    """Raise the noise level when the values disagree with slopes that all point down.

    A value that is a small difference of large terms is far noisier than its size suggests. It
    shows as a value that does not change at all, or as two trials in a row that climb. If the high
    end slopes down too, noise put it there, so the bracket is opened again.
    """
    origin, low, high = search.origin, search.low, search.high
    allowed = (trial.step - low.step) * -jnp.minimum(low.slope, trial.slope)
    climbs = (high.slope < 0) & (trial.value - low.value > IMPLAUSIBLE * allowed)
    level = 2 * (trial.value - origin.value - trial.step * origin.slope)
    noisy = (
        (trial.slope < 0) & (trial.value >= origin.value) & (climbs | (trial.value == origin.value))
    )
    noisy &= (level > 2 * known) & (level <= max_noise)
    return search._replace(
        noise=jnp.where(noisy, 2 * level, search.noise),
        high=high._replace(step=jnp.where(noisy & (high.slope < 0), jnp.inf, high.step)),
    )


def _next_step(
    search: Search, trial: Sample, too_long: Array, low: Sample, high: Sample, level: Array
) -> Array:
    """Interpolate in the new bracket or, without one, extrapolate from the last two trials."""
    bracketed = jnp.isfinite(high.step)
    near = tree.where(bracketed, low, search.low)
    far = tree.where(bracketed, high, trial)
    width = far.step - near.step
    fraction = minimiser(near, far, level)

    replaced = jnp.where(too_long, search.high.slope, search.low.slope)
    slow = (search.trials > 0) & ~(jnp.abs(trial.slope) < jnp.abs(replaced) / 2)

    growth = GROWTH * (1 << jnp.clip(search.trials, 0, 20)).astype(width.dtype)
    beyond = jnp.fmax(jnp.fmin(fraction, growth), jnp.where(slow, 3.0, 1 + MARGIN))

    slow &= width > (search.high.step - search.low.step) / 2
    margin = jnp.where(slow, SLOW_MARGIN, MARGIN).astype(width.dtype)
    # Without a model, back off faster and faster to the origin, or bisect the exponent.
    blind = jnp.where(
        low.step > 0, 1 / (1 + jnp.sqrt(high.step / low.step)), BACK_OFF * GROWTH / growth
    )
    modelled = jnp.isfinite(high.value) & jnp.isfinite(high.slope) & (fraction <= 1)
    within = jnp.where(modelled, jnp.clip(fraction, margin, 1 - margin), blind)
    return near.step + width * jnp.where(bracketed, within, beyond)
