"""The iteration of `minimize`, as a `Solver`. Its reading is a `Point`."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.space import Space
from jaxcg.results import history
from jaxcg.results import minimum as result
from jaxcg.results.history import History
from jaxcg.results.minimum import Result
from jaxcg.solvers.contract import Progress, Read, Solver, Stage
from jaxcg.solvers.minimiser import review, step
from jaxcg.solvers.minimiser import state as states
from jaxcg.solvers.minimiser.state import SEARCHING, Plan, Point, State
from jaxcg.tree import Vector


class Carry(NamedTuple):
    """The state of the iteration, and its history if one is wanted."""

    state: State
    rows: History | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Minimiser(Solver):
    """One solve. It lives only while it is being traced."""

    plan: Plan
    limits: Limits
    space: Space
    x0: Vector
    aux: Any = None  # any value shaped like the objective's
    history: int = 0

    def begin(self) -> Carry:
        first = states.init(self.plan, self.x0, self.aux)
        return Carry(first, history.init(first, self.history) if self.history else None)

    def is_running(self, carry: Carry) -> Array:
        return states.is_running(carry.state)

    def ask(self, carry: Carry) -> Vector:
        state = carry.state
        probe = review.propose(self.plan, self.limits, state)
        return tree.where(state.phase == SEARCHING, state.x, probe)

    def tell(self, carry: Carry, trial: Point) -> Carry:
        plan, limits = self.plan, self.limits
        branches = [partial(take, plan, limits) for take in (step.advance, review.take)]
        state = lax.cond(carry.state.phase == SEARCHING, *branches, carry.state, trial)
        return _moved(carry, review.conclude(plan, limits, review.prepare(plan, limits, state)))

    def stages(self, read: Read) -> Sequence[Stage]:
        def stage(searching: bool, change: Callable[[State], State]) -> Stage:
            return Stage(
                lambda c: self.is_running(c) & ((c.state.phase == SEARCHING) == searching),
                lambda c: _moved(c, change(c.state)),
            )

        return (
            stage(False, lambda state: review.advance(self.plan, self.limits, state, read)),
            stage(True, lambda state: step.advance(self.plan, self.limits, state, read(state.x))),
        )

    def progress(self, carry: Carry) -> Progress:
        return Progress(carry.state.tally.nit, carry.state.point.fun, carry.state.tally.grad_norm)

    def finish(self, carry: Carry) -> Result:
        last, rows = carry
        outcome = result.from_state(self.plan, self.limits, self.space, last)
        outcome.history = rows and history.finish(rows, last, outcome.grad_norm, self.space)
        return outcome


def _moved(carry: Carry, after: State) -> Carry:
    return Carry(after, carry.rows and history.record(carry.rows, carry.state, after))
