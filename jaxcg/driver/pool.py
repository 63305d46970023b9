"""A pool of lanes that works through a batch of solves, as one compiled loop.

Each turn, lanes whose solves have ended deliver their results and take the next members. Then each
stage runs in a loop of its own, on all lanes at once, and counts in those for which it is due.
"""

import enum
import functools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxcg import tree
from jaxcg.backend import cost
from jaxcg.backend.lanes import Stores, over_lanes
from jaxcg.backend.launches import BLIND_PASSES
from jaxcg.backend.native import runtime
from jaxcg.driver.program import Carry, Part, TracedSolver

# Delivering and refilling take about as long as this many passes of a stage.
REFILL_PASSES = 1


class Width(enum.Enum):
    """In place of a number of lanes."""

    # The default number, and a pool even where XLA might share the members among devices.
    POOL = enum.auto()


Lanes = int | Width | None


class Batch(NamedTuple):
    """The members of a batch, which form a grid. An operand leads with the axes that it has."""

    shape: tuple[int, ...]
    mapped: tuple[tuple[bool, ...], ...]  # for each operand, whether it has each axis
    lanes: Lanes  # as the caller asked

    @property
    def wanted(self) -> int | None:
        """The number of lanes, if the caller gave one."""
        return None if isinstance(self.lanes, Width) else self.lanes

    def take(self, operands: Sequence[Array], number: Array) -> dict[int, Array]:
        """What the member with this number has to itself, by position among the operands."""
        place = []
        for size in reversed(self.shape[1:]):
            place.append(lax.rem(number, jnp.int32(size)))
            number = lax.div(number, jnp.int32(size))
        place = [number, *reversed(place)]
        return {
            k: operands[k]
            .at[tuple(index for index, has in zip(place, axes, strict=True) if has)]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
            for k, axes in enumerate(self.mapped)
            if any(axes)
        }


class Lane(NamedTuple):
    """One solve. In the pool, every array has a last axis of lanes."""

    number: Array  # of its member; past the last one if the lane is empty
    own: dict[int, Array]
    carry: Carry


class _Yield(NamedTuple):
    """What a turn has got done so far, and what that took."""

    evaluations: Array
    passes: Array


def run(
    program: TracedSolver, batch: Batch, operands: Sequence[Array], lanes: int, on_cpu: bool
) -> list[Array]:
    """The results of all members, with the batch's axes first."""
    count = math.prod(batch.shape)
    if lanes == 1:

        def alone(number: Array) -> list[Array]:
            return program.run(_with(operands, batch.take(operands, number)), on_cpu)

        rows = lax.map(alone, jnp.arange(count, dtype=jnp.int32))
    else:
        rows = _Pool(program, batch, operands, lanes, on_cpu).run()
    return [a.reshape(*batch.shape, *a.shape[1:]) for a in rows]


def _with(operands: Sequence[Array], own: dict[int, Array]) -> list[Array]:
    return [own.get(k, shared) for k, shared in enumerate(operands)]


def _group(outputs: Sequence[core.Var | core.Literal]) -> list[list[int]]:
    """Which of a result's arrays are delivered together: the scalars of each dtype."""
    groups: dict[Hashable, list[int]] = {}
    for k, output in enumerate(outputs):
        groups.setdefault((cost.dtype(output), k if cost.shape(output) else None), []).append(k)
    return list(groups.values())


def _count(flags: Array) -> Array:
    return jnp.sum(flags, dtype=jnp.int32)


class _Pool(NamedTuple):
    program: TracedSolver
    batch: Batch
    operands: Sequence[Array]
    lanes: int
    on_cpu: bool

    @property
    def size(self) -> int:
        return math.prod(self.batch.shape)

    def run(self) -> list[Array]:
        numbers = jnp.arange(self.lanes, dtype=jnp.int32)
        pool = over_lanes(self._load, numbers)
        groups = _group(self.program.finish.jaxpr.outvars)

        def finish(lane: Lane) -> list[Array]:
            leaves = self.program.finish(_with(self.operands, lane.own), lane.carry)
            return [jnp.stack([leaves[k] for k in group]) for group in groups]

        ended = jax.eval_shape(functools.partial(over_lanes, finish), pool)
        results = [jnp.zeros((self.size, *a.shape[:-1]), a.dtype) for a in ended]

        def turn(state: tuple[Lane, Array, list[Array]]) -> tuple[Lane, Array, list[Array]]:
            pool, queued, results = state
            pool = self._work(pool)
            free = ~over_lanes(self._is_busy, pool)
            rows = jnp.where(free, pool.number, self.size)
            results = [
                a.at[rows].set(jnp.moveaxis(b, -1, 0), mode="drop", wrap_negative_indices=False)
                for a, b in zip(results, over_lanes(finish, pool), strict=True)
            ]
            rank = jnp.cumsum(free, dtype=jnp.int32)

            def refill(free: Array, number: Array, lane: Lane) -> Lane:
                return tree.where(free, self._load(number), lane)

            pool = over_lanes(refill, free, queued + rank - 1, pool)
            return pool, jnp.minimum(queued + rank[-1], self.size), results

        def has_work(state: tuple[Lane, Array, list[Array]]) -> Array:
            some = jnp.any(state[0].number < self.size)
            return runtime.poll(some) if self.program.lap else some

        results = lax.while_loop(has_work, turn, (pool, jnp.int32(self.lanes), results))[2]
        columns = {
            k: lax.index_in_dim(rows, place, 1, keepdims=False)
            for group, rows in zip(groups, results, strict=True)
            for place, k in enumerate(group)
        }
        return [columns[k] for k in sorted(columns)]

    def _work(self, pool: Lane) -> Lane:
        """Run each stage for as long as that beats the turn's average, which counts the refill."""
        done = _Yield(jnp.int32(0), jnp.int32(REFILL_PASSES))
        for k, (is_due, advance) in enumerate(self.program.stages):
            is_blind = k == len(self.program.stages) - 1 and not self.on_cpu
            passes = BLIND_PASSES if is_blind else 1
            pool, done = self._stage(is_due, advance, passes, pool, done)
        return pool

    def _stage(
        self, is_due: Part, advance: Part, passes: int, pool: Lane, done: _Yield
    ) -> tuple[Lane, _Yield]:
        def one(lane: Lane) -> Carry:
            after = advance(_with(self.operands, lane.own), lane.carry)
            return tree.where(self._is_due(is_due, lane), after, lane.carry)

        def due(carry: Carry) -> Array:
            lanes = pool._replace(carry=carry)
            return _count(over_lanes(functools.partial(self._is_due, is_due), lanes))

        def step(carry: Carry) -> Carry:
            stores = Stores.REUSED if self.on_cpu else Stores.FACTORS
            return list(over_lanes(one, pool._replace(carry=carry), stores=stores))

        def body(state: tuple[Carry, Array, _Yield]) -> tuple[Carry, Array, _Yield]:
            carry, count, (evaluations, total) = state
            carry = _repeat(step, passes, carry)
            return carry, due(carry), _Yield(evaluations + passes * count, total + passes)

        def pays(state: tuple[Carry, Array, _Yield]) -> Array:
            _, count, (evaluations, total) = state
            above = count.astype(jnp.float32) * total.astype(jnp.float32)
            above = above >= evaluations.astype(jnp.float32)
            if self.program.lap:
                above &= total < self.program.lap
            return (count > 0) & (above | (total == done.passes))

        carry, _, after = lax.while_loop(pays, body, (pool.carry, due(pool.carry), done))
        return pool._replace(carry=carry), after

    def _load(self, number: Array) -> Lane:
        own = self.batch.take(self.operands, jnp.minimum(number, self.size - 1))
        carry = self.program.begin(_with(self.operands, own), [])
        parts = [self.program.finish, *(part for pair in self.program.stages for part in pair)]
        return Lane(number, {k: own[k] for part in parts for k in part.reads if k in own}, carry)

    def _is_due(self, is_due: Part, lane: Lane) -> Array:
        return is_due(_with(self.operands, lane.own), lane.carry)[0] & (lane.number < self.size)

    def _is_busy(self, lane: Lane) -> Array:
        flags = (self._is_due(is_due, lane) for is_due, _ in self.program.stages)
        return functools.reduce(operator.or_, flags)


def _repeat(step: Callable[[Carry], Carry], times: int, carry: Carry) -> Carry:
    if times == 1:
        return step(carry)
    return lax.scan(lambda carry, _: (step(carry), None), carry, length=times)[0]
