"""The order in which Newton's method and descents of the residuals' norm are tried.

Newton's method is quick, and no change of units alters it. Where it wanders, a descent by
`least_squares`'s method comes nearer. Where that ends at a minimum which is no root, Newton's long
steps may still cross the ridge. With one unknown, a change of sign is sought too. Only Newton's
runs declare a root.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.limits import Limits
from jaxcg.results.status import Status
from jaxcg.solvers.contract import End, Progress, Read, Solver, Stage
from jaxcg.solvers.least_squares import marquardt
from jaxcg.solvers.least_squares.linear_model import LinearModel, Traits
from jaxcg.solvers.least_squares.marquardt import Marquardt
from jaxcg.solvers.roots import newton
from jaxcg.solvers.roots.bracket import Bracket, Line
from jaxcg.solvers.roots.newton import Memory, Newton
from jaxcg.solvers.roots.readings import Dense, Products, Reading, Sparse

# The first run and the last tolerate this many setbacks. A step across a curved valley makes two.
FIRST_PATIENCE = 3


class Attempt(NamedTuple):
    """A descent, and a Newton run from its end."""

    steps: int  # the most in the descent
    is_weighted: bool
    from_best: bool  # or else from x0
    patience: int
    is_interior: bool = False


ATTEMPTS = (
    Attempt(0, False, False, FIRST_PATIENCE),  # the first run has no descent before it
    # With weights, the units of the equations do not matter. A longer descent is only crawling.
    Attempt(500, True, False, 30),
    # Amounts that span many decades are ruined by a step onto their bound.
    Attempt(0, True, False, 60, is_interior=True),
    # Wandering takes some dozens of steps to fall into a root's basin.
    Attempt(0, True, False, 60),
    # The user's own weights give other minima.
    Attempt(500, False, False, 30),
    # A failure ends at a minimum of the user's own norm.
    Attempt(500, False, True, FIRST_PATIENCE),
)
# With one unknown, this attempt has a bracket in the place of its descent.
BRACKETED = 2


class State(NamedTuple):
    """A search between two evaluations. While it descends, the last run stays as it ended."""

    run: newton.State
    descent: marquardt.State
    bracket: Bracket | None  # with one unknown
    attempt: Array
    is_descending: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Search(Solver):
    """One solve. Of the `limits`, gtol holds `root`'s tol.

    Attributes:
        is_exact: Whether the Jacobian is JAX's own.
        traits: For the descents.
        model: From weights for the residuals to the linear model of a descent.
    """

    x0: Array
    limits: Limits
    eps: float
    is_exact: Any
    traits: Traits
    model: Callable[[Array], LinearModel]

    def begin(self) -> State:
        first = jnp.int32(0)
        run = self._newton(first, self.x0, Memory.blank(self.x0)).begin()
        descent = self._descent(first, run.memory).begin()
        bracket = self._line.begin(self.x0[0]) if len(self.x0) == 1 else None
        return State(run, descent, bracket, first, jnp.asarray(False))

    def is_running(self, state: State) -> Array:
        return self._runs(state) | state.is_descending | self._hands_over(state)

    def ask(self, state: State) -> Array:
        x = jnp.where(state.is_descending, state.descent.step.x, state.run.x)
        return x if state.bracket is None else jnp.where(self._brackets(state), state.bracket.x, x)

    def tell(self, state: State, reading: Dense) -> State:
        def descend(state: State) -> State:
            descent = self._descent(state.attempt, state.run.memory)
            return state._replace(descent=descent.tell(state.descent, _weigh(state, reading)))

        ways = [lambda s: self._step(s, reading), descend]
        if state.bracket is not None:
            ways.append(lambda s: self._narrow(s, reading))
        state = lax.switch(
            jnp.where(self._brackets(state), 2, state.is_descending.astype(jnp.int32)), ways, state
        )
        return tree.when(self._hands_over(state), self._hand_over, state)

    def stages(self, read: Read) -> Sequence[Stage]:
        def of_descent(state: State) -> Sequence[Stage]:
            descent = self._descent(state.attempt, state.run.memory)
            return descent.stages(lambda x: _weigh(state, read(x)))

        def lifted(k: int) -> Stage:
            return Stage(
                lambda s: s.is_descending & ~self._brackets(s) & of_descent(s)[k].is_due(s.descent),
                lambda s: s._replace(descent=of_descent(s)[k].advance(s.descent)),
            )

        narrow = Stage(
            lambda s: self._brackets(s) & ~self._hands_over(s),
            lambda s: self._narrow(s, read(s.bracket.x[None])),
        )
        return (
            *map(lifted, range(marquardt.STAGES)),
            *([narrow] if len(self.x0) == 1 else []),
            Stage(self._hands_over, self._hand_over),
            Stage(self._runs, lambda state: self._step(state, read(state.run.x))),
        )

    def progress(self, state: State) -> Progress:
        return self._current(state).progress(state.run)

    def finish(self, state: State) -> End:
        return self._current(state).finish(state.run)

    def _newton(self, attempt: Array, x0: Array, memory: Memory) -> Newton:
        patience, is_interior = _column("patience", attempt), _column("is_interior", attempt) != 0
        return Newton(x0, memory, patience, self.limits, self.eps, self.is_exact, is_interior)

    @property
    def _line(self) -> Line:
        return Line.of(self.x0, self.limits.bounds)

    def _brackets(self, state: State) -> Array:
        return state.is_descending & (state.attempt == BRACKETED) & (state.bracket is not None)

    def _narrow(self, state: State, reading: Reading) -> State:
        assert state.bracket is not None
        slope = reading.times(jnp.ones_like(reading.r))
        new = self._line.tell(state.bracket, reading.r[0], slope[0])
        is_spent = state.run.memory.nfev + new.nfev + 1 >= self.limits.maxfev
        return state._replace(bracket=new._replace(has_ended=new.has_ended | is_spent))

    def _current(self, state: State) -> Newton:
        return self._newton(state.attempt, self.x0, state.run.memory)

    def _descent(self, attempt: Array, memory: Memory) -> Marquardt:
        limits = self.limits
        steps = jnp.minimum(_column("steps", attempt), limits.maxiter - memory.nit)
        # A gtol spares the descent its proof of a minimum. A cost of zero ends it before the
        # residuals underflow.
        left = Limits(0.0, 0.0, steps, limits.maxfev - memory.nfev - 1, limits.bounds)
        start = jnp.where(_column("from_best", attempt) != 0, memory.x, self.x0)
        return Marquardt(self.model(_weights(attempt, memory)), self.traits, start, left)

    def _runs(self, state: State) -> Array:
        return state.run.memory.status < 0

    def _step(self, state: State, reading: Reading) -> State:
        return state._replace(run=self._current(state).tell(state.run, reading))

    def _hands_over(self, state: State) -> Array:
        """Whether a descent has ended, or a run has that another attempt may better."""
        failed = state.run.memory.status == int(Status.NO_ROOT)
        is_last = state.attempt == len(ATTEMPTS) - 1
        has_ended = state.descent.status >= 0
        if state.bracket is not None:
            has_ended = jnp.where(self._brackets(state), state.bracket.has_ended, has_ended)
        return jnp.where(state.is_descending, has_ended, failed & ~is_last)

    def _hand_over(self, state: State) -> State:
        memory, descent, later = state.run.memory, state.descent, state.attempt + 1
        x, nfev = descent.point.x, descent.nfev
        if state.bracket is not None:
            x, nfev = tree.where(
                self._brackets(state), (state.bracket.x[None], state.bracket.nfev), (x, nfev)
            )
        elif self.limits.bounds is None:
            later += _column("is_interior", later)
        counted = memory._replace(nit=memory.nit + descent.nit, nfev=memory.nfev + nfev)
        run = self._newton(state.attempt, x, counted).begin()
        to_run = state._replace(run=run, is_descending=jnp.asarray(False))
        descent = self._descent(later, memory).begin()
        to_descend = State(state.run, descent, state.bracket, later, jnp.asarray(True))
        return tree.where(state.is_descending, to_run, to_descend)


def _column(name: str, attempt: Array) -> Array:
    """A field of the attempt with this number."""
    values = [np.int32(getattr(each, name)) for each in ATTEMPTS]
    return lax.select_n(jnp.minimum(attempt, len(values) - 1), *values)


def _weights(attempt: Array, memory: Memory) -> Array:
    return jnp.where(_column("is_weighted", attempt) != 0, memory.weights, 1)


def _weigh(state: State, reading: Reading) -> tuple[Array, Array] | None:
    """The reading of a descent. One that is matrix-free takes its own."""
    if isinstance(reading, Products):
        return None
    weights = _weights(state.attempt, state.run.memory)
    if isinstance(reading, Sparse):
        return weights * reading.r, reading.entries * weights[reading.pattern.rows]
    return weights * reading.r, reading.columns * weights[None]
