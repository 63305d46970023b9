"""Newton's method with full steps. It goes on for as long as the residuals keep falling."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.box import Box
from jaxcg.inputs.limits import Limits
from jaxcg.linalg.factor import norm, reciprocal
from jaxcg.results.status import RUNNING, Status
from jaxcg.solvers.contract import End, Progress, Solver, first_of
from jaxcg.solvers.roots.bracket import Line
from jaxcg.solvers.roots.readings import Reading
from jaxcg.solvers.roots.verdict import SHRINKING, Case, Evidence, Move, finite

# A point is lower if its weighted residuals are below this share of the least so far. Near a root
# of any multiplicity a step leaves no more than 1 / e of them.
LOWER = 0.5
# In an ill-conditioned system x can still improve when the residuals are zero to the precision. So
# steps go on while they contract, and exceed eps to this power of their variable.
SETTLED = 0.75
# A nudge is this many times sqrt(eps) of each variable, so that the verdict sees enough change.
NUDGE = 16


class Memory(NamedTuple):
    """What one run hands to the next."""

    x: Array  # the root, or else the point with the least norm of the residuals
    r: Array
    weights: Array  # which make the equations alike at the start of the last run
    seen: Evidence
    status: Array  # NO_ROOT if another run may do better
    nit: Array
    nfev: Array

    @classmethod
    def blank(cls, x: Array) -> "Memory":
        """That of a solve from `x`."""
        zeros, none = jnp.zeros_like(x), jnp.int32(0)
        seen = Evidence(zeros, zeros, zeros + math.inf, zeros, zeros, zeros)
        return cls(x, zeros + math.nan, zeros, seen, jnp.int32(Status.NO_ROOT), none, none)


class Trial(NamedTuple):
    """A Newton step."""

    origin: Array
    r: Array  # at the origin
    end: Array
    change: Array  # that the Jacobian predicts
    length: Array  # the largest share of a variable's reach


class State(NamedTuple):
    """A run between two evaluations."""

    memory: Memory
    trial: Trial
    x: Array  # the end of the trial, or a guess at the limit of such steps
    record: Array  # of the weighted residuals
    merit: Array  # their size at the origin of the trial
    idle: Array  # the setbacks since the last record; -1 before the first point
    found: Array  # whether memory holds a root


@dataclasses.dataclass(frozen=True, eq=False)
class Newton(Solver):
    """One run, which gives up after `patience` steps that are no lower, with no record between.

    Of the `limits`, gtol holds `root`'s tol, and ftarget applies to the largest residual.
    """

    x0: Array
    memory: Memory
    patience: Any
    limits: Limits
    eps: float
    is_exact: Any  # whether the Jacobian is JAX's own
    is_interior: Any  # whether steps towards a bound are in the logarithm of the distance to it

    def begin(self) -> State:
        x, status, box = self.x0, self.memory.status, self.limits.bounds
        status = jnp.where(status == int(Status.NO_ROOT), RUNNING, status)
        if box is not None:
            x = jnp.where(box.is_valid(), box.clip(x), x)
            status = jnp.where(box.is_valid(), status, int(Status.INVALID_BOUNDS))
        zeros, far = jnp.zeros_like(x), jnp.asarray(jnp.inf, x.dtype)
        memory, trial = self.memory._replace(status=status), Trial(x, zeros, x, zeros, far)
        return State(memory, trial, x, far, far, jnp.int32(-1), jnp.asarray(False))

    def is_running(self, state: State) -> Array:
        return state.memory.status < 0  # type: ignore[no-any-return]

    def ask(self, state: State) -> Array:
        return state.x

    def finish(self, state: State) -> End:
        return End(*self.progress(state)[:4], *state.memory[-3:])

    def progress(self, state: State) -> Progress:
        """The value is the norm of the residuals, which stand in the place of the gradient."""
        x, r, *_, nit, nfev = state.memory
        return Progress(x, norm(r), r, jnp.max(abs(r)), nit, nfev, None, jnp.ones_like(r[0]))

    def tell(self, state: State, there: Reading) -> State:
        old, last, x, r = state.memory, state.trial, state.x, there.r
        is_start, is_guess = state.idle < 0, jnp.any(abs(x - last.end) > 0)
        case, step = self._examine(x, there, last, old.seen)
        sizes = abs(r) + finite(there.terms(abs(x) + abs(step)))
        weights = jnp.where(is_start, jnp.where(sizes > 0, 1 / sizes, 1), old.weights)
        merit = jnp.max(weights * case.excess)
        is_lower = ~is_guess & (merit < LOWER * state.record)
        is_setback = ~is_guess & ~(merit < LOWER * state.merit)

        seen = tree.where(is_start, case.begin(old.seen, old.nfev == 0), old.seen)
        seen = tree.where(is_guess, seen, case.learn(seen, is_lower, self.is_exact))
        is_sound = jnp.all(jnp.isfinite(r) & jnp.isfinite(x))
        is_sound &= is_guess | ~case.has_underflowed(seen)
        is_zero = is_small = is_sound & case.is_zero(seen, is_lower, self.limits.gtol)
        contracts = jnp.asarray(False)
        if len(x) > 1:  # else a small residual is a small step
            is_long = last.length > jnp.maximum(NUDGE / 2 * math.sqrt(self.eps), self.limits.gtol)
            is_zero, is_lost, contracts = lax.cond(
                is_small & (is_long | jnp.any(case.has_grown(seen))),
                lambda: case.is_settled(there, step, seen, old.nfev),
                lambda: (is_small, jnp.asarray(False), jnp.asarray(False)),
            )
            is_sound, is_setback = is_sound & ~is_lost, is_setback & ~contracts
        idle = jnp.where(is_lower, 0, state.idle + is_setback.astype(jnp.int32))

        is_flat = is_start & (old.nfev > 0) & jnp.all(x + step == x)
        step = jnp.where(~is_small & (is_flat | (merit == 0)), self._nudge(x, is_flat), step)
        trial, guess = self._aim(x, there, step, seen.reach)
        is_stuck = ~is_guess & (~is_sound | jnp.all(trial.end == x) | (idle >= self.patience))
        improves = (is_zero | contracts) & ~is_guess & (trial.length < SHRINKING * last.length)
        improves &= trial.length > jnp.maximum(self.eps**SETTLED, self.limits.gtol)

        nit, nfev = old.nit + (~is_start).astype(jnp.int32), old.nfev + 1
        is_broken = (nfev == 1) & ~(is_sound & jnp.all(jnp.isfinite(case.slopes)))
        if len(x) == 1:  # between bounds, a change of sign needs no start
            is_broken &= ~(Line.of(x, self.limits.bounds).is_finite & jnp.isfinite(x[0]))
        status = self._ending(r, nit, nfev, is_broken, is_stuck)
        is_best = is_zero | (status == int(Status.TARGET_REACHED)) | (nfev == 1)
        is_best |= is_sound & ~state.found & ~(norm(r) >= norm(old.r))
        has_root = (state.found | is_zero) & ~(improves & (status < 0))
        status = jnp.where(has_root, int(Status.CONVERGED), status)
        return State(
            Memory(*tree.where(is_best, (x, r), (old.x, old.r)), weights, seen, status, nit, nfev),
            tree.where(is_guess, last, trial),
            jnp.where(is_guess, last.end, jnp.where(is_zero, trial.end, guess)),
            jnp.where(is_lower, merit, state.record),
            jnp.where(is_guess, state.merit, merit),
            idle,
            is_zero | state.found,
        )

    def _examine(self, x: Array, there: Reading, last: Trial, seen: Evidence) -> tuple[Case, Array]:
        """What the verdict needs of a reading, and Newton's step."""
        d = x - last.origin
        move = Move(d, last.r, last.change, there.times(d), finite(there.terms(d)))
        terms, slopes = finite(there.terms(x)), there.terms(jnp.ones_like(x))
        case = Case(x, there.r, terms, slopes, move, self.eps)
        # After so short a step the next would be lost in rounding, and is not worth its solve,
        # unless the verdict is going to ask for it.
        is_final = jnp.all(case.excess == 0) & (last.length <= math.sqrt(self.eps))
        is_final &= ~jnp.any(case.has_grown(seen))
        return case, finite(lax.cond(is_final, jnp.zeros_like, there.step, abs(there.r) + terms))

    def _ending(
        self, r: Array, nit: Array, nfev: Array, is_broken: Array, is_stuck: Array
    ) -> Array:
        """The status, unless there is a root."""
        return first_of(
            (jnp.max(abs(r)) <= self.limits.ftarget, Status.TARGET_REACHED),
            (is_broken, Status.NON_FINITE_START),
            (nit >= self.limits.maxiter, Status.MAX_ITERATIONS),
            # Another run, with the descent before it, takes at least two evaluations.
            (nfev + is_stuck.astype(jnp.int32) >= self.limits.maxfev, Status.MAX_EVALUATIONS),
            (is_stuck, Status.NO_ROOT),
            otherwise=jnp.int32(RUNNING),
        )

    def _nudge(self, x: Array, moves_zeros: Array) -> Array:
        """A step off a point with no Newton step, or one that shows whether the Jacobian holds."""
        uneven = 1 + 1 / jnp.arange(1, len(x) + 1, dtype=x.dtype)  # which breaks any symmetry
        step = NUDGE * math.sqrt(self.eps) * uneven * jnp.where(moves_zeros & (x == 0), 1, x)
        box = self.limits.bounds
        return step if box is None else box.inward(x, step, jnp.zeros_like(x, bool))

    def _aim(self, x: Array, there: Reading, step: Array, reach: Array) -> tuple[Trial, Array]:
        """The trial, and where to read first.

        A variable whose root is 0 may only approach it, and no size would then count as small. So
        once the others have settled, it is tried at 0.
        """
        box, small = self.limits.bounds, math.sqrt(self.eps)
        if box is not None:
            step = lax.cond(self.is_interior, lambda: _bent(x, step, box), lambda: step)
        end = x + step if box is None else box.clip(x + step)
        d = end - x
        length = jnp.max(abs(d) * reciprocal(jnp.maximum(reach, abs(end))))
        is_loose = abs(d) > small * abs(end)
        guess = jnp.where(is_loose & jnp.all(~is_loose | (abs(end) <= small * reach)), 0, end)
        trial = Trial(x, there.r, end, there.times(d), length)
        return trial, guess if box is None else box.clip(guess)


def _bent(x: Array, step: Array, box: Box) -> Array:
    """The step in the logarithm of the distance to the bound ahead, which falls by at most e**4."""
    room = jnp.where(step < 0, box.lower, box.upper) - x
    bent = -room * jnp.expm1(-jnp.minimum(step / room, 4))
    return jnp.where(jnp.isfinite(bent), bent, step)
