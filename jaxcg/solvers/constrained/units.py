"""The units of the variables, from the functions' own terms.

Each function that depends on a variable gives a *length* for it: the move that would change the
function by as much as its largest term. Lengths scale as the variable does, and not with the
function. Their geometric mean is the variable's *unit* (as in Curtis and Reid, 1972), which sets
steps. The shortest is its *size*, which sets tolerances: no function feels a rounding of that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.inputs.box import Box
from jaxcg.solvers.constrained.base import INSIDE, Constrained, Reading

# A unit is at most this many times a length that has been measured.
TOO_LONG = 10


class Units(NamedTuple):
    """Each has an entry for every variable. A fixed one has a unit and a size of zero."""

    unit: Array
    size: Array
    ceiling: Array  # for the unit, where a trial has shown that the functions curve sooner

    @property
    def are_too_long(self) -> Array:
        return jnp.any(TOO_LONG * self.ceiling < self.unit)


def terms(point: Reading, of_rows: Array) -> Array:
    """The largest term of the objective and of each row, or infinity if there is none.

    `of_rows` are those that x makes. A row's distance from its limit is another.
    """
    values, lower, upper = point.rows
    gaps = jnp.minimum(abs(values - lower), abs(values - upper))
    of_objective = jnp.fmax(abs(point.fun), jnp.max(abs(_finite(point.jac) * point.x)))
    largest = jnp.concatenate([of_objective[None], jnp.maximum(gaps, of_rows)])
    return jnp.where(largest > 0, largest, jnp.inf)


def _finite(slopes: Array) -> Array:
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


def _table(point: Reading) -> tuple[Array, Array]:
    """The derivatives of the objective and of each row, and a column of their terms."""
    slopes = _finite(jnp.concatenate([point.jac[None], point.jacobian]))
    return slopes, terms(point, jnp.max(abs(slopes[1:] * point.x[None]), axis=1))[:, None]


def lengths(point: Reading) -> Array:
    """Those that the objective and each row give, from a reading with the whole Jacobian."""
    slopes, largest = _table(point)
    return largest / abs(slopes)


def sizes(x: Array, lengths: Array, unit: Array, eps: float) -> Array:
    """The sizes. As a variable vanishes its lengths may too, so its unit sets a floor."""
    shortest = jnp.clip(jnp.min(lengths, axis=0), eps**0.5 * unit, unit)
    return jnp.where(unit > 0, abs(x) + shortest, 0)


def measure(point: Reading, lengths: Array, box: Box, old: Array, eps: float) -> Array:
    """The units. A variable with no length keeps its `old` one, or is taken to be like the others.

    That is, alike in its effect on the objective if it has any, and else alike in its unit.
    """
    x, slope = abs(point.x), abs(_finite(point.jac))
    unit, is_known = _geometric_mean(jnp.concatenate([lengths, x[None]]))
    unit = jnp.clip(unit, x, TOO_LONG * jnp.min(lengths, axis=0))
    known = jnp.where(is_known & (box.lower < box.upper), unit, 0)
    usual, (effect, has_effect) = _geometric_mean(known)[0], _geometric_mean(slope * known)
    effect = jnp.where(has_effect, effect, usual * _geometric_mean(slope)[0])
    guess = jnp.where(old > 0, old, jnp.where(slope > 0, effect / slope, usual))
    unit = jnp.where(is_known, jnp.maximum(unit, eps**0.5 * old), guess)
    return jnp.minimum(unit, box.upper - box.lower)


def evened(lengths: Array) -> Array:
    """Lengths from random probes, with their mean for those that may differ from it by chance."""
    mean, _ = _geometric_mean(lengths)
    return jnp.where((lengths < TOO_LONG * mean) & (mean < TOO_LONG * lengths), mean, lengths)


def _geometric_mean(lengths: Array) -> tuple[Array, Array]:
    """Of those along the first axis that are positive and finite, or 1; and whether any is."""
    counts = (lengths > 0) & (lengths < jnp.inf)
    count = jnp.sum(counts.astype(lengths.dtype), axis=0)
    logs = jnp.sum(jnp.log(jnp.where(counts, lengths, 1)), axis=0)
    return jnp.exp(logs / jnp.maximum(count, 1)), count > 0


def curved(old: Reading, new: Reading, eps: float) -> Array:
    """The length in which each variable changes a derivative, as a step from `old` to `new` shows.

    A derivative that is nearly zero gives a length far beyond that. The change of the others'
    derivatives is then mostly this variable's doing, so theirs is discounted.
    """
    (before, largest), (after, _), s = _table(old), _table(new), abs(new.x - old.x)
    effect = jnp.max(abs(after - before) / largest, axis=0) * s
    length = s * jnp.maximum(jnp.sqrt(jnp.max(effect)) / effect, eps**0.5)
    return jnp.maximum(jnp.where(new.is_finite & (effect > 0), length, jnp.inf), abs(old.x))


def inside(solver: Constrained, start: Reading, lengths: Array, nfev: Array) -> tuple[Array, Array]:
    """A start off the bounds and off zero, and whether to try it.

    That is where a domain mostly ends, and where a norm has no derivative.
    """
    x, box = start.x, solver.box
    push = INSIDE * measure(start, lengths, box, jnp.zeros_like(x), solver.eps)
    moved = x + jnp.where(x >= box.upper, -push, jnp.where((x <= box.lower) | (x == 0), push, 0))
    return box.clip(moved), ~start.is_finite & (nfev == 1) & jnp.any(moved != x) & box.is_valid()
