"""The quadratic program of a step, by the dual active-set method of Goldfarb and Idnani (1983).

    minimise g'd + d'Bd / 2 + sum(cap * distance of [A d, d] from [lower, upper])

A finite cap on a multiplier makes its row elastic, so the program has a solution even if the rows
contradict each other. B is given by any factor J with ``inverse(B) = J J'``. Reflections turn J so
that each active row has a column, its *slot*, and the other columns span the steps that keep all
active rows. No shape changes, nothing is factorised, and a zero column of J is never used.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree

# A row depends on the active ones if no more than this many roundings of it lie outside their span.
DEPENDENT = 30
# The method ends by itself. This many changes for each row stop a cycle that rounding has caused.
CHANGES = 4
NONE = -1  # in place of a row's index

times = functools.partial(jnp.matmul, precision="highest")


class QuadraticProgram(NamedTuple):
    """The vectors after `matrix` have an entry for each of its rows, then one for each variable."""

    gradient: Array
    matrix: Array
    lower: Array
    upper: Array
    cap: Array
    slack: Array  # a row may miss its limit by this much
    norm: Array  # of each row, by which violations are compared

    def rows_at(self, step: Array) -> Array:
        """``[A d, d]``."""
        return jnp.concatenate([times(self.matrix, step), step])

    def target(self, side: Array) -> Array:
        """The limit on this side of each row: 1 is the lower."""
        return jnp.where(side > 0, self.lower, self.upper)


class Solution(NamedTuple):
    """A step ``factor @ u``, at which ``g + B d`` sums the rows times their multipliers."""

    factor: Array
    u: Array
    multipliers: Array
    side: Array  # for each row, 1 if it is active at its lower limit, -1 at its upper, or 0
    slots: Array  # for each column of the factor, its active row or NONE
    inverse: Array  # of the active rows times their columns of the factor

    @property
    def step(self) -> Array:
        return times(self.factor, self.u)

    @property
    def is_elastic(self) -> Array:
        """Whether the step leaves a row violated, with its multiplier at the cap."""
        return jnp.any((self.multipliers != 0) & (self.side == 0))

    def in_slots(self, of_rows: Array) -> Array:
        """For each column, the entry of its active row, or zero."""
        return jnp.where(self.slots == NONE, 0, of_rows[self.slots])

    def closing(self, gaps: Array) -> Array:
        """The least change of `u` that moves each active row by its entry in `gaps`."""
        return times(self.in_slots(gaps), self.inverse)


class _Work(NamedTuple):
    now: Solution
    rows: Array  # their values at the step
    entering: Array  # the row that is on its way to a limit, or NONE at the end
    towards: Array  # the side of that limit
    redundant: Array  # for each row, whether the active ones imply it
    changes: Array


def solve(program: QuadraticProgram, factor: Array) -> Solution:
    """The solution, from the minimum without any row."""
    zeros, none = jnp.zeros_like(program.lower), jnp.int32(NONE)
    slots = jnp.full(len(factor), none)
    u = -times(program.gradient, factor)
    first = Solution(factor, u, zeros, zeros, slots, jnp.zeros_like(factor))
    work = _choose(program, _Work(first, zeros, none, zeros[0], zeros != 0, jnp.int32(0)))
    work = lax.while_loop(
        lambda work: (work.entering != NONE) & (work.changes < CHANGES * len(zeros)),
        lambda work: _choose(program, _change(program, work)),
        work,
    )
    # The step is what is left of a far longer one, whose rounding this takes out.
    last = work.now
    return last._replace(u=last.u + last.closing(program.target(last.side) - work.rows))


def _choose(program: QuadraticProgram, work: _Work) -> _Work:
    """Unless a row is on its way, take an equality, or else the row that is furthest off."""
    now = work.now
    rows, y = program.rows_at(now.step), now.multipliers
    side = jnp.where(y != 0, jnp.sign(y), jnp.where(rows > program.upper, -1, 1))
    # A row at its cap should be violated, and one with no multiplier should not.
    off = side * (program.target(side) - rows) * jnp.where(y != 0, -1, 1) - program.slack
    score = jnp.where((program.lower == program.upper) & (y == 0), jnp.inf, off / program.norm)
    score = jnp.where((now.side == 0) & ~work.redundant & (score > 0), score, 0)
    best = jnp.argmax(score).astype(jnp.int32)
    is_new = work.entering == NONE
    return work._replace(
        rows=rows,
        entering=jnp.where(is_new & (score[best] > 0), best, work.entering),
        towards=jnp.where(is_new, side[best], work.towards),
    )


def _change(program: QuadraticProgram, work: _Work) -> _Work:
    """Move the entering row's multiplier until it is active, or a multiplier ends its range."""
    now, row, m = work.now, work.entering, len(program.matrix)
    columns, is_row = jnp.arange(len(now.u), dtype=jnp.int32), _one_hot(row, len(work.rows))
    normal = jnp.where(
        row < m, program.matrix[jnp.minimum(row, m - 1)], is_row[m:].astype(now.u.dtype)
    )
    turned = times(normal, now.factor)
    free, shares = jnp.where(now.slots == NONE, turned, 0), times(now.inverse, turned)
    side = jnp.where(is_row, work.towards, now.side)
    gaps = program.target(side) - work.rows
    length, eps = tree.dot(free, free), float(jnp.finfo(free.dtype).eps)
    is_dependent = length <= (DEPENDENT * eps) ** 2 * tree.dot(turned, turned)
    gap = gaps[row] - tree.dot(shares, now.in_slots(gaps))
    slack = program.slack[row] + tree.dot(abs(shares), now.in_slots(program.slack))
    is_redundant = is_dependent & (abs(gap) <= slack) & (now.multipliers[row] == 0)

    # How fast each multiplier moves, and how far it can.
    sign = jnp.where(jnp.where(is_dependent, gap, gaps[row]) < 0, -1, 1).astype(gap.dtype)
    places = jnp.where(now.slots == NONE, len(side), now.slots)
    rates = sign * is_row.astype(gap.dtype).at[places].set(-shares, mode="drop")
    crosses = (program.lower == program.upper) | (rates * side > 0)
    ends = jnp.where(crosses, jnp.sign(rates) * program.cap, 0)
    room = jnp.where(rates == 0, jnp.inf, jnp.maximum((ends - now.multipliers) / rates, 0))
    blocker = jnp.argmin(room).astype(jnp.int32)
    needed = jnp.where(is_dependent, jnp.inf, abs(gaps[row]) / length)
    distance = jnp.minimum(needed, room[blocker])
    moves = ~is_redundant & (distance < jnp.inf)
    adds = moves & (needed <= room[blocker])
    drops = moves & ~adds & (blocker != row)
    distance = jnp.where(moves, distance, 0)
    is_blocker = _one_hot(blocker, len(side)) & moves & ~adds
    now = now._replace(
        u=now.u + jnp.where(is_dependent, 0, sign * distance) * free,
        multipliers=jnp.where(is_blocker, ends, now.multipliers + distance * rates),
        side=jnp.where(is_blocker, 0, jnp.where(adds, side, now.side)),
    )

    def add() -> Solution:
        slot = jnp.argmax(abs(free)).astype(jnp.int32)
        mirror, pivot = _mirror(free, columns == slot)
        column = jnp.where(columns == slot, 1, -shares) / pivot
        return _turned(now, mirror)._replace(
            slots=jnp.where(columns == slot, row, now.slots),
            inverse=lax.dynamic_update_index_in_dim(now.inverse, column, slot, 1),
        )

    def drop() -> Solution:
        is_slot = now.slots == blocker
        mirror, _ = _mirror(now.inverse[jnp.argmax(is_slot)], is_slot)
        inverse = jnp.where(is_slot[:, None] | is_slot[None], 0, _reflected(now.inverse, mirror))
        slots = jnp.where(is_slot, NONE, now.slots)
        return _turned(now, mirror)._replace(slots=slots, inverse=inverse)

    return work._replace(
        now=lax.switch(jnp.where(adds, 0, jnp.where(drops, 1, 2)), [add, drop, lambda: now]),
        entering=jnp.where(drops, row, NONE),
        redundant=~drops & (work.redundant | (is_row & ~moves)),
        changes=work.changes + 1,
    )


def _one_hot(index: Array, size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32) == index


def _mirror(vector: Array, is_axis: Array) -> tuple[Array, Array]:
    """Householder's h, for which ``I - h h'`` turns `vector` onto an axis, and where it lands."""
    norm = jnp.sqrt(tree.dot(vector, vector))
    entry = jnp.sum(jnp.where(is_axis, vector, 0)) / norm
    sign = jnp.where(entry < 0, -1, 1).astype(norm.dtype)
    return (vector / norm + jnp.where(is_axis, sign, 0)) / jnp.sqrt(1 + abs(entry)), -sign * norm


def _reflected(matrix: Array, mirror: Array) -> Array:
    return matrix - jnp.outer(times(matrix, mirror), mirror)


def _turned(now: Solution, mirror: Array) -> Solution:
    u = now.u - tree.dot(now.u, mirror) * mirror
    return now._replace(factor=_reflected(now.factor, mirror), u=u)
