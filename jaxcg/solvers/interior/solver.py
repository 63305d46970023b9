"""The iteration as a `Solver`."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.results.status import RUNNING, Status
from jaxcg.solvers.constrained import base
from jaxcg.solvers.constrained.base import PrimalDual, put
from jaxcg.solvers.interior import plan, search
from jaxcg.solvers.interior import state as states
from jaxcg.solvers.interior.state import (
    Filter,
    Iterate,
    Restoration,
    Search,
    Setup,
    State,
    Step,
    Units,
)
from jaxcg.solvers.interior.structure import Request, SecondOrder

# After these the last iterate is the result, whatever was seen before.
_FINAL = (Status.TARGET_REACHED, Status.UNBOUNDED, Status.NON_FINITE_START, Status.INVALID_BOUNDS)


class InteriorPoint(Setup):
    """One solve."""

    def begin(self) -> State:
        x, y = self.x0, jnp.zeros_like(self.blank.rows.values)
        zero, none, w = jnp.zeros((), x.dtype), jnp.int32(0), jnp.concatenate([x, y])
        gaps, pairs = jnp.ones((2, len(w)), x.dtype), jnp.zeros(search.ENTRIES, x.dtype)
        now, tally = Iterate(w, gaps, gaps, y, jnp.zeros(len(w), bool)), base.new_tally(zero)
        return State(
            mode=jnp.int32(states.STARTING),
            solve=jnp.int32(states.NONE),
            point=self.blank._replace(x=x),
            hessian=jnp.zeros(len(self.structure.triangle), x.dtype),
            now=now,
            trial=now,
            search=Search(Step(w, gaps, y), zero, zero, jnp.asarray(True), none, y),
            filter=Filter(gaps[0], pairs, pairs, none, zero),
            units=Units(gaps[0], zero, zero, x, x, x),
            restoration=Restoration(zero, zero, y + 1),
            **dict.fromkeys(("mu", "shift", "floor"), zero),
            **dict.fromkeys(("idle", "short", "rounds"), none),
            is_blind=jnp.asarray(False),
            best=base.no_best(self.blank),
            tally=tally,
        )

    def ask(self, state: State) -> Request:
        return Request(state.trial.w[: self.n], state.trial.y, states.weight(state))

    def step(self, state: State) -> Array:
        return state.search.length

    def tell(self, state: State, reading: SecondOrder) -> State:
        state, (point, hessian) = base.count(state, nfev=1), reading
        point = point._replace(x=state.trial.w[: self.n])

        def judge() -> State:
            judged, is_accepted = search.judge(self, state, point)
            is_lost = (state.mode == states.LANDING) & ~is_accepted
            judged = base.end(judged, (is_lost, Status.CONVERGED))
            taken = put(judged, point=point, hessian=hessian, now=judged.trial)
            return lax.cond(is_accepted, lambda: plan.arrive(self, taken), lambda: judged)  # type: ignore[no-any-return]

        is_first = (state.mode == states.STARTING) & (state.mu == 0)
        state = lax.cond(is_first, lambda: plan.start(self, state, point, hessian), judge)
        state = lax.while_loop(self._is_undecided, functools.partial(plan.advance, self), state)
        state = plan.rescue(self, state)
        spent = jnp.where(state.mode == states.LANDING, Status.CONVERGED, Status.MAX_EVALUATIONS)
        return base.end(state, (state.tally.nfev >= self.limits.maxfev, spent))

    def _is_undecided(self, state: State) -> Array:
        return self.is_running(state) & (state.solve != states.NONE)

    def found(self, state: State) -> PrimalDual:
        last, best, status = self.result(state), state.best, state.tally.status
        is_final = jnp.any(status == np.array([RUNNING, *_FINAL], np.int32))
        is_better = (best.point.fun < last.point.fun) | ~self.is_feasible(state)
        is_better = (is_better & (best.point.fun < jnp.inf)) | (state.mode == states.LANDING)
        found = tree.where(is_better & ~is_final, best, last)
        norm, gtol = found.tally.grad_norm, self.limits.gtol
        is_false = (status == np.int32(Status.INFEASIBLE)) & is_better
        is_false |= (status == np.int32(Status.CONVERGED)) & (gtol >= 0) & (norm > gtol)
        status = jnp.where(is_false, np.int32(Status.STALLED), status)
        return found._replace(tally=put(state.tally, status=status, grad_norm=norm))
