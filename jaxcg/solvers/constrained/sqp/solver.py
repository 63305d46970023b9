"""The phases of the iteration, as a `Solver`."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.results.status import Status
from jaxcg.solvers.constrained import base
from jaxcg.solvers.constrained.base import Constrained, PrimalDual, Reading, Request, put
from jaxcg.solvers.constrained.sqp import check, plan, search
from jaxcg.solvers.constrained.sqp import state as states
from jaxcg.solvers.constrained.sqp.state import State
from jaxcg.solvers.minimiser import stopping

# After these the best feasible iterate is the result, if the last is not feasible or is higher.
_LOST = (Status.STALLED, Status.LINE_SEARCH_FAILED, Status.INFEASIBLE)


class SQP(Constrained):
    """One solve. Its readings have the whole Jacobian."""

    def begin(self) -> State:
        return states.init(self)

    def ask(self, state: State) -> Request:
        return Request(state.x)

    def step(self, state: State) -> Array:
        return state.search.step

    def tell(self, state: State, reading: Reading) -> State:
        state, reading = base.count(state, nfev=1), reading._replace(x=state.x)
        old, new = states.seen(state, state.point), states.seen(state, reading)
        branches = (
            lambda: search.judge(self, state, reading, old, new),
            lambda: check.measure(self, state, old, new),
            lambda: self._start(state, reading),
            lambda: check.land(state, reading),
        )
        state = lax.while_loop(self._is_undecided, self._decide, lax.switch(state.phase, branches))
        x = jnp.where(state.phase == states.SEARCHING, search.trial(self, state), state.x)
        is_spent = state.tally.nfev >= self.limits.maxfev
        return base.end(put(state, x=x), (is_spent, Status.MAX_EVALUATIONS))

    def _start(self, state: State, reading: Reading) -> State:
        floor = stopping.floor(abs(reading.fun))
        state = put(state, phase=states.RESTARTING, point=reading, floor=floor)
        return base.end(state, *self.faults(reading))

    def _is_undecided(self, state: State) -> Array:
        """Whether it has yet to choose where to read."""
        return self.is_running(state) & (state.phase >= states.CHOOSING)

    def _decide(self, state: State) -> State:
        branches = [functools.partial(f, self) for f in (check.advance, plan.plan, plan.restart)]
        return lax.switch(state.phase - states.CHOOSING, branches, state)  # type: ignore[no-any-return]

    def found(self, state: State) -> PrimalDual:
        last, best, status = states.found(state), state.best, state.tally.status
        is_off = status == np.int32(Status.INFEASIBLE)
        returns = jnp.any(status == np.array(_LOST, np.int32)) & (best.point.fun < jnp.inf)
        returns &= is_off | (best.point.fun < last.point.fun)
        status = jnp.where(is_off, np.int32(Status.STALLED), status)
        tally = put(state.tally, status=status, grad_norm=best.tally.grad_norm)
        return tree.where(returns, best._replace(tally=tally), last)
