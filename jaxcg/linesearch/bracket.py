"""The bracketing search, as a state that takes one trial at a time.

It lengthens the step until a trial is too long, then narrows the bracket by safeguarded
interpolation. A trial that is not finite counts as too long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.linesearch.interpolate import Sample, change, minimiser

SEARCHING = 0  # `step` is the next trial
RETURNING = 1  # the search gave up, and `step` is its best trial, to be evaluated again
ACCEPTED = 2  # the last trial meets the conditions
SETTLED = 3  # the last trial is the best that the search could find
FAILED = 4  # no trial was better than the origin

# Enough to cross the range of float64 by growth, or its precision by bisection.
MAX_TRIALS = 60
# A first extrapolation goes at most this many widths; the limit doubles with each trial.
GROWTH = 100.0
# A first trial that is not finite is cut to this fraction, which halves with each trial.
BACK_OFF = 0.1
# An interpolated step keeps this fraction of the bracket from each end, or the larger fraction
# after a trial that neither halved the bracket nor the slope.
MARGIN, SLOW_MARGIN = 1e-6, 0.3
# Trials that repeat the value and slope of the low end: the point has stopped moving.
MAX_REPEATS = 3
# A rise this many times what the slopes allow is taken for noise in the values.
IMPLAUSIBLE = 10.0
# On a parabola, this multiple of the best step still makes three quarters of the best decrease.
OVERSHOOT = 1.5


class Search(NamedTuple):
    """A search in progress."""

    phase: Array
    step: Array
    origin: Sample
    low: Sample  # decreases enough and still slopes down
    high: Sample  # too long; at an infinite step until there is a bracket
    best_step: Array
    best_change: Array
    noise: Array  # differences of values below this say nothing
    trials: Array
    repeats: Array


def start(value: Array, slope: Array, step: Array, noise: Array) -> Search:
    """A search from a point with this value and (negative) slope, with `step` as first trial."""
    zero, none = jnp.zeros_like(value), jnp.zeros_like(value, jnp.int32)
    origin = Sample(zero, value, slope)
    high = Sample(zero + jnp.inf, zero, zero)
    return Search(none + SEARCHING, step, origin, origin, high, zero, zero, noise, none, none)


def is_over(search: Search) -> Array:
    """Whether the search wants no further trial."""
    return search.phase >= ACCEPTED


def has_turned(search: Search) -> Array:
    """Whether some trial sloped upward, so that a minimum lies in the bracket."""
    high = search.high
    return jnp.isfinite(high.step) & jnp.isfinite(high.value) & (high.slope >= 0)


def update(
    search: Search,
    conditions: LineSearch,
    value: Array,
    slope: Array,
    *,
    aim: Array,
    good_enough: Array,
    trials_left: Array,
    max_noise: Array,
) -> Search:
    """Take in the value and slope at `search.step`.

    Args:
        aim: A first trial must also cut the slope to this fraction. Conjugacy needs steps near
            the minimum, and one interpolation is worth its price even if `conditions` are loose.
        good_enough: Accept the trial whatever its slope, provided that it is no worse.
        trials_left: How many more evaluations the search may ask for.
        max_noise: The most that a rise in value can be put down to noise.
    """
    origin, trial = search.origin, Sample(search.step, value, slope)
    finite = jnp.isfinite(value) & jnp.isfinite(slope)
    search = _learn_noise(search, trial, max_noise)
    bracketed = jnp.isfinite(search.high.step)

    gain = change(origin, trial, search.noise)
    decreases = finite & conditions.decreases(origin, trial, search.noise)
    on_aim = (search.trials > 0) | (jnp.abs(slope) <= -aim * origin.slope)
    accepted = decreases & on_aim & conditions.flattens(origin, trial, bracketed)
    accepted |= finite & good_enough & (value <= origin.value + search.noise)

    # Slopes vouch for a step only once they have changed: a wrong gradient also slopes down.
    credible = (value < origin.value) | (slope >= origin.slope / 2)
    is_best = finite & credible & (gain < search.best_change)
    best_step = jnp.where(is_best, trial.step, search.best_step)

    too_long = ~decreases | (slope >= 0)
    low = tree.where(too_long, search.low, trial)
    high = tree.where(too_long, trial, search.high)
    step = _next_step(search, trial, too_long, low, high)

    repeats = search.repeats + (
        bracketed & (value == search.low.value) & (slope == search.low.slope)
    ).astype(jnp.int32)
    has_best = best_step > 0
    gives_up = (
        ~((low.step < step) & (step < high.step))
        | (repeats >= MAX_REPEATS)
        | (search.trials + 1 >= MAX_TRIALS)
        | (trials_left <= has_best.astype(jnp.int32))  # the last one is for the way back
    )
    ending = jnp.where(is_best, SETTLED, jnp.where(has_best, RETURNING, FAILED))
    phase = jnp.where(accepted, ACCEPTED, jnp.where(gives_up, ending, SEARCHING))
    phase = jnp.where(search.phase == RETURNING, jnp.where(finite, SETTLED, FAILED), phase)
    return Search(
        phase=phase.astype(jnp.int32),
        step=jnp.where(
            phase == SEARCHING, step, jnp.where(phase == RETURNING, best_step, trial.step)
        ),
        origin=origin,
        low=low,
        high=high,
        best_step=best_step,
        best_change=jnp.where(is_best, gain, search.best_change),
        noise=search.noise,
        trials=search.trials + 1,
        repeats=repeats,
    )


def overshoot(search: Search, wanted: Array) -> Search:
    """If `wanted`, put the second trial past the minimum that the first one predicts."""
    step = OVERSHOOT * search.step
    wanted &= (search.phase == SEARCHING) & (search.trials == 1) & (step < search.high.step)
    return search._replace(step=jnp.where(wanted, step, search.step))


def _learn_noise(search: Search, trial: Sample, max_noise: Array) -> Search:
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
    noisy &= (level > 2 * search.noise) & (level <= max_noise)
    return search._replace(
        noise=jnp.where(noisy, 2 * level, search.noise),
        high=high._replace(step=jnp.where(noisy & (high.slope < 0), jnp.inf, high.step)),
    )


def _next_step(search: Search, trial: Sample, too_long: Array, low: Sample, high: Sample) -> Array:
    """Interpolate in the new bracket or, without one, extrapolate from the last two trials."""
    bracketed = jnp.isfinite(high.step)
    near = tree.where(bracketed, low, search.low)
    far = tree.where(bracketed, high, trial)
    width = far.step - near.step
    fraction = minimiser(near, far, search.noise)

    replaced = jnp.where(too_long, search.high.slope, search.low.slope)
    slow = (search.trials > 0) & ~(jnp.abs(trial.slope) < jnp.abs(replaced) / 2)

    growth = GROWTH * (1 << jnp.minimum(search.trials, 20)).astype(width.dtype)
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
