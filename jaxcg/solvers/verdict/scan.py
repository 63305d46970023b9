"""Looks for a lower value along a direction whose curvature is negative or lost in its error.

No Newton step tells a saddle or a sloping valley from a redundant parameter. So the scan goes out
each way in geometric steps, until the value rises appreciably. A direction that is slightly off, or
a valley that bends, would rise too soon: then Polyak's step leads back to the floor.

All is in measured units, in which the curvature along each variable is about 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.tree import Vector

# The most probes each way.
PROBES = 12


class Scan(NamedTuple):
    """A scan between two probes."""

    move: Vector  # to the next probe
    first: Vector  # and to the first
    probes: Array  # from PROBES on, it goes the second way
    rise: Array  # at the last probe, if this one is to correct it


def is_unresolved(curvature: Array, eps: float) -> Array:
    """Whether a curvature from a difference of gradients may be zero or less."""
    return curvature < eps**0.5


def begin(
    direction: Vector, curvature: Array, appreciable: Array, least: Array, eps: float
) -> Scan:
    """Start where this curvature would show, but no nearer than `least`."""
    length = 2 * jnp.sqrt(appreciable / jnp.maximum(abs(curvature), eps**0.25))
    move = tree.scale(
        jnp.maximum(length, least) / jnp.sqrt(tree.dot(direction, direction)), direction
    )
    return Scan(move, move, jnp.int32(0), jnp.full_like(length, jnp.inf))


def take(
    scan: Scan, fun: Array, rise: Array, gradient: Vector, appreciable: Array, eps: float
) -> Scan:
    """The scan after a probe that is higher than `fun` by `rise`, or not appreciably lower."""
    move = scan.move
    uu, ug = tree.dots(move, move, gradient)
    across = tree.add(gradient, -ug / uu, move)
    squared = tree.dot(across, across)
    # Further out, the rounding of the move could feign a decrease.
    room = appreciable / (eps * jnp.sqrt(uu) * jnp.sqrt(abs(fun)))
    is_level = rise <= appreciable
    grows, polyak = is_level & (room > 2), jnp.where(is_level, 0.5, 2 * rise / squared)
    corrects = (4 * polyak**2 * squared < uu) & (rise < 0.75 * scan.rise)
    corrects &= ~is_level | (squared > appreciable / 4)
    goes_on = (grows | corrects) & (scan.probes != PROBES - 1) & jnp.isfinite(rise + squared)
    further = tree.scale(jnp.minimum(room, eps**-0.125), move)
    move = tree.where(grows, further, tree.add(move, -polyak, across))
    turned = jnp.where(scan.probes < PROBES, jnp.int32(PROBES), 2 * PROBES)
    return Scan(
        tree.where(goes_on, move, tree.scale(-1, scan.first)),
        scan.first,
        jnp.where(goes_on, scan.probes + 1, turned),
        jnp.where(goes_on & ~grows, rise, jnp.inf),
    )


def is_over(scan: Scan) -> Array:
    """Whether both ways have been tried."""
    return scan.probes >= 2 * PROBES
