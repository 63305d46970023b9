"""The state of the iteration, and what follows from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.inputs.box import Box
from jaxcg.solvers.constrained import base
from jaxcg.solvers.constrained.base import ROUNDINGS, Constrained, PrimalDual, Reading, Rows
from jaxcg.solvers.constrained.sqp.quadratic import NONE, Solution, times
from jaxcg.solvers.constrained.units import Units
from jaxcg.solvers.minimiser.state import Tally
from jaxcg.solvers.verdict.scan import Scan

# What a running solve does next. Up to JUMPING, that takes a reading.
SEARCHING = 0  # judge a trial of the line search
PROBING = 1  # measure the curvature along one direction
SCANNING = 2  # look for a lower value where that is not positive
STARTING = 3  # take the start
JUMPING = 4  # take the best point again
CHOOSING = 5  # choose the next probe
PLANNING = 6  # solve the quadratic program, and decide
RESTARTING = 7  # forget all curvature, and then plan

# Progress has ended after this many steps without any.
PATIENCE = 3


class Merit(NamedTuple):
    """The penalty function: the objective plus a weighted sum of the violations."""

    weights: Array
    units: Array  # of the rows
    penalty: Array  # the most that one unit of violation may cost
    strain: Array  # how often in a row that has been raised


class Search(NamedTuple):
    """The trial is at ``factor @ (step * u + step**2 * correction)`` from the iterate."""

    step: Array
    slope: Array  # of the penalty function
    correction: Array
    trials: Array


class Watch(NamedTuple):
    """Whether there is progress."""

    idle: Array  # steps without a fall in the penalty function, or in `record`
    record: Array  # the least decrease that a step has promised
    fresh: Array  # nothing has been gained since the last restart
    unmoved: Array  # nor has any step been taken


class Check(NamedTuple):
    """What the probes have shown."""

    free: Array  # how many directions they covered, or NONE if that is out of date
    allowance: Array  # the decrease after which it will be
    stiffness: Array  # the sum of their curvatures, in the sizes of the variables
    column: Array  # of the factor, that is being probed
    length: Array  # of that probe, as a multiple of the usual one
    sharpest: Array  # the least curvature below zero
    doubtful: Array  # that probe, or else the sum of the level ones, in the factor's coordinates
    scan: Scan  # along it
    saddle: Array  # the value at the last saddle that was left


class State(NamedTuple):
    """A solve between two readings."""

    phase: Array
    x: Array  # where to read next
    point: Reading
    model: Solution
    units: Units
    fence: Box  # the bounds, drawn in where a trial from this iterate has left the domain
    rough: Array  # the noise that trials have shown in each row, beyond the rounding of its terms
    merit: Merit
    search: Search
    watch: Watch
    check: Check
    best: PrimalDual  # the lowest feasible iterate, with an infinite value if there is none
    restoring: Array
    goal: Array  # the sum of squares at which restoring has done its work
    scale: Array  # how far the objective moves when x does by its size, at the last restart
    floor: Array  # a value below this shows that there is no minimum
    tally: Tally


def init(solver: Constrained) -> State:
    """The state before the first reading."""
    x, (m, n) = solver.x0, solver.blank.jacobian.shape
    zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.asarray(False)
    square, each, vector = (jnp.zeros(shape, x.dtype) for shape in ((n, n), m + n, n))
    point, tally = solver.blank._replace(x=x), base.new_tally(zero)
    scan = Scan(vector, vector, none, zero)
    return State(
        phase=jnp.int32(STARTING),
        x=x,
        point=point,
        model=Solution(square, vector, each, each, jnp.full(n, NONE, jnp.int32), square),
        units=Units(vector, vector, vector + jnp.inf),
        fence=solver.box,
        rough=each[:m],
        merit=Merit(each[:m], each[:m] + 1, zero, none),
        search=Search(zero, zero, vector, none),
        watch=Watch(none, zero, no, no),
        check=Check(none, zero, zero, none, zero, zero, vector, scan, zero + jnp.inf),
        best=base.no_best(point),
        restoring=no,
        goal=zero,
        scale=zero,
        floor=zero,
        tally=tally,
    )


def found(state: State) -> PrimalDual:
    """The iterate as a result."""
    multipliers = state.model.multipliers[: len(state.point.jacobian)]
    return PrimalDual(
        state.point._replace(jacobian=None),
        multipliers,
        state.merit.units,
        state.units.size,
        state.tally,
    )


def seen(state: State, point: Reading) -> Reading:
    """`point` as the iteration sees it: while restoring, with a sum of squares and no limits."""
    scaled = point.rows.excess / state.merit.units
    endless = jnp.full_like(scaled, jnp.inf)
    squares = point._replace(
        fun=tree.dot(scaled, scaled) / 2,
        jac=times(scaled / state.merit.units, point.jacobian),
        rows=Rows(point.rows.values, -endless, endless),
    )
    return tree.where(state.restoring, squares, point)


def span(state: State) -> Array:
    """The length in which a step of each variable is measured."""
    return abs(state.point.x) + state.units.unit


def digits(state: State, eps: float) -> Array:
    """The magnitude of each variable, down to where it has vanished beside its unit."""
    return abs(state.point.x) + eps * state.units.unit


def motion(point: Reading, size: Array) -> Array:
    """The most that each row moves when every variable does by `size`."""
    return times(abs(point.jacobian), size)


def terms(state: State, eps: float) -> Array:
    """Those of each row, with the hidden ones that its noise has shown."""
    shown = jnp.minimum(state.rough / eps, motion(state.point, span(state)))
    return motion(state.point, state.units.size) + shown


def rounding(point: Reading, eps: float) -> Array:
    """That of each row."""
    return ROUNDINGS * eps * (motion(point, abs(point.x)) + abs(point.rows.values))


def violations(rows: Rows, rounding: Array) -> Array:
    """Those beyond rounding."""
    return jnp.maximum(abs(rows.excess) - rounding, 0)


def noise(point: Reading, model: Solution, size: Array, eps: float) -> Array:
    """The rounding of the Lagrangian, for variables of this size."""
    y = abs(model.multipliers[: len(point.jacobian)])
    slopes = abs(point.jac) + times(y, abs(point.jacobian))
    terms = abs(point.fun) + tree.dot(y, abs(point.rows.values)) + tree.dot(slopes, size)
    return ROUNDINGS * eps * terms


def gradient_change(model: Solution, old: Reading, new: Reading) -> Array:
    """That of the Lagrangian, for the model's multipliers."""
    y = model.multipliers[: len(old.jacobian)]
    return new.jac - old.jac - times(y, new.jacobian - old.jacobian)


def bfgs(factor: Array, u: Array, y: Array) -> Array:
    """The update of a factor J of the inverse, for the step ``J u`` and the change ``J' y``.

    Brodlie, Gourlay and Greenstadt (1973). An update that is not finite is left out.
    """
    uu, uy = tree.dots(u, u, y)
    row = u / (jnp.sqrt(uu) * jnp.sqrt(uy)) - y / uy
    is_sound = jnp.isfinite(jnp.sum(row))
    return factor + jnp.outer(times(factor, u), jnp.where(is_sound, row, 0))
