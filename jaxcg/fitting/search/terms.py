"""The peaks of a model of one predictor, found from how its Jacobian's columns behave.

A term is a linear parameter and those whose columns vanish with it. It is a peak if one of them
moves it along the predictor, and others stretch it.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcg.fitting.search.landscape import Array, Landscape

# A column is unchanged if it moves by less than this share.
STEADY = 1e-3
# A peak has at most this many nonlinear parameters. Those that are not lengths start here.
MOST_MEMBERS, PURE_NUMBER = 5, 0.5
# A width may be given as one of these powers of a length: a variance, say, or a rate.
POWERS = (1, 2, -1, -2)
# A term is tried at these shares of the span, first with this width and then with half of it.
PLACES, WIDTH = (0.4, 0.6), 0.08
# Shapes differ if their fullness does by this much. A Gaussian's is 1.06, and a Lorentzian's 1.5.
UNLIKE = 0.15


class Peak(NamedTuple):
    """The indices of a term's parameters. `widths` hold (full width / `factor`) ** `power`.

    Peaks of one shape have the same `fullness`: their area over their height and full width.
    """

    height: int
    place: int
    widths: list[int]
    others: list[int]
    power: int
    factor: float = 1.0
    fullness: float = 1.0
    sign: float = 1.0  # of the term, if its height is positive

    def members(self) -> list[int]:
        """All its parameters."""
        return [self.height, self.place, *self.widths, *self.others]

    def is_like(self, other: "Peak") -> bool:
        """Whether the two have the same shape."""
        return abs(self.fullness - other.fullness) < UNLIKE

    def where(self, point: Array) -> tuple[float, float]:
        """Its place, and its full width at half its height."""
        length = np.abs(point[self.widths[0]]) ** (1 / self.power)
        return float(point[self.place]), float(self.factor * length)

    def put(self, point: Array, place: float | Array, width: float | Array) -> np.ndarray:
        """A copy of `point` with this peak there."""
        point = np.array(point)
        point[self.place], point[self.others] = place, PURE_NUMBER
        point[self.widths] = np.float64(width / self.factor) ** self.power
        return point


class Terms(NamedTuple):
    """A model's peaks, which parameters it is linear in, and a point where all of those are 0."""

    peaks: list[Peak]
    linear: np.ndarray
    blank: Array

    def are_all(self, free: Array) -> bool:
        """Whether every `free` parameter is linear or belongs to a peak."""
        own = [k for peak in self.peaks for k in peak.members()]
        return not np.delete(free & ~self.linear, own).any()


def find(land: Landscape) -> Terms:
    """It takes about two readings for each parameter, and two for each guess at a peak."""
    free, norm = land.lower < land.upper, np.linalg.norm
    # Whichever is a place and whichever a width, no peak vanishes here.
    point = land.clip(np.full((1, len(free)), max(np.abs(land.axes).max(), 1)))[0]
    columns, untested = land.read(point[None], free)[0, :-1], np.array(free)
    linear = np.zeros(len(free), bool)
    # The largest terms go first, since their rounding hides the others from finite differences.
    while (effects := untested * np.abs(point) * norm(columns, axis=1)).any():
        untested[k := int(effects.argmax())] = False
        trial = land.clip(np.where(np.arange(len(free)) == k, 0, point)[None])
        reading = np.asarray(land.read(trial, free)[0])
        if np.isfinite(reading).all() and norm(reading[k] - columns[k]) < STEADY * norm(columns[k]):
            point, columns, linear[k] = trial[0], reading[:-1], True
    if linear.sum() < 2:
        return Terms([], linear, point)
    raised = np.where(np.eye(len(free), dtype=bool)[linear], 1 + np.abs(point) / STEADY, point)
    sizes = norm(land.read(land.clip(raised), free)[:, :-1], axis=2)
    wakes = free & (sizes > 2 * norm(columns, axis=1))
    owners = wakes.sum(0)
    # With shared parameters last, one guess means the same for all the terms that share them.
    members = {
        int(height): sorted(np.flatnonzero(row).tolist(), key=lambda k: owners[k])
        for height, row in zip(np.flatnonzero(linear), wakes, strict=True)
        if 2 <= row.sum() <= MOST_MEMBERS
    }
    linear &= owners == 0
    peaks = _peaks(land, point, linear, members) if len(members) > 1 else []
    return Terms([peak for peak in peaks if owners[peak.place] == 1], linear, point)


def _guesses(height: int, members: list[int]) -> Iterator[Peak]:
    for count, power, place in itertools.product((1, 2), POWERS, members):
        rest = [k for k in members if k != place]
        for widths in itertools.combinations(rest, count):
            yield Peak(height, place, list(widths), [k for k in rest if k not in widths], power)


def _peaks(
    land: Landscape, blank: Array, linear: np.ndarray, members: dict[int, list[int]]
) -> list[Peak]:
    """Every term tries its next guess in the same two readings."""
    order = np.argsort(land.axes[0])
    order = order[land.weights[order] > 0]
    x, found = land.axes[0, order], {}
    if len(x) < 2 * len(blank):
        return []
    lengths = np.gradient(x)
    for guesses in itertools.zip_longest(*itertools.starmap(_guesses, members.items())):
        trying = [peak for peak in guesses if peak and peak.height not in found]
        if not trying:
            break
        wide = narrow = blank
        for peak in trying:
            low, high = np.clip(x[[0, -1]], land.lower[peak.place], land.upper[peak.place])
            here, there = low + (high - low) * np.array(PLACES)
            wide = land.clip(peak.put(wide, here, WIDTH * np.ptp(x))[None])[0]
            narrow = land.clip(peak.put(narrow, there, peak.where(wide)[1] / 2)[None])[0]
        readings = land.read(np.stack([wide, narrow]), linear)
        for peak in trying:
            curves = np.abs(readings[:, peak.height, order] / land.weights[order])
            curves /= curves.max(1, keepdims=True)
            places, asked = np.transpose([peak.where(wide), peak.where(narrow)])
            full = (curves > 0.5) @ lengths
            is_there = np.abs(x[curves.argmax(1)] - places) < full / 2
            if is_there.all() and np.sum(curves[0] > 0.5) > 3 and 1.5 < full[0] / full[1] < 2.7:
                fullness = curves[1] @ lengths / full[1]
                factor, sign = full[0] / asked[0], np.sign(readings[0, peak.height].sum())
                found[peak.height] = peak._replace(factor=factor, fullness=fullness, sign=sign)
    return [found[height] for height in members if height in found]
