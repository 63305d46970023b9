"""The search itself: rounds of draws and descents, until they stop finding anything."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxcg.fitting.search import descent, draws
from jaxcg.fitting.search.descent import Fits
from jaxcg.fitting.search.landscape import Array, Landscape


class Effort(NamedTuple):
    """How hard to look. A round scores so many `draws`, and fits the `tries` among them.

    The search ends after `patience` rounds without gain if the residuals look like noise, or else
    after `persistence` such rounds. With no patience, it also ends on finding the first fit again.
    """

    draws: int
    tries: int
    patience: int
    persistence: int


THOROUGH = Effort(draws=512, tries=16, patience=3, persistence=10)
QUICK = Effort(draws=128, tries=4, patience=0, persistence=16)

MOST_ROUNDS = 48
# The tries are spread over this share of the draws, since the very best tend to share a basin.
SPREAD = 0.2
# Costs are equal if they differ by less than this share, or by this many rounding errors in each
# parameter. The descent is no more exact.
TIE, ROUNDINGS = 1e-4, 4
# A round has gained if it took off this share of the cost. Less is a creep along a valley.
GAIN = 1e-2
# Of equal fits the plainest has the least sum of sizes, where the data has 1. That is the lowest
# frequency. A negative width counts as more than any phase, and more than two negative heights.
NEGATIVE_SHAPE, NEGATIVE_HEIGHT = 20.0, 8.0
# A fit must be plainer by this much, so that tidying ends.
PLAINER = 1.0
# Linearity is tested at this many points, to this share of the model's largest term. That leaves
# room for float32, and for finite differences.
PROBES, STRAIGHT = 64, 1e-5


class Lead(NamedTuple):
    """What a search begins with.

    Attributes:
        first: Where an ordinary fit ended,
        is_sound: and whether it converged. Only a better or a plainer fit then replaces it.
        start: The user's starts, for the parameters that are `given`.
        budget: The most evaluations.
        known: Rows of parameters that are worth a try.
    """

    first: Any
    is_sound: Any
    start: Any
    budget: Any
    given: Any
    known: Any


class Proposal(NamedTuple):
    """The best point, whether to fit again from there, and the evaluations spent.

    Costs near that point's are equal if they differ by less than the share `margin`.
    """

    point: Any
    is_new: Any
    nfev: Any
    margin: Any


class _State(NamedTuple):
    best: Fits  # of one row
    is_new: Array
    is_tidying: Array  # the best cost is found, and now the plainest parameters that have it
    is_done: Array
    round: Array
    idle: Array  # the rounds since a gain
    nfev: Array


def search(land: Landscape, effort: Effort, lead: Lead) -> Proposal:
    """Look for a better fit than the first."""
    xp, first = land.xp, lead.first[None]
    table, shifts = (xp.asarray(a, first.dtype) for a in _dice(effort.draws, first.size))
    flat = land.flat()
    probes = draws.fresh(land, draws.read_clues(land, flat), table[:, :PROBES])
    linear = _linear(land, probes, table[-1, :PROBES])
    before = land.terms(land.read(first, xp.zeros_like(linear))[:, -1]).sum()
    rounds = _Rounds(land, effort, lead, linear, flat, before, table, shifts)
    start = Fits(first, xp.full(1, xp.inf, first.dtype), flat[None], xp.zeros_like(first))
    no, zero = xp.asarray(False), xp.int32(0)
    state = _State(start, ~lead.is_sound, no, no, zero, zero, zero + PROBES * (first.size + 1))
    last = land.repeat(rounds.goes_on, rounds.advance, state)
    return proposal(land, last.best, last.is_new, last.nfev)


def proposal(land: Landscape, best: Fits, is_new: Any, nfev: Any) -> Proposal:
    """That of the one row of `best`."""
    noise = _slack(best) / land.xp.sqrt(best.cost[0])
    margin = land.xp.where(noise < 1, TIE + noise * (2 + noise), np.inf)
    return Proposal(best.points[0], is_new, nfev, margin)


def _slack(best: Fits) -> Array:
    """How far rounding to float32 may move the norm of the residuals."""
    return ROUNDINGS * float(np.finfo(np.float32).eps) * best.sizes.sum()


def least_budget(effort: Effort, n: int) -> int:
    """The evaluations that a search of n parameters needs for one round."""
    return PROBES * (n + 1) + _dearest(effort)


def _dearest(effort: Effort) -> int:
    return effort.draws + 2 * effort.tries * descent.MOST_STEPS


class _Rounds(NamedTuple):
    land: Landscape
    effort: Effort
    lead: Lead
    linear: Array
    flat: Array
    before: Array  # the cost of the first fit
    table: Array
    shifts: Array

    def goes_on(self, state: _State) -> Array:
        can_pay = state.nfev + _dearest(self.effort) <= self.lead.budget
        return ~state.is_done & (state.round < MOST_ROUNDS) & can_pay

    def advance(self, state: _State) -> _State:
        land, effort, xp = self.land, self.effort, self.land.xp
        fits, spent = descent.descend(land, self.linear, self._tries(state))

        # The first row descends from the best so far.
        rounding = ROUNDINGS * land.eps * xp.nan_to_num(fits.sizes.sum(1), nan=xp.inf)
        ties = fits.cost <= (1 + TIE) * xp.min((xp.sqrt(fits.cost) + rounding) ** 2)
        plainness = self._plainness(fits)
        plainest = xp.argmin(xp.where(ties, xp.nan_to_num(plainness), xp.inf))
        changes = (plainness[plainest] < plainness[0] - PLAINER) | ~ties[0]
        winner = xp.where(changes, plainest, 0)
        best = Fits._make(a[winner][None] for a in fits)
        # The descent may itself leave the first fit's basin.
        has_left = (xp.sqrt(best.cost[0]) + _slack(best)) ** 2 < (1 - GAIN) * self.before
        is_new = state.is_new | changes | has_left

        gains = (best.cost[0] < (1 - GAIN) * state.best.cost[0]) & (
            best.cost[0] > rounding[winner] ** 2
        )
        idle = xp.where(gains, 0, state.idle + 1)
        is_clear = land.doubt(best.residuals[0]) <= 1
        is_found = idle >= xp.where(is_clear, effort.patience, effort.persistence)
        is_found |= (self.linear | (land.lower == land.upper)).all()  # nothing is drawn
        if not effort.patience:
            is_found |= ~is_new & ties[1:].any()
        is_done = state.is_tidying & ~changes
        nfev = state.nfev + effort.draws + spent
        return _State(
            best, is_new, state.is_tidying | is_found, is_done, state.round + 1, idle, nfev
        )

    def _tries(self, state: _State) -> Fits:
        """The best so far, and some of the best draws."""
        xp, others = self.land.xp, self.effort.tries - 1
        drawn = descent.project(self.land, self.linear, self._draw(state), self.flat[None])
        plainness = self._plainness(drawn)
        is_useless = state.is_tidying & ~(plainness < plainness[0] - PLAINER)
        order = 1 + xp.argsort(xp.where(is_useless, xp.inf, drawn.cost)[1:], stable=True)
        ranks = np.geomspace(1, SPREAD * self.effort.draws, others).astype(int) + np.arange(others)
        chosen = xp.concatenate([xp.zeros_like(order[:1]), order[ranks - 1]])
        return Fits._make(a[chosen] for a in drawn)

    def _draw(self, state: _State) -> Array:
        """Rounds take turns: all new, or the best with some changes, led by what it misses."""
        land, xp, best = self.land, self.land.xp, state.best.points
        known, given, linear = self.lead.known, self.lead.given[None], self.linear[None]
        dice = (self.table + self.shifts[state.round][:, None]) % 1
        varies = (state.round % 2 == 1) & ~state.is_tidying
        clues = draws.read_clues(land, xp.where(varies, state.best.residuals[0], self.flat))
        new = draws.fresh(land, clues, dice)
        points = xp.where(varies, draws.varied(land, best[0], new, dice), new)
        hinted = xp.concatenate([points[len(known) :], known])
        points = xp.where(state.round == 0, hinted, points)
        points = xp.where(linear, 0, xp.where(given, self.lead.start[None], points))
        mirrored = xp.where(linear | given, best, draws.mirrored(land, best[0], new, dice))
        return land.clip(xp.concatenate([best, xp.where(state.is_tidying, mirrored, points)[1:]]))

    def _plainness(self, fits: Fits) -> Array:
        xp, linear = self.land.xp, self.linear[None]
        sizes = xp.where(linear, 0, fits.sizes) / xp.sqrt(self.land.terms(self.flat[None]).sum())
        signs = xp.where(fits.points < 0, xp.where(linear, NEGATIVE_HEIGHT, NEGATIVE_SHAPE), 0)
        return xp.sum(sizes + signs, 1)


@functools.lru_cache(maxsize=8)
def _dice(count: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Fixed random numbers, and what is added to them in each round."""
    generator = np.random.default_rng(0)
    return generator.random((draws.DICE, count, n)), generator.random((MOST_ROUNDS, draws.DICE, n))


def _linear(land: Landscape, points: Array, dice: Array) -> Array:
    """A set of free parameters whose columns do not change when any of them does."""
    xp, free = land.xp, land.lower < land.upper
    there, shifted = land.read(points, free), land.clip(points * (0.5 + dice))
    scale = xp.abs(points[..., None] * there[:, :-1]).max((1, 2))
    scale += xp.abs(there[:, -1] + (land.y * land.weights)[None]).max(1)

    def test(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, linear = state
        more = linear | (free & (xp.arange(len(free), dtype="int32") == k))
        beside = land.read(xp.where(more[None], shifted, points), more)
        change = xp.abs(points) * xp.abs(beside - there)[:, :-1].max(2)
        is_curved = (more[None] & (change > STRAIGHT * scale[:, None])).any()
        return k + 1, xp.where(is_curved, linear, more)

    none = xp.int32(0), xp.zeros_like(free)
    return land.repeat(lambda state: state[0] < len(free), test, none)[1]
