"""The phases of the iteration, as a `Solver`."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.results.status import Status
from jaxcg.solvers.constrained import base, units
from jaxcg.solvers.constrained.base import Constrained, PrimalDual, Reading, Request, put
from jaxcg.solvers.constrained.sqp import check, plan, search
from jaxcg.solvers.constrained.sqp import state as states
from jaxcg.solvers.constrained.sqp.state import State
from jaxcg.solvers.minimiser import stopping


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
        is_first = state.watch.unmoved & (state.phase <= states.SCANNING)
        state = tree.when(is_first, functools.partial(self._note_curvature, reading), state)
        branches = (
            lambda: search.judge(self, state, reading, old, new),
            lambda: check.measure(self, state, old, new),
            lambda: check.follow(self, state, reading, old, new),
            lambda: self._start(state, reading),
            lambda: check.land(self, state, reading),
        )
        state = lax.while_loop(self._is_undecided, self._decide, lax.switch(state.phase, branches))
        x = jnp.where(state.phase == states.SEARCHING, search.trial(self, state), state.x)
        is_spent = state.tally.nfev >= self.limits.maxfev
        return base.end(put(state, x=x), (is_spent, Status.MAX_EVALUATIONS))

    def _note_curvature(self, reading: Reading, state: State) -> State:
        ceiling = jnp.minimum(state.units.ceiling, units.curved(state.point, reading, self.eps))
        return put(state, units=put(state.units, ceiling=ceiling))

    def _start(self, state: State, reading: Reading) -> State:
        inside, moves = units.inside(self, reading, units.lengths(reading), state.tally.nfev)
        point = tree.where(reading.is_finite | (state.tally.nfev == 1), reading, state.point)
        state = put(state, point=point, floor=stopping.floor(abs(reading.fun)))
        started = base.end(put(state, phase=states.RESTARTING), *self.faults(reading))
        return tree.where(moves, put(state, x=inside), started)

    def _is_undecided(self, state: State) -> Array:
        """Whether it has yet to choose where to read."""
        return self.is_running(state) & (state.phase >= states.CHOOSING)

    def _decide(self, state: State) -> State:
        branches = [functools.partial(f, self) for f in (check.advance, plan.plan, plan.restart)]
        return lax.switch(state.phase - states.CHOOSING, branches, state)  # type: ignore[no-any-return]

    def found(self, state: State) -> PrimalDual:
        last, best = states.found(state), state.best
        is_met = last.point.rows.hold(states.terms(state, self.eps), self.eps)
        return base.better(last, best, is_met)
