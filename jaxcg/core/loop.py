"""The compiled loops that run the iteration."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.core import step
from jaxcg.core.objective import Point
from jaxcg.core.state import Control, Plan, State, is_running
from jaxcg.core.stopping import Limits
from jaxcg.linesearch import bracket
from jaxcg.tree import Vector

Evaluate = Callable[[Vector], Point]
# Called as observe(notes, before, after) around each `advance`; returns the new notes.
Observer = Callable[[Any, State, State], Any]


def search(
    plan: Plan, limits: Limits, evaluate: Evaluate, state: State
) -> tuple[State, Point, step.Reading]:
    """Run a line search to its end. Returns what `step.advance` takes."""
    Carry = tuple[Control, Point, step.Reading]

    def trial(carry: Carry) -> Carry:
        current = state._replace(control=carry[0])
        point = evaluate(step.propose(current))
        current, reading = step.judge(plan, limits, current, point)
        return current.control, point, reading

    blank = step.Reading._make(jnp.zeros_like(state.point.fun) for _ in step.Reading._fields)
    first = (state.control, tree.zeros_like(state.point), blank)
    control, point, reading = lax.while_loop(lambda c: ~bracket.is_over(c[0].search), trial, first)
    return state._replace(control=control), point, reading


def run(
    plan: Plan,
    limits: Limits,
    evaluate: Evaluate,
    state: State,
    *,
    nested: bool,
    proceed: Callable[[State], Array] = is_running,
    observe: Observer = lambda notes, before, after: notes,
    notes: Any = None,
) -> tuple[State, Any]:
    """Iterate while `proceed` holds.

    The flat loop makes one evaluation a trip, so under `vmap` no member waits for another's line
    search. The `nested` one has the search as an inner loop, and so touches fewer vectors when
    trials are often rejected. Both give the same iterates.
    """
    Carry = tuple[State, Vector, Any]

    def trip(carry: Carry) -> Carry:
        state, x, notes = carry
        if nested:
            before, point, reading = search(plan, limits, evaluate, state)
        else:
            point = evaluate(x)
            before, reading = step.judge(plan, limits, state, point)
        after = step.advance(plan, limits, before, point, reading)
        # Carrying x makes XLA store it, not compute it again in each kernel of the objective.
        return after, None if nested else step.propose(after), observe(notes, before, after)

    first = (state, None if nested else step.propose(state), notes)
    state, _, notes = lax.while_loop(lambda carry: proceed(carry[0]), trip, first)
    return state, notes
