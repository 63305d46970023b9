"""The Levenberg-Marquardt iteration, as a trust-region method."""

import dataclasses
import enum
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.box import Box
from jaxcg.inputs.limits import Limits, Slack
from jaxcg.linalg.factor import norm
from jaxcg.results.status import RUNNING, Status
from jaxcg.solvers import edge
from jaxcg.solvers.contract import End, Progress, Read, Solver, Stage, first_of
from jaxcg.solvers.least_squares import covariance, verdict
from jaxcg.solvers.least_squares.covariance import Spread
from jaxcg.solvers.least_squares.direct import Direct
from jaxcg.solvers.least_squares.linear_model import (
    LinearModel,
    Newton,
    Point,
    Region,
    Step,
    Traits,
)
from jaxcg.solvers.least_squares.verdict import Findings, Review

STAGES = 3

# By the ratio of the actual decrease to the predicted one, a trial is taken, and the region shrinks
# or grows. These are the usual thresholds.
TAKEN, POOR, GOOD = 1e-4, 0.25, 0.75
# A model that is right to within this earns a faster growth.
EXACT, FAST_GROWTH = 0.02, 8
# A trial is refused if it throws a variable so far that its effect falls to this share. Beyond lies
# a plateau, as when a rate makes an exponential vanish.
FADING = 0.1
# The region remembers a column's norm up to this many times its present one. Else a fall of the
# cost by many orders of magnitude would leave the steps no room.
REMEMBERED = 1e8
# No radius is larger, so that its square fits in float32.
WIDEST = 1e15
# Summing the squares leaves this many rounding errors in a ratio of two costs.
SUM_ERRORS = 16
# The iteration ends after this many trials that set no record. One that changes nothing beyond
# rounding counts for many; the others may be feeling their way off a plateau.
PATIENCE, QUIET_WEIGHT = 48, 16
# A decrement below this share of the least so far is a record.
DECREMENT_RECORD = 0.9


class Phase(enum.IntEnum):
    """What a running solve awaits. The last four are rare."""

    TRYING = 0  # the reading at a trial
    PROPOSING = 1  # a step, which the region or the bounds may cut short
    DOUBTING = 2  # a review
    ENTERING = 3  # another start, off the edge of the domain
    PROBING = 4  # the reading at a probe
    REREADING = 5  # a second one at a trial whose quick derivative was not finite


class Records(NamedTuple):
    """What tells progress from wandering."""

    residual_norm: Array  # the least so far
    decrement: Array  # the least since
    idle: Array  # the trials since either fell
    reach: Array  # the largest size that each variable has had


class State(NamedTuple):
    """A solve between two evaluations."""

    point: Point
    newton: Newton
    step: Step  # its x is where to read next
    region: Region
    records: Records
    findings: Findings
    factored: tuple[Point, Newton] | None  # the point under review, if the model has no factor
    phase: Array
    status: Array
    nit: Array
    nfev: Array


class Details(NamedTuple):
    """The fitter's own part of an `End`."""

    residual_norm: Array  # the norm of the residuals, whose square may be out of range
    norms: Array  # of the Jacobian's columns
    spread: tuple[Spread, Array] | None  # from `covariance.of_fit`


@dataclasses.dataclass(frozen=True, eq=False)
class Marquardt(Solver):
    """One solve. Its reading is its `model`'s. It lives only while it is being traced."""

    model: LinearModel
    traits: Traits
    x0: Array
    limits: Limits
    slack: Slack | None = None
    with_spread: bool = False
    quick_read: Read | None = None  # for the inner loop: its derivative may be NaN at a limit
    jacobian: Read | None = None  # for the review of a matrix-free model, if one is affordable

    @property
    def box(self) -> Box | None:
        return self.limits.bounds  # type: ignore[no-any-return]

    @property
    def _direct(self) -> Direct:
        return Direct(self.traits, self.box)

    def begin(self) -> State:
        """The state whose first trial is the start."""
        x, status = self.x0, jnp.int32(RUNNING)
        if self.box is not None:
            valid = self.box.is_valid()
            x = jnp.where(valid, self.box.clip(x), x)
            status = jnp.where(valid, status, int(Status.INVALID_BOUNDS))
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        none, no = jnp.int32(0), jnp.asarray(False)
        point = Point(x, zero + jnp.nan, zeros, zeros, zero, self.model.blank(x))
        newton = Newton(zeros, zero, zero, jnp.zeros_like(x, bool), no)
        return State(
            point,
            newton,
            Step(x, zero, zero, no),
            Region(zeros, zero, zero),
            _no_records(x),
            Findings.blank(x),
            self.jacobian and (point._replace(triangle=self._direct.blank(x)), newton),
            jnp.int32(Phase.TRYING),
            status,
            none,
            none,
        )

    def is_running(self, state: State) -> Array:
        return state.status == RUNNING

    def ask(self, state: State) -> Array:
        return state.step.x

    def tell(self, state: State, reading: Any) -> State:
        state = self._take(state, reading)
        state = tree.when(_is_in(Phase.PROPOSING, state), self._propose, state)
        return self._inquire(state)

    def stages(self, read: Read) -> Sequence[Stage]:
        """What is rare, the search for a damped step, and the trial."""

        def rare(state: State) -> State:
            state = self._inquire(state)
            return tree.when(
                _has_reached(Phase.PROBING, state), lambda s: self._take(s, read(s.step.x)), state
            )

        def trial(state: State) -> State:
            reading = (self.quick_read or read)(state.step.x)
            there = self.model.at(state.step.x, reading, hot=True)
            after = self._hurry(self._judge(state, there))
            if self.quick_read is None:
                return after
            spoilt = ~there.is_finite & jnp.isfinite(jnp.sum(jnp.abs(reading[0])))
            return tree.where(spoilt, state._replace(phase=jnp.int32(Phase.REREADING)), after)

        return (
            Stage(partial(_has_reached, Phase.DOUBTING), rare),
            Stage(partial(_is_in, Phase.PROPOSING), self._propose),
            Stage(partial(_is_in, Phase.TRYING), trial),
        )

    def progress(self, state: State) -> Progress:
        point, counts = state.point, (state.nit, state.nfev)
        shown = point.x, point.cost, point.gradient, self.grad_norm(point)
        return Progress(*shown, *counts, None, jnp.ones_like(point.residual_norm))

    def finish(self, state: State) -> End:
        point, spread = state.point, None
        if self.with_spread:
            spread = covariance.of_fit(self._direct, point)
        own = Details(point.residual_norm, point.norms, spread)
        return End(*self.progress(state)[:4], state.status, state.nit, state.nfev, own=own)

    def grad_norm(self, point: Point) -> Array:
        """The norm of the gradient, projected on the bounds."""
        if self.box is None:
            return norm(point.gradient)
        return norm(self.box.projected(point.x, point.gradient))

    def _take(self, state: State, reading: Any) -> State:
        there = self.model.at(state.step.x, reading)
        if self.limits.gtol is not None:  # which leaves nothing in doubt
            return self._judge(state, there)
        return lax.cond(_is_in(Phase.PROBING, state), self._probe, self._judge, state, there)  # type: ignore[no-any-return]

    def _judge(self, state: State, trial: Point) -> State:
        """Take or refuse the trial, and resize the region."""
        first = ~state.point.is_finite
        ratio, quiet = self._ratio(state, trial)
        taken = first | (ratio > TAKEN)
        point = tree.where(taken, trial, state.point)
        most = jnp.where(point.norms > 0, REMEMBERED * point.norms, jnp.inf)
        scale = jnp.clip(jnp.where(first, 0, state.region.scale), point.norms, most)
        radius = jnp.where(
            first,
            jnp.maximum(point.extent, 1),
            _radius(state, ratio) * (state.point.residual_norm / point.residual_norm),
        )
        region = Region(scale, jnp.fmin(radius, WIDEST), jnp.where(first, 1, jnp.abs(ratio - 1)))
        growing = state.step.damped & (ratio > GOOD)
        idle = state.records.idle + jnp.where(quiet & ~growing, jnp.int32(QUIET_WEIGHT), 1)
        return state._replace(
            point=point,
            region=region,
            records=state.records._replace(idle=idle),
            phase=jnp.full_like(state.phase, int(Phase.PROPOSING)),
            nit=state.nit + (taken & ~first).astype(jnp.int32),
            nfev=state.nfev + 1,
        )

    def _hurry(self, state: State) -> State:
        """`_propose`, if the model has a short way to the step."""
        shortcut = self.model.shortcut(state.point, state.region)
        if shortcut is None:
            return state
        newton, step, hemmed_in = shortcut
        after = self._conclude(state._replace(newton=newton, step=step))
        waiting = after._replace(records=state.records, phase=state.phase, status=state.status)
        return tree.where(hemmed_in & state.point.is_finite, waiting, after)

    def _propose(self, state: State) -> State:
        newton, step = self.model.propose(
            state.point, state.region, self.traits.rounding(state.point)
        )
        return self._conclude(state._replace(newton=newton, step=step))

    def _conclude(self, state: State) -> State:
        """Decide whether the new step is worth a trial."""
        state = state._replace(records=self._records(state))
        status, doubts = self._status(state)
        phase = jnp.where(doubts, np.int32(Phase.DOUBTING), np.int32(Phase.TRYING))
        if self.box is not None:
            phase = jnp.where(state.point.is_finite, phase, np.int32(Phase.ENTERING))
        return state._replace(status=status, phase=phase)

    def _ratio(self, state: State, trial: Point) -> tuple[Array, Array]:
        """The actual decrease over the predicted one, and whether both are lost in rounding."""
        point, predicted = state.point, state.step.predicted
        relative = trial.residual_norm / point.residual_norm
        actual = (1 - relative) * (1 + relative)
        noise = SUM_ERRORS * self.traits.eps + jnp.minimum(self.traits.rounding(point), 1)
        quiet = (predicted <= noise) & (jnp.abs(actual) <= noise)
        # The slopes at both ends still measure a decrease that the values cannot.
        slopes = point.cosines * point.norms + relative * trial.cosines * trial.norms
        by_slopes = -jnp.sum(slopes * (trial.x - point.x)) / point.residual_norm
        ratio = jnp.where(quiet, by_slopes, actual) / predicted
        far = jnp.abs(trial.x - point.x) > jnp.abs(point.x)
        fades = jnp.any(far & (trial.norms < FADING * relative * point.norms))
        return jnp.where(trial.is_finite & (predicted > 0) & ~fades, ratio, -jnp.inf), quiet

    def _records(self, state: State) -> Records:
        point, newton, step, old = state.point, state.newton, state.step, state.records
        eps, reach = self.traits.eps, jnp.maximum(old.reach, jnp.abs(point.x))
        lower = point.residual_norm < old.residual_norm * (1 - SUM_ERRORS * eps)
        nearer = newton.decrement < DECREMENT_RECORD * old.decrement
        # On the way to a root at 0 every step sets a record, until the numbers underflow.
        vanishing = jnp.all(jnp.abs(step.x - point.x) <= eps * (jnp.abs(point.x) + eps * reach))
        vanishing &= ~step.damped
        idle = old.idle + jnp.where(vanishing, jnp.int32(QUIET_WEIGHT), 0)
        return Records(
            residual_norm=jnp.where(lower, point.residual_norm, old.residual_norm),
            decrement=jnp.where(lower | nearer, newton.decrement, old.decrement),
            idle=jnp.where((lower | nearer) & ~vanishing, 0, idle),
            reach=reach,
        )

    def _status(self, state: State) -> tuple[Array, Array]:
        """The status, and whether progress has ended."""
        point, newton, limits = state.point, state.newton, self.limits
        stuck = (state.records.idle >= PATIENCE) | jnp.all(state.step.x == point.x)
        is_idle = verdict.is_idle(point, self.box, state.records.reach, self.traits)
        if limits.gtol is None:
            rounding = self.traits.rounding(point)
            stuck |= (is_done := self.model.is_done(point, newton, rounding))
            clear = verdict.is_clear(point, newton, rounding, self.traits.eps) & ~is_idle
            clear &= ~jnp.any(verdict.collapsed(point, state.region.scale, self.traits))
            if point.triangle is None:  # CG looks for all of the decrement only if it finds none
                clear &= is_done & (self.jacobian is None)
            converged, otherwise = (point.residual_norm == 0) | (stuck & clear), RUNNING
        else:
            converged, otherwise = self.grad_norm(point) <= limits.gtol, Status.STALLED
        if self.slack is not None:
            small = jnp.all(jnp.abs(newton.step) <= self.slack.xtol * jnp.abs(point.x))
            enough = (small & (self.slack.xtol > 0)) | (newton.decrement < self.slack.ftol)
            converged |= enough & verdict.is_regular(newton, self.traits.eps) & ~is_idle
        status = first_of(
            (~point.is_finite, jnp.int32(Status.NON_FINITE_START if self.box is None else RUNNING)),
            (converged, Status.CONVERGED),
            (point.cost <= limits.ftarget, Status.TARGET_REACHED),
            (stuck, jnp.int32(otherwise)),
            (state.nit >= limits.maxiter, Status.MAX_ITERATIONS),
            (state.nfev >= limits.maxfev, Status.MAX_EVALUATIONS),
            otherwise=jnp.full_like(state.status, RUNNING),
        )
        return status, stuck

    def _review(self, state: State) -> Review:
        x0 = self.x0 if self.box is None else self.box.clip(self.x0)
        memory = state.region.scale, state.records.reach, x0
        model = self.model if state.factored is None else self._direct
        found = state.factored or (state.point, state.newton)
        return Review(model, self.traits, self.box, *found, *memory)

    def _enter(self, box: Box, state: State) -> State:
        """Start again inside the bounds, if only a derivative on one of them is not finite."""
        point = state.point
        x = edge.step_inside(box, point.x, point.norms, self.traits.eps)
        moves = jnp.isfinite(point.residual_norm) & jnp.any(x != point.x)
        moves &= state.nfev < self.limits.maxfev
        return state._replace(
            step=state.step._replace(x=x),
            phase=jnp.full_like(state.phase, int(Phase.TRYING)),
            status=jnp.where(moves, state.status, np.int32(Status.NON_FINITE_START)),
        )

    def _doubt(self, state: State) -> State:
        point = state.point
        if self.jacobian is not None:
            point = self._direct.at(point.x, self.jacobian(point.x))
            state = state._replace(factored=(point, self._direct.newton(point)[0]))
        elif point.triangle is None:  # CG may have stopped at the region's edge
            zero = jnp.zeros_like(point.residual_norm)
            everywhere = Region(point.norms, zero + jnp.inf, zero)
            newton, _ = self.model.propose(point, everywhere, self.traits.rounding(point))
            state = state._replace(newton=newton)
        return self._with_findings(state, self._review(state).begin())

    def _inquire(self, state: State) -> State:
        """`state`, with the next probe as its point to read, if it is in doubt."""

        def aim(state: State) -> State:
            x = self._review(state).ask(state.findings)
            return state._replace(step=state.step._replace(x=x))

        if self.box is not None:
            state = tree.when(_is_in(Phase.ENTERING, state), partial(self._enter, self.box), state)
        if self.limits.gtol is not None:
            return state
        state = tree.when(_is_in(Phase.DOUBTING, state), self._doubt, state)
        return tree.when(_is_in(Phase.PROBING, state), aim, state)

    def _probe(self, state: State, there: Point) -> State:
        """Take in a probe. If it is lower, the solve starts afresh there."""
        review, state = self._review(state), state._replace(nfev=state.nfev + 1)
        afresh = state._replace(
            point=there,
            region=Region(
                there.norms, jnp.clip(there.extent, 1, WIDEST), 1 + 0 * there.residual_norm
            ),
            records=_no_records(there.x),
            phase=jnp.full_like(state.phase, int(Phase.PROPOSING)),
            nit=state.nit + 1,
        )
        if self.jacobian is not None:
            there = self._direct.at(there.x, self.jacobian(there.x))
        reviewed = self._with_findings(state, review.tell(state.findings, there))
        return tree.where(review.is_better(there), afresh, reviewed)

    def _with_findings(self, state: State, findings: Findings) -> State:
        status = first_of(
            (findings.proven, Status.CONVERGED),
            (findings.is_over, Status.STALLED),
            (state.nfev >= self.limits.maxfev, Status.MAX_EVALUATIONS),
            otherwise=jnp.full_like(state.status, RUNNING),
        )
        phase = jnp.full_like(state.phase, int(Phase.PROBING))
        return state._replace(findings=findings, phase=phase, status=status)


def _no_records(x: Array) -> Records:
    zero = jnp.zeros((), x.dtype)
    return Records(zero + jnp.inf, zero + 1, jnp.int32(0), jnp.abs(x))


def _is_in(phase: Phase, state: State) -> Array:
    return (state.status == RUNNING) & (state.phase == int(phase))


def _has_reached(phase: Phase, state: State) -> Array:
    return (state.status == RUNNING) & (state.phase >= int(phase))


def _radius(state: State, ratio: Array) -> Array:
    """The radius after the trial of `state`, which earned this ratio."""
    radius, moved = state.region.radius, state.step.length
    grown = jnp.maximum(
        radius, jnp.where(jnp.abs(ratio - 1) < EXACT, FAST_GROWTH * moved, 2 * moved)
    )
    shrunk = jnp.where(ratio > 0, moved / 2, moved / 4)
    return jnp.where(ratio > GOOD, grown, jnp.where(ratio > POOR, radius, shrunk))
