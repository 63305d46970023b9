"""Whether each residual is zero to the precision, in whatever units.

It is if rounding x could account for it: ``|F| <= c eps |J| |x|``, the componentwise backward error
of Oettli and Prager. Large constants in F make more noise than that, which only steps can show.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.solvers.least_squares.linear_model import ROUNDINGS

# Noise is believed up to this many rounding errors of the largest terms. More may be a jump.
NOISIEST = 64
# A variable whose root is 0 is within its noise at this many rounding errors of its largest size.
NEAR_ZERO = 16
# The Jacobian has held over a step if it gives the change to this share of its terms.
HELD = 0.25
# A residual that falls to this share in one step nears a simple root. On the way down to a minimum
# of the norm it falls to a quarter at best.
QUADRATIC = 0.1


class Evidence(NamedTuple):
    """What the points so far have shown."""

    reach: Array  # the largest size of each variable, on the way down
    peak: Array  # the same for each residual, and for its terms at x0 and where J held
    least: Array  # the least size of each residual, other than zero
    noise: Array  # of each residual, near here


class Move(NamedTuple):
    """The step from the last point to this one. It is zero at a start."""

    d: Array
    before: Array  # the residuals
    ahead: Array  # J d, with the last point's Jacobian
    behind: Array  # and with this one's
    terms: Array  # of that product


class Case(NamedTuple):
    """A point to judge."""

    x: Array
    r: Array
    terms: Array  # of J x
    slopes: Array  # the size of each row of J
    move: Move
    eps: float

    @property
    def excess(self) -> Array:
        """What the rounding of x leaves unexplained of each residual."""
        return jnp.maximum(abs(self.r) - ROUNDINGS * self.eps * self.terms, 0)

    def learn(self, old: Evidence, is_lower: Array, is_exact: Array) -> Evidence:
        """The evidence with this point. `is_exact` says that the Jacobian is JAX's own."""
        x, size, move = abs(self.x), abs(self.r), self.move
        held = abs(self.r - move.before - move.behind) <= HELD * move.terms
        peak = jnp.maximum(jnp.where(held, move.terms, 0), jnp.where(is_lower, size, 0))
        peak = jnp.maximum(old.peak, peak)
        # A long step outwards can pass in one go through all the sizes that precede an underflow.
        leaps = self._vanishes & (move.before != 0) & jnp.any(x > 2 * abs(self.x - move.d))
        return Evidence(
            jnp.where(is_lower, jnp.maximum(old.reach, x), old.reach),
            peak,
            jnp.where((size > 0) | leaps, jnp.minimum(old.least, size), old.least),
            self._noise(old._replace(peak=peak), is_exact),
        )

    def _noise(self, old: Evidence, is_exact: Array) -> Array:
        x, r, _, _, move, eps = self
        change, bend, small = r - move.before, abs(move.behind - move.ahead), math.sqrt(eps)
        # Over a short step the trapezoidal rule gives the change in a smooth function.
        is_short = jnp.all(abs(move.d) <= small * abs(x) + NEAR_ZERO * eps * old.reach)
        rough = abs(change - move.ahead / 2 - move.behind / 2) - bend
        noise = jnp.fmax(old.noise, jnp.minimum(rough, NOISIEST * eps * old.peak))
        noise = jnp.where(is_short & jnp.any(move.d != 0), noise, 0)
        # A step of any length shows rounding if F keeps every digit while J says that it moves.
        is_lost = (change == 0) & (bend <= small * abs(move.ahead))
        is_lost &= is_exact | (abs(r) <= small * old.peak)
        return jnp.where(is_lost, jnp.maximum(noise, abs(move.ahead)), noise)

    def is_zero(self, seen: Evidence, is_lower: Array, tol: Array) -> Array:
        """Whether this is a root, or as near to one as `tol` asks."""
        size = abs(self.r)
        # Far out, where neighbouring x are a period apart, rounding would explain even sin(x) + 2.
        zero = (self.excess == 0) & (size <= math.sqrt(self.eps) * seen.peak)
        zero |= ~is_lower & (size <= ROUNDINGS * seen.noise)
        is_near = jnp.all(abs(self.move.d) <= tol * abs(self.x))
        return jnp.all(zero | (is_near & (size <= QUADRATIC * abs(self.move.before))))

    def has_underflowed(self, seen: Evidence) -> Array:
        """Whether a residual has faded away together with its slope, as exp(-x) does at last."""
        tiny = float(jnp.finfo(self.r.dtype).tiny)
        return jnp.any(self._vanishes & (seen.least < tiny / self.eps**2))

    @property
    def _vanishes(self) -> Array:
        tiny = float(jnp.finfo(self.r.dtype).tiny)
        return (self.r == 0) & (self.terms < tiny / self.eps) & (self.slopes < math.sqrt(tiny))
