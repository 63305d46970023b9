"""A pool of lanes that works through a queue of starts, as one compiled loop."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.core import history, step
from jaxcg.core.history import History
from jaxcg.core.problem import Problem
from jaxcg.core.result import Result
from jaxcg.core.state import State, is_running
from jaxcg.sweep.inputs import Queue
from jaxcg.sweep.lanes import over_lanes
from jaxcg.tree import Vector

# A refill costs about as much as a trip, so it waits until one lane in this many has finished.
REFILL_SHARE = 8


class Lane(NamedTuple):
    """One solve. In the pool, every array has a last axis of lanes."""

    number: Array  # of its start; past the last one if the lane is empty
    own: list[Array]  # its share of the per-start data
    state: State
    x: Vector  # where to evaluate next
    rows: History | None


def run(problem: Problem, queue: Queue, first: Any, count: Any, size: int, lanes: int) -> Result:
    """Solve `count` of the starts, from number `first`. `problem` is that of any one start.

    The result has `size` rows, of which those from `count` on mean nothing.
    """

    def load(number: Array, x0: Any, own: list[Array]) -> Lane:
        x = problem.space.pack(x0)
        state, rows = problem._replace(x0=x).begin()
        return Lane(number, own, state, x, rows)

    def fetch(numbers: Array) -> Lane:
        return over_lanes(load, numbers, *queue.take(first + jnp.minimum(numbers, count - 1)))

    def busy(pool: Lane) -> Array:
        return is_running(pool.state) & (pool.number < count)

    def trip(lane: Lane) -> Lane:
        return _trip(problem.with_args(queue.args_for(lane.own)), lane)

    finish = functools.partial(over_lanes, lambda lane: problem.finish(lane.state, lane.rows))

    def turn(carry: tuple[Lane, Array, Result]) -> tuple[Lane, Array, Result]:
        pool, queued, results = carry
        enough = jnp.where(queued < count, lanes - max(lanes // REFILL_SHARE, 1), 0)
        pool = lax.while_loop(
            lambda pool: jnp.sum(busy(pool), dtype=jnp.int32) > enough,
            functools.partial(over_lanes, trip),
            pool,
        )
        free = ~busy(pool)
        rank = jnp.cumsum(free, dtype=jnp.int32)
        results = _deliver(results, finish(pool), jnp.minimum(pool.number, size), free, rank)
        pool = over_lanes(tree.where, free, fetch(queued + rank - 1), pool)
        return pool, queued + rank[-1], results

    pool = fetch(jnp.arange(lanes, dtype=jnp.int32))
    # One more row takes what empty lanes deliver.
    results = jax.tree.map(
        lambda a: jnp.zeros((size + 1, *a.shape[:-1]), a.dtype), jax.eval_shape(finish, pool)
    )
    start = (pool, jnp.int32(lanes), results)
    results = lax.while_loop(lambda carry: jnp.any(busy(carry[0])), turn, start)[2]
    return jax.tree.map(lambda a: a[:size], results)


def _trip(problem: Problem, lane: Lane) -> Lane:
    """One evaluation. A solve that has ended keeps its result."""
    plan, limits, state = problem.plan, problem.limits, lane.state
    point = problem.evaluate(lane.x)
    judged, reading = step.judge(plan, limits, state, point)
    after = step.advance(plan, limits, judged, point, reading)
    point, tally = tree.where(
        is_running(state), (after.point, after.tally), (state.point, state.tally)
    )
    after = after._replace(point=point, control=after.control._replace(tally=tally))
    rows = lane.rows and history.record(lane.rows, judged, after)
    return lane._replace(state=after, x=step.propose(after), rows=rows)


def _deliver(results: Result, ended: Result, rows: Array, free: Array, rank: Array) -> Result:
    """Write the results of the free lanes to their rows. `rank` counts the free lanes so far."""

    def all_at_once(results: Result) -> Result:
        target = jnp.where(free, rows, len(results.fun))
        return jax.tree.map(
            lambda a, b: a.at[target].set(jnp.moveaxis(b, -1, 0), mode="drop"), results, ended
        )

    def write(k: Array, results: Result) -> Result:
        lane = jnp.sum(rank <= k, dtype=jnp.int32)

        def copy(a: Array, b: Array) -> Array:
            return lax.dynamic_update_index_in_dim(a, b[..., lane], rows[lane], 0)

        return jax.tree.map(copy, results, ended)

    def one_by_one(results: Result) -> Result:
        return lax.fori_loop(jnp.int32(0), rank[-1], write, results)

    # On a CPU a scatter visits every lane in turn, free or not.
    return lax.platform_dependent(results, cpu=one_by_one, default=all_at_once)
