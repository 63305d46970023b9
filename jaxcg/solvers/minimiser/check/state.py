"""The state of a check."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.tree import Vector

# What the next probe is for.
SAMPLING = 0  # to see whether the scale needs measuring
SCALING = 1  # to measure it
REACHING = 2  # to find the edge of a plateau
SOLVING = 3  # to find the Newton step
PERTURBING = 4  # to find a direction that is flat or falls, which the gradient may not show
SCANNING = 5  # to follow it
LOOKING = 6  # to see whether all around is as flat
LEAPING = 7  # to find a lower point at the far end of a flat valley
# What is left of a variable's turn: it has had it, or has had it and was hidden by another.
TRIED, SILENT = -1, -2


class Survey(NamedTuple):
    """What is known of each variable, until the check begins to solve."""

    move: Vector  # in the scale, to a lower point beyond a plateau
    squares: Vector  # of the stiffness, averaged over the probes of a round
    turn: Vector  # to be tried for a plateau, the highest first; 0 if there is no cause


class Check(NamedTuple):
    """A check between two probes. The iteration stores it without its arrays, which are loans.

    Attributes:
        task: What the next probe is for.
        blame: The status if the point is no minimum and there is no way on. RUNNING if the
            iteration has not stopped, and wants only the scale.
        probes: How many this task has made.
        length: That of a probe's entries, in the scale.
        decrease: What the step that it has found promises.
        last: The value at the last check.
        softest: The least curvature that any check has met, in the scale.
        resolved: The Newton decrement along the directions whose curvature is beyond doubt.
        rise: That of a `Scan`.
        is_level: Whether the last check found the point to be on a plateau.
        met_edge: Whether one of its probes for the scale left the domain.
        scale: The unit of each variable. It is 0 for one whose minimum is at infinity.
        work: A `Survey`, a `linear_cg.Iterate` or a scan. All begin with the step.
        inverse: The engine's estimate of the inverse Hessian in the scale, if it has one.
    """

    task: Array
    blame: Array
    probes: Array
    length: Array
    decrease: Array
    last: Array
    softest: Array
    resolved: Array
    rise: Array
    is_level: Array
    met_edge: Array
    scale: Vector = None
    work: tuple[Vector, ...] = ()
    inverse: Array | None = None


class Finding(NamedTuple):
    """What a probe has shown."""

    over: Array  # there is no more to learn at this point
    slight: Array  # no appreciable decrease is left
    final: Array  # nor one that is worth a step
    unresolved: Array = np.False_  # type: ignore[assignment]  # but for a direction to be scanned


def blank(dtype: np.dtype) -> Check:
    """The state before the first check."""
    zero, none, no = jnp.zeros((), dtype), jnp.int32(0), jnp.asarray(False)
    numbers = zero, zero, zero + np.inf, zero + 1, zero, zero
    return Check(jnp.int32(SAMPLING), none, none, *numbers, no, no)
