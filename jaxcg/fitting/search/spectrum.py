"""The search of a sum of peaks, from Python: they are added one by one, and then moved.

A peak goes where a bump would explain most of the residuals, or shares the place of the peak under
such a bump. After each move all the parameters are fitted again. Left free, peaks would cancel
each other or swell into a baseline, so they are first kept in a box, with one sign.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcg.fitting.search import descent
from jaxcg.fitting.search.descent import Fits
from jaxcg.fitting.search.landscape import Array, Landscape
from jaxcg.fitting.search.rounds import Lead
from jaxcg.fitting.search.terms import Peak, Terms

# Bumps are from this many spacings to this share of the span wide, each this many times the last.
THINNEST, WIDEST, WIDER = 3, 0.4, 1.6
# Each half of a split peak has this share of its width, and moves aside by this share.
HALF, ASIDE = 0.7, 0.25
# The heats of a race: how many of the best fits go on, and for how many steps at most.
Heats = tuple[tuple[int, int], ...]
ADDING, MOVING, SETTLING = ((4, 2), (1, 3)), ((32, 1), (6, 2), (2, 12)), ((1, 30),)
# A round moves this many of the weakest peaks, each to this many bumps and as many splits.
WEAKEST, BUMPS = 3, 2
# A round has gained if it took off this share of the cost. The search ends after so many without.
GAIN, PATIENCE, MOST_ROUNDS = 1e-3, 2, 12
# Another sign is given up if its first fit costs this many times the best.
HOPELESS = 3


def search(land: Landscape, terms: Terms, lead: Lead, is_spent: Callable[[], bool]) -> Fits:
    """Peaks of the likelier sign, and while the fit is in doubt of the other, and of both."""
    bumps, misses = _bumps(land), land.in_order(land.flat())[1][0]
    ends = np.array_split(misses, 20)
    sign = 1 if np.mean(np.r_[ends[0], ends[-1]]) > misses.mean() else -1
    best = None
    for side in (sign, -sign, 0):
        spectrum = _Spectrum(_boxed(land, terms, lead.given, side), terms, *bumps, side)
        fit = spectrum.built(lead)
        if best is None or fit.cost[0] < HOPELESS * best.cost[0]:
            points = list(spectrum.improved(fit, is_spent).points)
            fit = spectrum._replace(land=land).race(points, terms.peaks, SETTLING)
            best = fit if best is None or fit.cost[0] < (1 - GAIN) * best.cost[0] else best
        if is_spent() or land.doubt(best.residuals[0]) <= 1:
            break
    assert best is not None
    return best


def _boxed(land: Landscape, terms: Terms, given: np.ndarray, sign: int) -> Landscape:
    """With the peaks inside the data and of this `sign`, as far as the user's bounds allow."""
    x, box = land.axes[0], np.stack([land.lower, land.upper])
    for peak in terms.peaks:
        least = peak.put(box[0], x.min(), np.ptp(x) / len(x))
        most = peak.put(box[1], x.max(), np.ptp(x) / 2)
        own = [peak.place, *peak.widths]
        box[:, own] = np.sort([least[own], most[own]], 0)
        box[:, peak.others] = [[0], [1]]
        if sign:
            box[:, peak.height] = sorted([0, sign * peak.sign * np.inf])
    inside = land.clip(box)
    lower, upper = np.where(given | (inside[0] == inside[1]), [land.lower, land.upper], inside)
    return land._replace(lower=lower, upper=upper)


def _bumps(land: Landscape) -> tuple[np.ndarray, np.ndarray]:
    """Rows of a place and a width, and the curve of each: between a Gaussian and a Lorentzian."""
    x = land.axes[0]
    shares = WIDEST / WIDER ** np.arange(max(np.log(WIDEST * len(x) / THINNEST) / np.log(WIDER), 1))
    spots = [(at, share) for share in shares for at in np.arange(0, 1, share / 2)]
    spots = np.array(spots) * np.ptp(x) + [x.min(), 0]
    squares = np.square((x - spots[:, :1]) / spots[:, 1:], dtype=np.float32)
    return spots, np.float32(land.weights / land.weights.max()) / (1 + 1.66 * squares) ** 2


class _Spectrum(NamedTuple):
    land: Landscape
    terms: Terms
    spots: np.ndarray
    bumps: np.ndarray
    sign: int

    def built(self, lead: Lead) -> Fits:
        """Peaks are added in turn, of the best shape. Those with given places wait there."""
        point, peaks, x = self.terms.blank, self.terms.peaks, self.land.axes[0]
        for peak in peaks:
            point = peak.put(point, x.mean(), np.ptp(x) / len(peaks) / 4)
        placed = [peak for peak in peaks if lead.given[peak.place]]
        point = np.where(lead.given, lead.start, point)
        pinned = np.isin(np.arange(len(point)), [peak.place for peak in placed])
        adding = self._replace(land=_holding(self.land, pinned, point))
        best = adding.race([point], placed, ADDING)
        while left := [peak for peak in peaks if peak not in placed]:
            kinds = [a for k, a in enumerate(left) if not any(map(a.is_like, left[:k]))]
            tries = [list(adding.moves(best.points[0], placed, [a], 0)) for a in kinds]
            fits = [adding.race(t, [*placed, a], ADDING) for a, t in zip(kinds, tries, strict=True)]
            winner = np.argmin([fit.cost[0] for fit in fits])
            best, placed = fits[winner], [*placed, kinds[winner]]
        return self.race([best.points[0]], peaks, SETTLING)

    def improved(self, best: Fits, is_spent: Callable[[], bool]) -> Fits:
        """After rounds of moves, each of which tries what the last one did not."""
        idle = 0
        for _ in range(MOST_ROUNDS):
            idle, skip = idle + 1, idle
            for tries in (self.relocations, self.exchanges):
                if points := list(tries(best.points[0], skip)):
                    new = self.race(points, self.terms.peaks, MOVING)
                    if new.cost[0] < (1 - GAIN) * best.cost[0]:
                        best, idle = new, 0
            if idle == PATIENCE or is_spent():
                break
        return best

    def held(self, placed: list[Peak]) -> np.ndarray:
        """Which parameters belong only to peaks that are not `placed` yet."""
        held = np.zeros(len(self.terms.blank), bool)
        for peaks, flag in ((self.terms.peaks, True), (placed, False)):
            held[[k for peak in peaks for k in peak.members()]] = flag
        return held

    def race(self, points: Sequence[Array], placed: list[Peak], heats: Heats) -> Fits:
        """The best fit from these points."""
        land, held = self.land, self.held(placed)
        rows = land.clip(np.where(self.terms.linear & held, 0, points))
        land, linear = _holding(land, held, rows[0]), self.terms.linear & ~held
        fits = descent.project(land, linear, rows, land.flat()[None])
        for count, steps in heats:
            fits = descent.descend(land, linear, _best(fits, count), steps)[0]
        return _best(fits, 1)

    def moves(
        self, point: Array, placed: list[Peak], movers: list[Peak], skip: int
    ) -> Iterator[np.ndarray]:
        """Each of the `movers` at a bump, or beside a peak that is split."""
        land = self.land
        free = (land.lower < land.upper) & ~self.held(placed)
        reading = land.read(point[None], free)[0]
        scores = self.scores(reading[:-1][free], reading[-1])
        signed = self.sign * scores if self.sign else np.abs(scores)
        for at, width in itertools.islice(
            self.best_spots(signed), skip * BUMPS, (skip + 1) * BUMPS
        ):
            yield from (mover.put(point, at, width) for mover in movers)
        split: list[Peak] = []
        for at, _ in itertools.islice(self.best_spots(np.abs(scores)), 3 * len(placed)):
            there = np.abs(point * reading[:-1, np.abs(land.axes[0] - at).argmin()])
            under = placed[there[[peak.height for peak in placed]].argmax()]
            split += [under] * (under not in split)
        for under in split[skip * BUMPS :][:BUMPS]:
            at, width = under.where(point)
            half = under.put(point, at - ASIDE * width, HALF * width)
            yield from (m.put(half, at + ASIDE * width, HALF * width) for m in movers if m != under)

    def scores(self, columns: Array, residuals: Array) -> np.ndarray:
        """The signed root of what each bump would gain, if the `columns` were fitted with it."""
        bumps = self.bumps
        if self.land.loss is not None:
            roots = np.sqrt(self.land.loss(residuals[None])[1], dtype=np.float32)
            bumps, columns, residuals = bumps * roots, columns * roots, residuals * roots[0]
        basis = np.linalg.qr(np.nan_to_num(columns[columns.any(1)]).T)[0]
        missed = basis @ (residuals @ basis) - residuals
        squares = np.einsum("ij,ij->i", bumps, bumps)
        left = np.maximum(squares - np.square(bumps @ np.float32(basis)).sum(1), 1e-2 * squares)
        return np.nan_to_num(bumps @ np.float32(missed) / np.sqrt(left))

    def best_spots(self, scores: np.ndarray) -> Iterator[np.ndarray]:
        """The places and widths of the bumps, best first, but for those like an earlier one."""
        at, width = self.spots.T
        while True:
            yield (spot := self.spots[scores.argmax()])
            is_near = np.abs(at - spot[0]) < np.maximum(width, spot[1])
            scores = np.where(is_near & (np.abs(np.log(width / spot[1])) < 1.2), -np.inf, scores)

    def relocations(self, point: Array, skip: int) -> Iterator[np.ndarray]:
        """Moves of the peaks whose heights have the fewest standard errors."""
        peaks, free = self.terms.peaks, self.land.lower < self.land.upper
        columns = self.land.read(point[None], free)[0, :-1] * free[:, None]
        sizes = np.linalg.norm(columns, axis=1)
        unit = np.nan_to_num(columns / sizes[:, None])
        variances = np.diag(np.linalg.inv(unit @ unit.T + 1e-6 * np.eye(len(free))))
        strength = np.abs(point) * sizes / np.sqrt(variances)
        weakest = sorted(peaks, key=lambda peak: strength[peak.height])[:WEAKEST]
        return self.moves(point, peaks, weakest, skip)

    def exchanges(self, point: Array, skip: int) -> Iterator[np.ndarray]:
        """Two peaks of different shapes, each in the other's place."""
        for a, b in itertools.combinations(self.terms.peaks, 2):
            if not skip and not a.is_like(b):
                yield a.put(b.put(point, *a.where(point)), *b.where(point))


def _holding(land: Landscape, held: Array, point: Array) -> Landscape:
    lower, upper = np.where(held, point, [land.lower, land.upper])
    return land._replace(lower=lower, upper=upper)


def _best(fits: Fits, count: int) -> Fits:
    order = np.argsort(fits.cost, stable=True)[:count]
    return Fits._make(a[order] for a in fits)
