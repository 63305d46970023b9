"""The augmented Lagrangian method of Hestenes, Powell and Rockafellar, around any `Minimiser`.

Each *round* minimises, within the bounds, the Lagrangian plus a quadratic penalty, and then shifts
the multipliers. It needs one sum of the rows' gradients and no Jacobian, so its memory is linear.
Units are measured between rounds, by a few probes in random directions. The verdict is the inner
solve's, in a round that began at the answer and in its units. If the violation ceases to fall,
a round *restores*: it minimises the penalty alone, and only that can show infeasibility.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.limits import UNLIMITED
from jaxcg.results.status import RUNNING, Status
from jaxcg.solvers import precision
from jaxcg.solvers.constrained import base, units
from jaxcg.solvers.constrained.base import Constrained, PrimalDual, Reading, Request, put, reach
from jaxcg.solvers.minimiser import state as states
from jaxcg.solvers.minimiser import stopping
from jaxcg.solvers.minimiser.solver import Minimiser
from jaxcg.solvers.minimiser.state import Plan, Point, State, Tally

# This many probes give a unit to within a factor of three. Their length is eps to this power.
PROBES, PROBE_LENGTH = 4, 0.5
# Where each set of them begins: for the rows' terms, the variables' lengths, and the rows' units.
_TERMS, _LENGTHS, _MOTION, _ITERATING = range(0, 4 * PROBES, PROBES)
# The penalty is this many times the objective's scale, whenever that is new.
PENALTY = 1000.0
# It is multiplied by RAISE after a round that has not cut the violation to this fraction.
RAISE, ENOUGH = 10.0, 0.25
# Progress has ended if this many such rounds in a row each keep this share of it.
MOST_STRAIN, KEPT = 7, 0.9
# A round is undone if it raises the violation to this many units, and this many times.
WILD, WILDER = 0.3, 10.0
# A violation below eps to this power more than what holds may be the inner solve's error.
BLURRED = 0.25
# A unit that is measured again is kept if it is within this factor.
ALIKE = 3
# A round ends early when its steps gain this fraction of what shifting the multipliers would. That
# is judged after FIRST_LOOK steps, and then whenever their number has grown by half.
LOOSE, FIRST_LOOK = 0.01, 4
# A feasible point that is not confirmed as a minimum gets up to this many more rounds, each with
# the penalty divided by EASE: a stiff one magnifies rounding, until the inner solve cannot tell.
DOUBTS, EASE = 3, 30.0
# No solve that converges has been seen to need half as many.
MOST_ROUNDS = 100


class _Round(NamedTuple):
    """What a round began with, and how it goes."""

    start: Reading
    violation: Array  # at the start, in the units
    look: Array  # the step at which to judge its progress,
    value: Array  # and the penalised value at the last such step
    status: Array  # of the inner solve, or RUNNING if that was cut short
    confirms: Array  # it only seeks a bound on the value at its start
    restores: Array


class _State(NamedTuple):
    inner: State
    point: Reading
    multipliers: Array
    penalty: Array
    scale: Array  # of the objective, which the penalty follows
    units: Array  # of the rows
    unit: Array  # of the variables,
    size: Array  # and their sizes
    probes: Array  # the next one. It is -1 before the start
    changes: Array  # the norm of each row's changes in a set of them
    pulls: Array  # and that of each variable's derivatives
    best: PrimalDual  # the lowest feasible iterate, with an infinite value if there is none
    curvature: Array  # the objective's, in the sizes of the variables
    round: _Round
    rounds: Array
    strain: Array
    doubts: Array
    floor: Array
    tally: Tally


@dataclasses.dataclass(frozen=True, eq=False)
class Lagrangian(Constrained):
    """One solve, whose rounds follow `plan`."""

    plan: Plan

    @property
    def _inner(self) -> Minimiser:
        endless = jnp.int32(UNLIMITED)
        never = jnp.full_like(self.limits.ftarget, -jnp.inf)
        limits = self.limits._replace(gtol=None, ftarget=never, maxiter=endless, maxfev=endless)
        # Each of its points carries the reading that it was made from.
        return Minimiser(self.plan, limits, self.x0, self.blank)

    def begin(self) -> _State:
        point = self.blank._replace(x=self.x0)
        zero, none, zeros = point.fun, jnp.int32(0), point.rows.values
        round_ = _Round(
            point, zero + jnp.inf, none, zero, none, jnp.asarray(False), jnp.asarray(False)
        )
        return _State(
            self._inner.begin(), point, zeros, zero + 1, zero + 1, zeros + 1, point.jac, point.jac,
            none - 1, zeros, point.jac, base.no_best(point), zero, round_, none, none, none, zero,
            base.new_tally(zero),
        )  # fmt: skip

    def ask(self, state: _State) -> Request:
        x, probes = state.point.x, state.probes
        size = jnp.where(probes < _LENGTHS, abs(x), jnp.where(probes < _MOTION, 0, state.size))
        move = self.eps**PROBE_LENGTH * size * _scatter(x, probes)
        probe = jnp.where(probes < 0, x, self.box.clip(x + move))
        x = jnp.where(probes < _ITERATING, probe, self._inner.ask(state.inner))
        weights = _scatter(state.units, probes) / self._terms(state)[1:]
        random = Request(x, weights, jnp.zeros_like(weights))
        is_random = (probes >= _LENGTHS) & (probes < _MOTION)
        return tree.where(is_random, random, self._request(state, x))

    def _terms(self, state: _State) -> Array:
        return units.terms(state.point, state.changes / PROBES**0.5)

    def _request(self, state: _State, x: Array) -> Request:
        return Request(x, state.multipliers, state.penalty / state.units / state.units)

    def step(self, state: _State) -> Array:
        return jnp.ones_like(state.penalty)

    def tell(self, state: _State, reading: Reading) -> _State:
        state, reading = base.count(state, nfev=1), reading._replace(x=self.ask(state).x)
        state = lax.cond(state.probes < _ITERATING, self._measure, self._iterate, state, reading)
        return base.end(
            state,
            (
                (state.probes >= _ITERATING) & (state.tally.nit >= self.limits.maxiter),
                Status.MAX_ITERATIONS,
            ),
            (state.tally.nfev >= self.limits.maxfev, Status.MAX_EVALUATIONS),
        )

    def found(self, state: _State) -> PrimalDual:
        is_met = state.point.rows.hold(state.units, self.eps)
        return base.better(self._last(state), state.best, is_met)

    def _last(self, state: _State) -> PrimalDual:
        point = state.point._replace(jacobian=None)
        multipliers = state.multipliers + self._request(state, point.x).shift(point.rows)
        return PrimalDual(point, multipliers, state.units, state.size, state.tally)

    def _noted(self, state: _State, terms: Array | float = 0) -> _State:
        """`state`, with its iterate as the best if it is. The rows' `terms` are seldom known."""
        point = state.point
        is_best = point.rows.hold(terms, self.eps) & (point.fun <= state.best.point.fun)
        return put(state, best=tree.where(is_best, self._last(state), state.best))

    def _start(self, state: _State, reading: Reading) -> _State:
        unknown = jnp.full_like(reading.x, jnp.inf)[None]
        inside, moves = units.inside(self, reading, unknown, state.tally.nfev)
        tally = put(state.tally, grad_norm=self.grad_norm(reading.x, reading.jac))
        floor = stopping.floor(abs(reading.fun))
        state = put(state, point=reading, floor=floor, tally=tally)
        state = tree.where(reading.is_finite, self._noted(state), state)
        started = base.end(put(state, probes=_TERMS), *self.faults(reading))
        # With no gradient there is no telling a minimum from a saddle, and nothing to measure.
        is_blind = ~jnp.any(self.box.reduced(reading.x, reading.jac - reading.jacobian) != 0)
        is_blind &= self.is_running(started) & (tally.nfev == 1) & (self.limits.gtol < 0)
        unit = units.measure(reading, unknown, self.box, state.unit, self.eps)
        x = jnp.where(moves, inside, self._nudged(reading.x, unit))
        return tree.where(moves | is_blind, put(state, point=reading._replace(x=x)), started)

    def _nudged(self, x: Array, size: Array) -> Array:
        """A point beside `x` and off its bounds, in no special direction."""
        step = base.INSIDE * size * _scatter(x, jnp.int32(_ITERATING))
        return self.box.clip(x + self.box.inward(x, step, size == 0))  # type: ignore[no-any-return]

    def _measure(self, state: _State, reading: Reading) -> _State:
        """Take in the start or a probe. After the last, conclude the round."""
        point, length, probes = state.point, self.eps**PROBE_LENGTH, state.probes
        change = (reading.rows.values - point.rows.values) / length
        curvature = abs(tree.dot(reading.jac - point.jac, reading.x - point.x)) / length**2

        def summed(norm: Array, more: Array, first: int) -> Array:
            is_in = (probes >= first) & (probes < first + PROBES) & jnp.isfinite(more)
            return jnp.hypot(jnp.where(probes == first, 0, norm), jnp.where(is_in, more, 0))

        is_curved = jnp.isfinite(curvature) & (probes >= _MOTION)
        probed = put(
            state,
            probes=probes + 1,
            changes=summed(summed(state.changes, change, _TERMS), change, _MOTION),
            pulls=summed(state.pulls, reading.jacobian, _LENGTHS),
            curvature=jnp.where(probes == _MOTION, 0, state.curvature)
            + jnp.where(is_curved, curvature, 0),
        )
        state = tree.where(probes < 0, self._start(state, reading), probed)
        state = tree.when(state.probes == _MOTION, self._resized, state)
        return tree.when(state.probes == _ITERATING, self._conclude, state)

    def _resized(self, state: _State) -> _State:
        """With the variables' units, from the lengths that the objective and all rows give."""
        x, of_objective = state.point.x, self._terms(state)[0] / abs(state.point.jac)
        lengths = units.evened(jnp.minimum(of_objective, PROBES**0.5 / state.pulls))[None]
        unit = units.measure(state.point, lengths, self.box, state.unit, self.eps)
        unit = jnp.where(state.rounds == 0, unit, state.unit)
        return put(state, unit=unit, size=units.sizes(x, lengths, unit, self.eps))

    def _iterate(self, state: _State, reading: Reading) -> _State:
        """One reading of the inner solve."""
        inner, round_, value = self._inner, state.round, self._value(state, reading)
        request, before = self._request(state, reading.x), state.inner.tally
        gradient = jnp.where(round_.restores, 0 * reading.jac, reading.jac) - reading.jacobian
        carry = inner.tell(state.inner, Point(reading.x, value, gradient, reading))
        now = inner.finish(carry)
        point: Reading = now.aux

        shift = request.shift(point.rows)
        worth = LOOSE * jnp.sum(shift / request.stiffness * shift) / 2
        looks = now.nit >= round_.look
        is_slow = looks & (round_.value - now.fun < worth) & (worth > self.eps * abs(now.fun))
        is_off = ~point.rows.hold(state.units, self.eps)
        ends = (
            ~inner.is_running(carry)
            | jnp.where(round_.restores, ~is_off, self._is_wild(state, point))
            | (is_slow & is_off & ~round_.confirms & ~round_.restores & (state.strain == 0))
        )
        resizes = ~inner.is_running(carry) & ~self._is_wild(state, point)
        state = put(
            state,
            inner=carry,
            point=point,
            probes=jnp.where(~ends, _ITERATING, jnp.where(resizes, _TERMS, _MOTION)),
            round=put(
                round_,
                look=jnp.where(looks, now.nit + jnp.maximum(now.nit // 2, FIRST_LOOK), round_.look),
                value=jnp.where(looks, now.fun, round_.value),
                status=now.status,
            ),
            tally=put(state.tally, grad_norm=now.grad_norm),
        )
        counts = ("nit", "nrestart", "nfallback")
        state = base.count(
            state, **{k: getattr(carry.tally, k) - getattr(before, k) for k in counts}
        )
        leeway = self.limits.gtol * jnp.sum(state.size) + self._rounding(state, point)
        is_tight = self._is_tight(state, leeway) & ~round_.restores
        return base.end(
            self._noted(state),
            (~is_off & is_tight & (now.grad_norm <= self.limits.gtol), Status.CONVERGED),
            (~is_off & (point.fun <= self.limits.ftarget), Status.TARGET_REACHED),
        )

    def _value(self, state: _State, point: Reading) -> Array:
        """The augmented Lagrangian."""
        request = self._request(state, point.x)
        shift = request.shift(point.rows)
        fun = jnp.where(state.round.restores, 0 * point.fun, point.fun)  # NaN stays
        return fun + tree.dot(shift / request.stiffness, state.multipliers + shift / 2)

    def _is_wild(self, state: _State, point: Reading) -> Array:
        most = jnp.maximum(WILDER * state.round.violation, WILD)
        return reach(point.rows.excess, state.units) > most

    def _rounding(self, state: _State, point: Reading) -> Array:
        """The change of the value that the rows' rounding can make."""
        terms = tree.dot(abs(state.multipliers), state.units + abs(point.rows.values))
        return base.ROUNDINGS * self.eps * terms

    def _is_tight(self, state: _State, leeway: Array) -> Array:
        """Whether the rows that have multipliers are so near their limits that nothing is lost."""
        request, point = self._request(state, state.point.x), state.point
        shift = request.shift(point.rows)
        gap = tree.dot(abs(state.multipliers + shift), abs(shift) / request.stiffness)
        return gap <= precision.share(point.fun, self.eps) + leeway

    def _conclude(self, state: _State) -> _State:
        """The verdict on the round that has ended, and the start of the next."""
        motion, is_first = state.changes / PROBES**0.5, state.rounds == 0
        of_rows = state.point.rows.units(motion)
        violation = reach(state.point.rows.excess, of_rows)
        state = tree.where(is_first, state, self._noted(state, motion))
        first = put(
            state,
            penalty=PENALTY * self._scale(state),
            scale=self._scale(state),
            units=of_rows,
            round=put(state.round, violation=violation),
        )
        later = tree.where(state.round.confirms, self._confirmed(state), self._next(state, motion))
        later = tree.where(state.round.restores, self._restored(state, motion), later)
        state = tree.where(is_first, self._noted(first, motion), later)
        # Off any saddle: a bound that nothing presses on may hide one from the inner solve.
        x, gradient = state.point.x, state.point.jac - state.point.jacobian
        is_nudged = state.round.restores | (self.box.is_on(x) & (gradient == 0) & ~is_first)
        x = jnp.where(is_nudged, self._nudged(x, state.size), x)
        return put(
            state,
            inner=self._resumed(state.inner, x, state.round.status == RUNNING),
            round=put(state.round, start=state.point, look=0, value=jnp.inf, status=RUNNING),
            rounds=state.rounds + 1,
        )

    def _next(self, state: _State, motion: Array) -> _State:
        """After an ordinary round: end, or shift the multipliers and perhaps raise the penalty."""
        point, last, eps = state.point, state.round, self.eps
        request = self._request(state, point.x)
        shift = request.shift(point.rows)
        # This measure also counts a row that has a multiplier and is short of its limit.
        gaps = shift / request.stiffness
        violation = reach(gaps, state.units)
        is_slow = violation >= ENOUGH * last.violation
        # The units may overstate rounding, so that is an excuse only once progress has failed.
        leeway = jnp.where(is_slow & (state.strain > 0), self._rounding(state, point), 0)
        is_met = point.rows.hold(motion, eps) & self._is_tight(state, leeway)
        # A round that has come far has judged in the units, and by the value, of another place.
        scale = _renewed(state.scale, self._scale(state))
        is_near = reach(point.x - last.start.x, state.size) <= base.INSIDE
        is_done = is_met & (last.status != RUNNING) & is_near & (scale >= state.scale)
        has_fallen = _is(last, Status.UNBOUNDED)
        is_off = ~point.rows.hold(motion, eps, eps**-BLURRED)
        returns = is_done & state.best.is_below(point.fun, eps)
        undoes = (is_off & (has_fallen | self._is_wild(state, point))) | returns
        is_done &= ~returns
        is_slow &= ~is_met
        strain = jnp.where(
            is_slow & ~undoes & (violation > KEPT * last.violation), state.strain + 1, 0
        )
        restores = is_off & (strain >= MOST_STRAIN)
        ended = base.end(
            state,
            (has_fallen & ~is_off, Status.UNBOUNDED),
            (is_done & _is(last, Status.CONVERGED), self._success),
            (is_done & (state.doubts >= DOUBTS), last.status),
            (((strain >= MOST_STRAIN) & ~is_off) | (state.rounds >= MOST_ROUNDS), Status.STALLED),
        )
        of_rows = _renewed(state.units, point.rows.units(motion))
        of_rows, scale = tree.where(undoes, (state.units, state.scale), (of_rows, scale))
        # Near the end a stiffer penalty is no help to an inner solve that rounding has stopped.
        raises = undoes | (is_slow & (is_off | ~_is(last, Status.STALLED)))
        factor = jnp.where(is_done, 1 / EASE, jnp.where(raises, RAISE, 1))
        penalty = jnp.where(scale == state.scale, factor * state.penalty, PENALTY * scale)
        back = tree.where(returns, state.best.point._replace(jacobian=point.jacobian), last.start)
        following = put(
            state,
            point=tree.where(undoes, back, point),
            multipliers=jnp.where(restores, 0, state.multipliers + jnp.where(undoes, 0, shift)),
            penalty=jnp.where(restores, 1, penalty),
            scale=scale,
            units=of_rows,
            round=put(
                last,
                violation=jnp.where(undoes, last.violation, reach(gaps, of_rows)),
                status=jnp.where(undoes | is_done | restores | (scale < state.scale), 0, RUNNING),
                restores=restores,
                confirms=is_done,
            ),
            strain=strain,
        )
        return tree.where(self.is_running(ended), following, ended)

    def _restored(self, state: _State, motion: Array) -> _State:
        """After a round that has minimised the violation alone: end, or else begin again."""
        is_off = ~state.point.rows.hold(motion, self.eps, self.eps**-BLURRED)
        is_least = _is(state.round, Status.CONVERGED) & (state.best.point.fun == jnp.inf)
        state = base.end(state, (is_off & is_least, Status.INFEASIBLE), (is_off, Status.STALLED))
        round_ = put(state.round, violation=1, status=0, restores=False)
        of_rows, scale = state.point.rows.units(motion), self._scale(state)
        again = put(state, round=round_, strain=0, units=of_rows, scale=scale)
        return tree.where(self.is_running(state), put(again, penalty=PENALTY * scale), state)

    def _confirmed(self, state: _State) -> _State:
        """After a round with an eased penalty, from a feasible point that could not be confirmed.

        Whatever the penalty, no feasible point nearby is lower than the minimum of a round. So
        if that is not appreciably below the start, the start is a minimum.
        """
        last, start = state.round, state.round.start
        appreciable = precision.share(start.fun, self.eps) + self._rounding(state, start)
        is_level = start.fun - self._value(state, state.point) <= appreciable
        state = put(state, point=start, doubts=state.doubts + 1)
        again = is_level & (state.doubts < DOUBTS)
        state = base.end(state, (is_level & _is(last, Status.CONVERGED), self._success))
        penalty = state.penalty * jnp.where(again, 1 / EASE, EASE)
        return put(
            state,
            penalty=jnp.where(self.is_running(state), penalty, state.penalty),
            round=put(last, violation=jnp.inf, status=0, confirms=again),
        )

    @property
    def _success(self) -> Array:
        """The status of a minimum. If there is a `gtol`, that has not been met."""
        return jnp.where(self.limits.gtol < 0, np.int32(Status.CONVERGED), np.int32(Status.STALLED))

    def _scale(self, state: _State) -> Array:
        """The objective's mean curvature or slope, with each variable in its own size."""
        point, size = state.point, state.size
        count = jnp.maximum(jnp.sum(size > 0).astype(size.dtype), 1)
        slope = tree.norm(size * point.jac) / jnp.sqrt(count)
        scale = jnp.maximum(state.curvature / (PROBES * count), slope)
        # A variable at the bottom of its own well has any size. A penalty as stiff as that would
        # hide the rest of the objective in its rounding.
        most = jnp.maximum(slope, abs(point.fun)) / self.eps**0.5
        scale = jnp.where(most > 0, jnp.minimum(scale, most), scale)
        return jnp.where(scale > 0, scale, jnp.where(point.fun != 0, abs(point.fun), state.scale))

    def _resumed(self, inner: State, x: Array, remembers: Array) -> State:
        """The inner solve at its start, with the curvature of the last round if it `remembers`."""
        fresh = dataclasses.replace(self._inner, x0=x).begin()
        old = put(inner, tally=put(inner.tally, status=RUNNING))
        return tree.where(remembers, states.relocate(self.plan, old, x), fresh)


def _renewed(old: Array, new: Array) -> Array:
    """A change of units spoils what the inner solve has learnt, so a slight one is not made."""
    return jnp.where((new < ALIKE * old) & (old < ALIKE * new), old, new)


def _is(round_: _Round, status: Status) -> Array:
    return round_.status == np.int32(status)


def _scatter(like: Array, seed: Array) -> Array:
    """Numbers of mean 0 and variance 1, from a hash of their index (MurmurHash3's last step)."""
    bits = jnp.arange(like.size, dtype=jnp.uint32) * np.uint32(PROBES) + (seed + 1).astype(
        jnp.uint32
    )
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> np.uint32(shift))) * np.uint32(factor)
    return (bits.astype(like.dtype) / 2.0**31 - 1) * 3**0.5
