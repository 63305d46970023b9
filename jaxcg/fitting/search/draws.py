"""Values for parameters whose meaning is unknown, from the sizes that the data suggest."""

import math
from types import ModuleType
from typing import NamedTuple

from jaxcg.fitting.search.landscape import Array, Landscape

# How many numbers between 0 and 1 go into the draw of one parameter.
DICE = 6
# The spectrum has this many frequencies for each cycle over the data, from this many bins a point.
FINENESS, BINS = 4, 4
# This share of the draws is negative.
NEGATIVE = 0.2
# A box is searched by the logarithm too, over at most this many factors of ten.
DECADES = 6


class Clues(NamedTuple):
    """Where a curve misses the data, with a row for each predictor. The shares are cumulative."""

    places: Array  # the predictor, in order
    place_shares: Array
    cycle_shares: Array  # of the frequencies, up to half a cycle a point


def read_clues(land: Landscape, residuals: Array) -> Clues:
    """The clues in one row of weighted residuals."""
    xp, m = land.xp, len(residuals)
    places, misses = land.in_order(residuals)

    def spectrum(x: Array, r: Array) -> Array:
        """Binning lets the fast transform serve uneven points."""
        edges = xp.linspace(0, 1, BINS * m + 1, dtype=x.dtype) * (x[-1] - x[0])
        sums = xp.cumsum(xp.concatenate([xp.zeros_like(r[:1]), r - r.mean()]))
        binned = xp.diff(sums[xp.searchsorted(x - x[0], edges)])
        heights = xp.abs(xp.fft.rfft(binned, FINENESS * BINS * m)[1 : FINENESS * m // 2 + 2])
        return (heights / heights.max()) ** 4  # so that a line stands out from all the noise

    spectra = xp.stack([spectrum(x, r) for x, r in zip(places, misses, strict=True)])
    return Clues(places, _shares(xp, misses**2), _shares(xp, spectra))


def _shares(xp: ModuleType, amounts: Array) -> Array:
    sums = xp.cumsum(xp.nan_to_num(amounts), 1)
    return sums / sums[:, -1:]


def fresh(land: Landscape, clues: Clues, dice: Array) -> Array:
    """Rows of parameters within the bounds, from `dice` of shape (DICE, k, n)."""
    xp = land.xp
    count = xp.maximum(xp.sum(land.weights > 0), 2).astype(dice.dtype)
    kind, u, v, sign, axis = dice[:5]
    axis = (axis * len(land.axes)).astype("int32") % len(land.axes)
    low, high = clues.places[axis, 0], clues.places[axis, -1]
    span, size = high - low, xp.maximum(xp.abs(low), xp.abs(high))
    sign = xp.where(sign < NEGATIVE, -1, 1).astype(dice.dtype)

    def between(least: Array | float, most: Array | float) -> Array:
        return sign * least * (most / least) ** u

    def by_shares(shares: Array) -> Array:
        found = [xp.minimum(xp.searchsorted(row, u), len(row) - 1) for row in shares]
        return xp.take_along_axis(xp.stack(found), axis[None], 0)[0]

    missed = clues.places[axis, by_shares(clues.place_shares)] + (v - 0.5) * span / count
    frequency = (by_shares(clues.cycle_shares) + 1).astype(dice.dtype) / (FINENESS * span)
    frequency = xp.where(v % 0.2 < 0.1, frequency, 2 * math.pi * frequency)
    values = pick(
        xp,
        kind,
        (0.08, low + span * (1.2 * u - 0.1)),  # a place
        (0.16, missed),  # one where the data is missed
        (0.20, span * between(1 / count, 3)),  # a width
        (0.07, size * between(1e-3, 100)),  # a scale of x
        (0.12, between(0.1, count) / span),  # a rate
        (0.10, xp.where(v < 0.6, frequency, 1 / frequency)),  # a frequency or a period
        (0.06, between(0.03, 30) / size ** xp.floor(1 + 3 * v)),  # a coefficient of a power of x
        (0.02, (span * between(1 / count, 3)) ** xp.where(v < 0.5, 2, -2)),  # a variance
        (0.14, between(0.1, 10)),  # a pure number
        (0.02, between(1e-6, 1e6)),  # one in units of its own
        (0.03, xp.abs(land.y).max() * between(0.1, 10)),  # a height
    )
    return _inside(land, xp.where(xp.isfinite(values), values, u), u, v)


def _inside(land: Landscape, values: Array, u: Array, v: Array) -> Array:
    """A value that is out of bounds is drawn again in the box, or measured from its one side."""
    xp, lower, upper = land.xp, land.lower[None], land.upper[None]
    share = xp.where(v < 0.7, u, 10 ** (-DECADES * u))
    beside = xp.where(xp.isfinite(lower), lower + xp.abs(values), upper - xp.abs(values))
    again = xp.where(xp.isfinite(upper - lower), lower + share * (upper - lower), beside)
    return xp.where((values > lower) & (values < upper), values, again)


def varied(land: Landscape, best: Array, new: Array, dice: Array) -> Array:
    """Rows that keep much of the `best` one, and take some parameters from `new` ones."""
    xp, best = land.xp, best[None]
    other = best[0][(dice[1] * best.size).astype("int32") % best.size]
    factor = 4 ** (2 * dice[2] - 1)
    return pick(xp, dice[5], (0.45, best), (0.35, new), (0.1, best * factor), (0.1, other * factor))


def mirrored(land: Landscape, best: Array, new: Array, dice: Array) -> Array:
    """Rows that may draw the same curve as the `best`: with other signs, phases or frequencies."""
    xp, best = land.xp, best[None]
    phase = xp.where(dice[1] < 0.5, best, -best)
    phase = xp.where(dice[2] < 0.5, phase, phase + math.pi) % (2 * math.pi)
    return pick(xp, dice[5], (0.35, best), (0.3, xp.abs(best)), (0.15, phase), (0.2, new))


def pick(xp: ModuleType, die: Array, *options: tuple[float, Array]) -> Array:
    """For each entry of `die`, one of the values, each with its probability."""
    below, chosen = options[0]
    for share, values in options[1:]:
        chosen, below = xp.where(die < below, chosen, values), below + share
    return chosen
