"""The state of the iteration, and what can be read off it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.solvers import precision
from jaxcg.solvers.constrained import base
from jaxcg.solvers.constrained.base import Constrained, PrimalDual, Reading
from jaxcg.solvers.interior.structure import Structure
from jaxcg.solvers.minimiser.state import Tally

STARTING, BARRIER, RESTORING, LANDING = range(4)  # the modes
# What the next solve of the KKT system is for. With none, a trial waits for its reading.
NONE, NEWTON, CORRECTION, ESCAPE, ESTIMATE = range(5)
# A variable with one bound is drawn to it by this share of mu, or the barrier would drive it off.
# A restoration has no objective to hold it, and takes all of mu.
DAMPING = 1e-4
# An objective that vanishes is minimised to eps to this power of its unit.
VANISHED = 1.5


class Iterate(NamedTuple):
    """The primal and dual variables.

    Attributes:
        w: x, and then the slacks.
        gaps: From w to its lower bounds and to its upper ones, which may be below w's rounding.
            They are infinite where there is no bound, or w is held.
        z: The multipliers of those.
        y: The multipliers of the rows.
        is_held: Where w stays: between equal bounds, or on one where it has landed.
    """

    w: Array
    gaps: Array
    z: Array
    y: Array
    is_held: Array

    @property
    def products(self) -> Array:
        """Each gap times its multiplier."""
        return jnp.where(jnp.isfinite(self.gaps), self.z * self.gaps, 0)


class Step(NamedTuple):
    """A direction for an `Iterate`."""

    w: Array
    z: Array
    y: Array


class Units(NamedTuple):
    """What the iteration measures by, in place of the user's units.

    Attributes:
        w: The size of each variable, and how far each row moves when a variable does by its size.
        objective: How far that moves, for each variable.
        stiffness: How far its curvature alone would move it, for each variable.
        recent: The magnitude of each variable, with a fading memory.
        peak: The largest that it has had.
        curvature: The diagonal of the objective's Hessian at the start.
    """

    w: Array
    objective: Array
    stiffness: Array
    recent: Array
    peak: Array
    curvature: Array


class Filter(NamedTuple):
    """Pairs of a violation and a barrier value, on both of which no trial may be as high."""

    units: Array  # of w, which stay while it does
    violations: Array
    values: Array
    added: Array
    small: Array  # below this violation, a step downhill must lower the value


class Search(NamedTuple):
    """A backtracking search along a step. A forced one takes any finite point."""

    step: Step
    length: Array
    slope: Array
    is_forced: Array
    trials: Array
    residual: Array  # of the rows, which the next solve is to remove


class Restoration(NamedTuple):
    """The violation and the mu at which it began, and the units that make its objective."""

    violation: Array
    mu: Array
    units: Array


class State(NamedTuple):
    """All that changes.

    Attributes:
        shift: What the last solve added to the Hessian's diagonal, in the measured units.
        is_blind: Whether the rows' multipliers have yet to be estimated.
        idle: For how many iterations nothing has improved.
        short: For how many the step has been cut short.
        rounds: The steps of the landing, or before that the escapes from saddles.
        best: The lowest feasible point, and in the landing the one that got the verdict.
    """

    mode: Array
    solve: Array
    point: Reading
    hessian: Array
    now: Iterate
    trial: Iterate
    search: Search
    filter: Filter
    units: Units
    restoration: Restoration
    mu: Array
    shift: Array
    is_blind: Array
    idle: Array
    short: Array
    rounds: Array
    floor: Array
    best: PrimalDual
    tally: Tally


@dataclasses.dataclass(frozen=True, eq=False)
class Setup(Constrained):
    """What stays during a solve. The limits of the rows are in `blank`.

    Attributes:
        warm: The multipliers of an earlier result.
    """

    structure: Structure
    warm: Array | None

    @property
    def n(self) -> int:
        return len(self.x0)

    @property
    def ends(self) -> Array:
        """The lower and the upper bounds of w."""
        pairs = zip(self.box, self.blank.rows[1:], strict=True)
        return jnp.stack([jnp.concatenate(pair) for pair in pairs])

    def residual(self, point: Reading, at: Iterate) -> Array:
        """c - s."""
        return point.rows.values - at.w[self.n :]  # type: ignore[no-any-return]

    def motion(self, point: Reading, size: Array) -> Array:
        """The most that each row moves when every variable does by `size`."""
        return self.structure.jacobian.times(abs(point.jacobian), size[: self.n])

    def noise(self, point: Reading) -> Array:
        """The rounding error of each row."""
        return (
            base.ROUNDINGS * self.eps * (self.motion(point, abs(point.x)) + abs(point.rows.values))
        )  # type: ignore[no-any-return]

    def is_feasible(self, state: State, leeway: float = 1) -> Array:
        """Whether the rows hold."""
        return jnp.all(abs(state.point.rows.excess) <= leeway * self.allowed(state))

    def allowed(self, state: State) -> Array:
        """The residual that each row may have. A variable's guessed size counts for nothing."""
        size, is_measured = state.units.w[: self.n], state.units.peak > 0
        size = jnp.where(is_measured, size, self.eps * size)
        return state.point.rows.allowed(self.motion(state.point, size), self.eps)

    def gradient(self, point: Reading, y: Array, weight: Array | float = 1) -> Array:
        """That of the Lagrangian ``weight f - y'(c - s)`` in w."""
        pulled = self.structure.jacobian.transposed_times(point.jacobian, y)
        return jnp.concatenate([weight * point.jac - pulled, y])

    def damping(self, state: State) -> Array:
        """The gradient of the linear term that goes with the barrier, for mu = 1."""
        has = jnp.isfinite(state.now.gaps[:, : self.n]).astype(self.x0.dtype)
        share = jnp.where(state.mode == RESTORING, 1, np.asarray(DAMPING, has.dtype))
        return tree.pad(share * (has[0] - has[1]), len(state.now.w)) / state.filter.units  # type: ignore[no-any-return]

    def barrier(self, state: State, at: Iterate) -> Array:
        """The barrier term for mu = 1, up to a constant that stays with the filter."""
        logs = jnp.log(jnp.where(jnp.isfinite(at.gaps), at.gaps / state.filter.units[None], 1))
        return tree.dot(self.damping(state), at.w) - jnp.sum(logs)

    def squares(self, state: State, point: Reading, at: Iterate) -> Array:
        """The objective of the restoration."""
        return jnp.sum((self.residual(point, at) / state.restoration.units) ** 2) / 2

    def tolerance(self, state: State) -> Array:
        """The least appreciable decrease of what is being minimised."""
        point, whole = state.point, self.n * state.units.objective
        rounding = self.eps * tree.dot(abs(point.jac), state.units.recent)
        rounding += self.eps**precision.NEAR_ZERO * precision.noise_floor(
            self.n * state.units.stiffness, self.eps
        )
        usual = precision.share(jnp.minimum(abs(point.fun), whole), self.eps) + rounding
        restoring = precision.share(self.squares(state, point, state.now), self.eps)
        return jnp.where(state.mode == RESTORING, restoring, usual) + self.eps**VANISHED * whole

    def result(self, state: State) -> PrimalDual:
        """The present point, with no multiplier for a row that is slack."""
        now, point, units, n = state.now, state.point, state.units, self.n
        presses = now.z[:, n:] * units.w[None, n:] / units.objective
        is_near = jnp.any(presses > now.gaps[:, n:] / units.w[None, n:], 0)
        lower, upper = point.rows[1:]
        is_right = jnp.where(now.y > 0, now.w[n:] == lower, now.w[n:] == upper)
        holds = jnp.where(now.is_held[n:], is_right, is_near & (state.mode != LANDING))
        y = jnp.where(holds & (state.mode != RESTORING), now.y, 0)
        norm = self.grad_norm(point.x, self.gradient(point, y)[:n])
        tally = base.put(state.tally, grad_norm=norm)
        return PrimalDual(point._replace(jacobian=None), y, units.w[n:], units.w[:n], tally)


def signed(v: Array) -> Array:
    """How both gaps change when w does by `v`."""
    return jnp.stack([v, -v])


def weight(state: State) -> Array:
    """That of the objective in the Lagrangian."""
    return (state.mode != np.int32(RESTORING)).astype(state.mu.dtype)
