"""Whether a point is a root, in whatever units: its residuals and its Newton step must be small.

A residual is if rounding x could account for it: ``|F| <= c eps |J| |x|``, the componentwise
backward error of Oettli and Prager. Large constants in F make more noise, which steps can show.

Any F passes that test where x is huge and J singular. So Newton's step must be small, or no more
than the forward error, which is the step for a residual of mere noise. Where that error is large,
J is singular, and the point counts only if the steps to it have not raised the noise, or have
contracted steadily (Deuflhard's natural monotonicity), which shows that F has far less.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.linalg.factor import reciprocal
from jaxcg.solvers.least_squares.linear_model import ROUNDINGS
from jaxcg.solvers.roots.readings import Reading

# Noise is believed up to this many rounding errors of the largest terms. More may be a jump.
NOISIEST = 64
# A variable whose root is 0 is within its noise at this many rounding errors of its largest size.
NEAR_ZERO = 16
# The Jacobian has held over a step if it gives the change to this share of its terms.
HELD = 0.25
# A residual that falls to this share in one step nears a simple root. On the way down to a minimum
# of the norm it falls to a quarter at best.
QUADRATIC = 0.1
# Steps contract if each is below this share of the last: steadily, if above QUADRATIC squared.
SHRINKING = 0.9
# Noise may miss a null vector of J by chance, so it is drawn up to this many times.
DRAWS = 4
# J is singular if this share of noise has no step. A Krylov solve leaves far less.
SINGULAR = 0.04


class Evidence(NamedTuple):
    """What the points so far have shown."""

    reach: Array  # the largest size of each variable, on the way down
    peak: Array  # the same for each residual, and for its terms at x0 and where J held
    least: Array  # the least size of each residual, other than zero
    noise: Array  # of each residual, near here
    at_x0: Array  # the size of each residual and its terms
    at_start: Array  # the same, where this run began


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

    def begin(self, old: Evidence, is_x0: Array) -> Evidence:
        """The evidence at the start of a run."""
        sizes = abs(self.r) + self.terms
        peak, at_x0 = tree.where(is_x0, (self.terms, sizes), (old.peak, old.at_x0))
        return old._replace(peak=peak, at_x0=at_x0, at_start=sizes)

    def learn(self, old: Evidence, is_lower: Array, is_exact: Array) -> Evidence:
        """The evidence with this point. `is_exact` says that the Jacobian is JAX's own."""
        x, size, move = abs(self.x), abs(self.r), self.move
        held = abs(self.r - move.before - move.behind) <= HELD * move.terms
        peak = jnp.maximum(jnp.where(held, move.terms, 0), jnp.where(is_lower, size, 0))
        peak = jnp.maximum(old.peak, peak)
        # A long step outwards can pass in one go through all the sizes that precede an underflow.
        leaps = self._vanishes & (move.before != 0) & jnp.any(x > 2 * abs(self.x - move.d))
        return old._replace(
            reach=jnp.where(is_lower, jnp.maximum(old.reach, x), old.reach),
            peak=peak,
            least=jnp.where((size > 0) | leaps, jnp.minimum(old.least, size), old.least),
            noise=self._noise(old._replace(peak=peak), is_exact),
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

    def has_grown(self, seen: Evidence) -> Array:
        """For each residual, whether its terms have left half the digits of their size at x0."""
        return math.sqrt(self.eps) * self.terms > seen.at_x0

    def is_settled(
        self, there: Reading, step: Array, seen: Evidence, seed: Array
    ) -> tuple[Array, Array, Array]:
        """Whether Newton's `step` confirms a zero, is lost in rounding, or contracts steadily."""
        # A variable near 0 has the size that it had before, but a leap to a huge x gives it none.
        before = jnp.minimum(there.terms(seen.reach), seen.at_x0)
        weights = reciprocal(jnp.maximum(self.terms, before))
        sizes = jnp.where(self.excess > 0, ROUNDINGS * self.r, self.eps * self.terms)
        small, whole = self.eps**0.25, jnp.max(abs(sizes) * weights)

        def measure(r: Array, step: Array) -> tuple[Array, Array]:
            """The step's share of each row's terms, and the most that it leaves of a residual."""
            terms = there.terms(step)
            left = abs(there.times(step) + r) - ROUNDINGS * self.eps * terms
            return terms * weights, jnp.max(left * weights)

        def draw(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            noise = sizes * _scatter(self.r, DRAWS * seed + carry[0])
            found = measure(noise, finite(there._replace(r=noise).step(abs(self.r) + self.terms)))
            return carry[0] + 1, *map(jnp.fmax, carry[1:], found)  # type: ignore[return-value]

        def goes_on(carry: tuple[Array, Array, Array]) -> Array:
            is_clear = (jnp.max(carry[1]) <= small**2) & (carry[2] <= small**2 * whole)
            return (carry[0] == 0) | ((carry[0] < DRAWS) & ~is_clear)

        first = jnp.int32(0), jnp.zeros_like(step), jnp.zeros_like(whole)
        _, errors, unsolved = lax.while_loop(goes_on, draw, first)
        (lengths, left), error = measure(self.r, step), jnp.max(errors)
        is_inflated = jnp.any(self.terms > ROUNDINGS * seen.at_start)
        is_inflated |= jnp.all(self.has_grown(seen) | (errors < error / 2))
        length, last = jnp.max(lengths), jnp.max(self.move.terms * weights)
        is_blurred = is_inflated & (error > 2 * small)
        contracts = is_blurred & (length < SHRINKING * last) & (length > QUADRATIC**2 * last)
        is_lost = (is_blurred & ~contracts) | (is_inflated & (unsolved > SINGULAR * whole))
        is_noise = length <= jnp.where(contracts, small**2, jnp.maximum(2 * error, small))
        return ~is_lost & is_noise & (left <= 2 * unsolved + SINGULAR * whole), is_lost, contracts

    def has_underflowed(self, seen: Evidence) -> Array:
        """Whether a residual has faded away together with its slope, as exp(-x) does at last."""
        tiny = float(jnp.finfo(self.r.dtype).tiny)
        return jnp.any(self._vanishes & (seen.least < tiny / self.eps**2))

    @property
    def _vanishes(self) -> Array:
        tiny = float(jnp.finfo(self.r.dtype).tiny)
        return (self.r == 0) & (self.terms < tiny / self.eps) & (self.slopes < math.sqrt(tiny))


def finite(a: Array) -> Array:
    """`a`, with 0 where it is not finite."""
    return jnp.where(jnp.isfinite(a), a, 0)


def _scatter(like: Array, seed: Array) -> Array:
    """Numbers between -1 and 1 that no null vector follows, by Weyl's sequence of squares."""
    places = jnp.arange(1, len(like) + 1, dtype=jnp.int32)
    return (places * (places + seed) * jnp.int32(-1640531527)).astype(like.dtype) / 2.0**31
