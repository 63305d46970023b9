"""The search, as a `Solver`. It asks for a round of hops, and its reading is where they ended.

A population of walkers starts anywhere in the box. They hop, and the lowest distinct points are the
next walkers. When none has gone lower for a while, a new population starts. Between its rounds the
lowest points of all populations hop too, so that a long descent is never given up.

The same code runs on NumPy in a plain call, where it compiles nothing, and on JAX in a loop.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.hopping import moves
from jaxcg.hopping.basins import Basins
from jaxcg.hopping.hops import Ends, Hops
from jaxcg.hopping.moves import Payoff
from jaxcg.hopping.region import Region
from jaxcg.results.status import RUNNING, Status
from jaxcg.solvers import precision
from jaxcg.solvers.contract import End, Progress, Solver

# Lengths are in widths of the box, as `Region.distance` measures them.

# The step adapts, by this much in its logarithm for each hop, until this share leaves the basin.
ADAPTING, LEAVING = 0.08, 0.6
# Its first size, and its limits. A longer step would be a new start.
FIRST_STEP, STEPS = 0.1, (1e-6, 0.4)
# A hop is back in its walker's basin within this share of its move, or of the step. That is more
# than is left of a move by the free rotations of a molecule.
BACK = 1 / 3
# A local solve's variables are in units of this many steps, which is about its first move.
STRIDE = 5
# Minima this close in one variable are one: three times the root of the precision of float32.
SAME = 1e-3
# Values are equal within this share of the usual rise of a hop. That matters only near zero.
LEVEL = 1e-5
# A hop that betters only its own walker gains this much, and one that betters all gains 1.
MINOR_GAIN = 0.2
# A population has collapsed when it has gone no lower in this many evaluations for each variable
# and one more, and in this many rounds.
IDLE_EVALUATIONS, IDLE_ROUNDS = 150, 4
# The lowest points of all populations have one round in this many.
REVISIT = 4
# How many distinct minima are kept, and how many of the last falls of the best value.
MINIMA, RECORDS = 32, 256


class Records(NamedTuple):
    """Each fall of the best value, and the evaluations made by then."""

    nfev: Any
    fun: Any

    def extended(self, nfev: Any, fun: Any, xp: Any) -> "Records":
        """With one more, in place of the earliest."""
        pairs = zip(self, (nfev, fun), strict=True)
        return Records._make(xp.concatenate([old[1:], new[None]]) for old, new in pairs)


class Tally(NamedTuple):
    """The counts of a search."""

    rounds: Any
    nfev: Any
    populations: Any  # that have been started
    found: Any  # how many of them reached the best value
    finder: Any  # the last of those
    founder: Any  # the one during which the best value was first reached
    idle_rounds: Any  # of this population, since it last went lower
    idle_nfev: Any


class State(NamedTuple):
    """A search between two rounds."""

    status: Any
    walkers: Basins
    minima: Basins  # of all populations. The first is the best point so far
    step: Any
    rise: Any  # how far from its walker's value a hop usually ends
    payoff: Payoff
    tally: Tally
    records: Records
    hops: Hops  # the next round,
    kind: Any  # and the kind of each move in it


@dataclasses.dataclass(frozen=True, eq=False)
class Search(Solver):
    """One search, on flat vectors in the arrays of the library `xp`."""

    xp: Any
    region: Region
    x0: Any  # or None
    key: Any  # two 32-bit integers
    size: int  # hops in a round
    maxfev: Any
    hop_maxfev: int
    ftarget: Any
    patience: Any
    move: Callable[..., Any] | None  # of the key, the number of the round and the walkers

    def begin(self) -> State:
        xp, real, zero = self.xp, self.region.width.dtype, np.int32(0)
        kinds = xp.zeros(len(moves.PRIOR) + bool(self.move), real)
        state = State(
            np.int32(RUNNING),
            Basins.empty(2 * self.size, self.region, xp),
            Basins.empty(max(MINIMA, 2 * self.size), self.region, xp),
            real.type(FIRST_STEP),
            real.type(0),
            Payoff(kinds, kinds),
            Tally._make([zero] * len(Tally._fields))._replace(populations=np.int32(1)),
            Records(xp.zeros(RECORDS, np.int32), xp.full(RECORDS, np.inf, real)),
            None,  # type: ignore[arg-type]
            None,
        )
        with _leniently():
            state = self._stop(self._propose(state), False)
        if self.x0 is None:
            return state
        first = xp.clip(self.x0, self.region.lower, self.region.upper)[None]
        starts = xp.concatenate([first, state.hops.start[1:]])
        return state._replace(hops=state.hops._replace(start=starts))

    def is_running(self, state: State) -> Any:
        return state.status == RUNNING

    def ask(self, state: State) -> tuple[Hops, Any]:
        """The hops, and the evaluations that each may take."""
        share = self.left(state) // self.size
        return state.hops, self.xp.minimum(share, self.hop_maxfev).astype(np.int32)

    def left(self, state: State) -> Any:
        """The evaluations that it may still make."""
        return self.maxfev - state.tally.nfev

    def tell(self, state: State, ends: Ends) -> State:
        with _leniently():
            ends = ends._replace(fun=self.xp.where(self.xp.isfinite(ends.fun), ends.fun, np.inf))
            after = self._renew(self._count(state, self._learn(state, ends), ends))
            after = self._stop(self._propose(after), (ends.status == int(Status.UNBOUNDED)).any())
            return jax.tree.map(lambda new, old: new.astype(old.dtype), after, state)  # type: ignore[no-any-return]

    def finish(self, state: State) -> End:
        """Its own part is the state. The first minimum is a point of the box if none was found."""
        x = self.xp.where(state.minima.fun[0] < np.inf, state.minima.x, state.hops.start[:1])
        state = state._replace(minima=state.minima._replace(x=x))
        now = self.progress(state)
        return End(*now[:4], state.status, now.nit, now.nfev, own=state)

    def progress(self, state: State) -> Progress:
        """The best point so far, whose gradient is not kept. An iteration is a local solve."""
        x, fun, tally = state.minima.x[0], state.minima.fun[0], state.tally
        unknown, nit = self.xp.full_like(x, np.nan), tally.rounds * np.int32(self.size)
        return Progress(x, fun, unknown, unknown[0], nit, tally.nfev, None, state.step)

    def least_nfev(self, state: State) -> int:
        """The evaluations that a search on the host will have made, unless it meets its target."""
        if self.ftarget > -np.inf:
            return int(state.tally.nfev)
        to_come = max(self.patience - int(_evidence(state.tally)), 0) // 2
        return min(int(state.tally.nfev) + to_come * self._idle_limit, int(self.maxfev))

    @property
    def _idle_limit(self) -> int:
        return IDLE_EVALUATIONS * (len(self.region.width) + 1)

    def _revisits(self, state: State) -> Any:
        """Whether the next round is that of the lowest points of all populations."""
        due = (state.tally.populations > 1) & (state.tally.rounds % REVISIT == 0)
        return due & (state.minima.fun[0] < np.inf)

    def _propose(self, state: State) -> State:
        xp, region, real = self.xp, self.region, self.region.width.dtype
        number = state.tally.rounds
        draws = moves.Draws.of(self.key, number, (self.size, len(region.width)), real, xp)
        few = Basins._make(a[: len(state.walkers.fun)] for a in state.minima)
        walkers = self._either(self._revisits(state), few, state.walkers)
        rows = moves.parents(walkers, draws, xp)
        x, fun = walkers.x[rows], walkers.fun[rows]
        starts = moves.candidates(walkers, x, state.step, region, draws, xp)
        if self.move:
            starts.append(xp.asarray(self.move(self.key, number, x)))
        kind = xp.where(fun < np.inf, state.payoff.choose(draws.scalars[0], xp), moves.ANYWHERE)
        start = moves.inside(xp.stack(starts)[kind, xp.arange(self.size)], region, xp)
        # A move that goes nowhere, as between a walker and itself, becomes a step.
        futile = ~(region.distance(start, x) > 0) & (fun < np.inf)
        start = xp.where(futile[:, None], moves.inside(starts[moves.STEP], region, xp), start)
        stride = STRIDE * state.step
        back = BACK * xp.minimum(region.distance(start, x), state.step) / stride
        hops = Hops(start, xp.broadcast_to(stride * region.unit, x.shape), x, fun, back)
        kind = xp.where(futile, moves.STEP, kind).astype(np.int32)
        return state._replace(hops=Hops._make(a.astype(real) for a in hops), kind=kind)

    def _learn(self, state: State, ends: Ends) -> State:
        """Take in the new points, and adapt the moves."""
        xp, region, hops = self.xp, self.region, state.hops
        revisits, hopped = self._revisits(state), hops.fun < np.inf
        change = xp.where(hopped, abs(ends.fun - hops.fun), 0)
        is_far = region.distance(ends.x, hops.walker) > hops.back * STRIDE * state.step
        left = ~hopped | (is_far & (change > self._level(state, hops.fun)))
        push = ((LEAVING - left) * (state.kind == moves.STEP)).sum()
        rise = xp.sort(xp.where(change < np.inf, change, 0))[self.size // 2]

        leader = self._either(revisits, _first(state.minima), _first(state.walkers))
        gain = xp.where(
            self._betters(state, ends, leader), 1, MINOR_GAIN * (left & (ends.fun < hops.fun))
        )
        converged = (ends.status == int(Status.CONVERGED)).astype(np.int32)
        new = xp.where((left | (ends.fun < hops.fun)) & ~revisits, ends.fun, np.inf)
        ended = xp.where(ends.status == int(Status.CALLBACK), np.inf, ends.fun)
        return state._replace(
            walkers=state.walkers.merge(
                Basins(ends.x, new, converged), region, BACK * state.step, xp
            ),
            minima=state.minima.merge(
                Basins(ends.x, ended, converged), region, self._same(state), xp
            ),
            step=xp.clip(state.step * xp.exp(ADAPTING * push), *STEPS),
            rise=state.rise + (rise - state.rise) / 10,
            payoff=state.payoff.after(state.kind, gain * hopped, ends.nfev * hopped, xp),
        )

    def _count(self, before: State, state: State, ends: Ends) -> State:
        """Bring the tally and the records up to date."""
        xp, tally, spent = self.xp, state.tally, ends.nfev.sum()
        best, leader, own = _first(state.minima), _first(state.walkers), ~self._revisits(before)
        is_best = self._betters(state, best, _first(before.minima))
        goes_lower = self._betters(state, leader, _first(before.walkers))
        arrives = (leader.fun < np.inf) & ~self._betters(state, best, leader)
        arrives &= tally.finder != tally.populations
        tally = Tally(
            rounds=tally.rounds + 1,
            nfev=tally.nfev + spent,
            populations=tally.populations,
            found=xp.where(is_best, 1, tally.found + arrives),
            finder=xp.where(is_best | arrives, tally.populations, tally.finder),
            founder=xp.where(is_best, tally.populations, tally.founder),
            idle_rounds=xp.where(goes_lower, 0, tally.idle_rounds + own),
            idle_nfev=xp.where(goes_lower, 0, tally.idle_nfev + own * spent),
        )
        longer = state.records.extended(tally.nfev, best.fun, xp)
        records = self._either(best.fun < before.minima.fun[0], longer, state.records)
        return state._replace(tally=tally, records=records)

    def _renew(self, state: State) -> State:
        """Replace a population that has collapsed, unless that was the last."""
        tally, none = state.tally, np.int32(0)
        collapsed = (tally.idle_nfev >= self._idle_limit) & (tally.idle_rounds >= IDLE_ROUNDS)
        ends = collapsed & (_evidence(tally) >= self.patience)
        fresh = state._replace(
            walkers=Basins.empty(len(state.walkers.fun), self.region, self.xp),
            tally=tally._replace(
                populations=tally.populations + 1, idle_rounds=none, idle_nfev=none
            ),
        )
        state = self._either(collapsed & ~ends, fresh, state)
        return state._replace(status=self.xp.where(ends, int(Status.CONVERGED), state.status))

    def _stop(self, state: State, unbounded: Any) -> State:
        width, status = self.region.width, state.status
        for holds, code in (  # the last that holds
            (self.is_running(state) & (self.ask(state)[1] < 1), Status.MAX_EVALUATIONS),
            (state.minima.fun[0] <= self.ftarget, Status.TARGET_REACHED),
            (unbounded, Status.UNBOUNDED),
            (~((width >= 0) & (width < np.inf)).all(), Status.INVALID_BOUNDS),
        ):
            status = self.xp.where(holds, np.int32(code), status)
        return state._replace(status=status)

    def _betters(self, state: State, new: Any, old: Basins) -> Any:
        """Whether points are lower than `old`, and not merely the same minimum more exactly."""
        is_other = self.region.distance(new.x, old.x) > self._same(state)
        is_lower = new.fun + self._level(state, new.fun) < old.fun
        return is_lower & (is_other | (old.fun == np.inf))

    def _same(self, state: State) -> Any:
        return self.xp.minimum(SAME, BACK * state.step) / len(self.region.width) ** 0.5

    def _level(self, state: State, fun: Any) -> Any:
        """The difference within which a value equals `fun`."""
        return precision.share(fun, float(np.finfo(state.step.dtype).eps)) + LEVEL * state.rise

    def _either(self, test: Any, a: Any, b: Any) -> Any:
        if self.xp is np:
            return a if test else b
        return jax.tree.map(lambda a, b: self.xp.where(test, a, b), a, b)


def _evidence(tally: Tally) -> Any:
    """The populations that have found nothing lower. Those that found the best count twice."""
    return tally.populations - tally.founder + tally.found - (tally.found > 0)


def _first(basins: Basins) -> Basins:
    return Basins._make(a[0] for a in basins)


@contextlib.contextmanager
def _leniently() -> Iterator[None]:
    """Rows that are not in use hold infinities, and the caller's checks are for their own code."""
    with (
        np.errstate(all="ignore"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield
