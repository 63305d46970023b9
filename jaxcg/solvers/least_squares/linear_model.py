"""What the iteration asks of a linear model of the residuals, ``r(x + d) = r + J d``.

To be free of units, a column of J is measured by its norm, the residuals by theirs, and a decrease
as a share of the cost.
"""

import math
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcg.inputs.box import Box
from jaxcg.linalg.factor import length, reciprocal

# Columns within this many times sqrt(eps) of the others' span lose half the digits of the answer.
WEAK = 3
# The residuals may be wrong by this many times the estimate of their rounding.
ROUNDINGS = 4
# Noise correlates with m residuals by about 1 / sqrt(m). This is 4 of those, squared.
CHANCE = 16


class Point(NamedTuple):
    """A point with the linear model there."""

    x: Array
    residual_norm: Array
    norms: Array  # of J's columns
    cosines: Array  # between each column and the residuals
    extent: Array  # the norm of ``norms * x``, over `residual_norm`
    triangle: Any  # of the columns and the residuals, each of norm 1, if the model has one

    @classmethod
    def of(
        cls, x: Array, residual_norm: Array, norms: Array, cosines: Array, triangle: Any
    ) -> "Point":
        return cls(
            x,
            residual_norm,
            norms,
            cosines,
            length(norms * reciprocal(residual_norm) * x),
            triangle,
        )

    @property
    def cost(self) -> Array:
        return self.residual_norm**2 / 2

    @property
    def gradient(self) -> Array:
        return self.cosines * self.norms * self.residual_norm

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.residual_norm) & jnp.all(jnp.isfinite(self.norms))


class Traits(NamedTuple):
    """What a solver knows of the residuals without evaluating them."""

    eps: float  # the rounding unit of the narrowest variable or residual
    points: Array  # how many residuals there are, as a float
    magnitude: Array  # the norm of the constants in them, as far as it is known

    def rounding(self, point: Point) -> Array:
        """The error in the residuals, over their norm, from rounding x and those constants."""
        return self.eps * (point.extent + self.magnitude * reciprocal(point.residual_norm))

    def share(self, free: Array) -> Array:
        """How much of the squared rounding errors these variables can absorb."""
        return jnp.minimum(jnp.sum(free).astype(self.points.dtype) / self.points, 1)


def held_by(box: Box | None, point: Point) -> Array:
    """The variables that are fixed, or press against a bound. A zero column presses on nothing."""
    if box is None:
        return jnp.zeros_like(point.x, bool)
    presses = box.binds(point.x, point.cosines) & (point.norms != 0)
    return presses | (box.lower == box.upper)  # type: ignore[no-any-return]


class Region(NamedTuple):
    """Where the model is trusted: within ``norm(scale * d) <= radius * residual_norm``."""

    scale: Array  # the largest norm that each column has had
    radius: Array
    mismatch: Array  # how far, as a share, the last decrease was from the predicted one


class Newton(NamedTuple):
    """What the Gauss-Newton step, which knows no region, says of a point."""

    step: Array
    decrement: Array  # the share of the cost that it would remove, or 1 if not known
    pivot: Array  # the least distance of a column from the span of others, as far as is known
    dropped: Array  # the free variables whose columns are zero, or depend on others
    dubious: Array  # whether a dropped column may differ from the others by more than rounding


class Step(NamedTuple):
    """The next trial."""

    x: Array
    predicted: Array  # the share of the cost that the model says it removes
    length: Array  # as the radius is measured
    damped: Array  # whether the region cut it short


class LinearModel(Protocol):
    """`Direct` or `Iterative`."""

    def blank(self, x: Array) -> Any:
        """What stands for a point's `triangle` before the first reading."""

    def at(self, x: Array, reading: Any, *, hot: bool = False) -> Point:
        """The model at `x`. Unless it is in a `hot` loop, it should be quick to compile."""

    def propose(self, point: Point, region: Region, rounding: Array) -> tuple[Newton, Step]:
        """The best step within the region and the bounds."""

    def shortcut(self, point: Point, region: Region) -> tuple[Newton, Step, Array] | None:
        """What `propose` would give if neither region nor bounds mattered, and whether they do."""

    def is_done(self, point: Point, newton: Newton, rounding: Array) -> Array:
        """Whether the Gauss-Newton step is too small to be worth a trial."""

    def rank(self, point: Point, least: float) -> Array:
        """How many columns are further than `least` from the span of others, as far as is known."""

    def size(self, point: Point) -> Array:
        """The norm of J x, which is about that of the model behind the residuals."""

    def newton_without(self, point: Point, held: Array) -> Newton | None:
        """The Gauss-Newton step of the other variables, if that is cheap to find."""

    def slopes_without(self, point: Point, held: Array) -> Array:
        """The signs of the cost's slopes in the `held` variables, after that step."""


def sound_pivot(eps: float) -> float:
    """The pivot whose square is still far above rounding, as the next power of an x would have."""
    return eps ** (1 / 3)


def weak_pivot(eps: float) -> float:
    """The pivot below which columns are nearly collinear."""
    return WEAK * math.sqrt(eps)
