"""Whether a least-squares solve has ended at a minimum.

It has if a Gauss-Newton step could remove no appreciable share of the cost. No change of units
alters that share, and it stays large on a plateau, where the gradient is small. But it is blind to
a column that is zero or depends on others, and too wary where large residuals curve the cost. Then
one of the series in `probes` must show a minimum, and a probe that is lower restarts the solve.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.inputs.box import Box
from jaxcg.linalg.factor import length
from jaxcg.solvers import precision
from jaxcg.solvers.least_squares import probes
from jaxcg.solvers.least_squares.linear_model import (
    CHANCE,
    ROUNDINGS,
    LinearModel,
    Newton,
    Point,
    Traits,
    held_by,
    sound_pivot,
    weak_pivot,
)
from jaxcg.solvers.least_squares.probes import Curvature, Site

# A step whose effect is this many rounding errors counts as none. The model may round worse than
# its Jacobian shows, as when it adds a large constant.
SETTLED = 1000
# With nearly collinear columns, success needs the cost to be the least one to within this share.
APPRECIABLE = 1e-3
# A step means nothing if the effects of its variables cancel to within this many rounding errors.
BLURRED = 8
# A column may have collapsed if it is less than the first of these shares of what it was. Below the
# second, it need not have had an effect at the variable's present size.
SHRUNK, COLLAPSED = 0.1, 1e-4
# A model is mute if its whole effect is less than this share of a typical residual.
MUTE = 0.1
# A flat is a plateau if the cost can fall by this share from its far end: more than noise allows.
FAR_FALL = 0.1


def is_clear(point: Point, newton: Newton, rounding: Array, eps: float) -> Array:
    """Whether a point is a minimum beyond doubt."""
    is_spent = _is_spent(newton.decrement, rounding, eps)
    return is_regular(newton, eps) & is_spent & ~_is_adrift(point, newton)


def _is_adrift(point: Point, newton: Newton) -> Array:
    """Whether the Gauss-Newton step is longer than x, as when a curve meets only one point.

    The valley then bends long before the step ends, and a small decrement says nothing of its end.
    """
    step = length(newton.step * point.norms / point.residual_norm)
    return step > jnp.maximum(point.extent, MUTE)


def collapsed(point: Point, scale: Array, traits: Traits) -> Array:
    """The variables that have all but lost the effect they had, as when a height goes to zero.

    Their columns may still point anywhere, so a small decrement then proves nothing.
    """
    size, share = jnp.abs(point.x), precision.share(point.residual_norm, traits.eps)
    mattered = (scale * size > share) | (point.norms < COLLAPSED * scale)
    slight = (mattered & (point.norms * size <= share)) | _is_mute(point, traits)
    return slight & (point.norms > 0) & (point.norms < SHRUNK * scale)


def is_idle(point: Point, box: Box | None, reach: Array, traits: Traits) -> Array:
    """Whether variables that are not zero have less effect, in all, than a typical residual.

    So has a peak that misses the data. The decrement is then small however poor the fit. So too
    has a heavily regularised model, and only the Hessian tells the two apart.
    """
    if not probes.count_near(point.x):
        return jnp.asarray(False)
    matters = ~_is_nothing(point.x, reach, traits.eps) & (point.norms > 0)
    return (_whole_effect(point, traits) <= 1) & jnp.any(matters & ~held_by(box, point))


def _is_mute(point: Point, traits: Traits) -> Array:
    return _whole_effect(point, traits) <= MUTE


def _whole_effect(point: Point, traits: Traits) -> Array:
    """The effect of all the variables, over a typical residual."""
    return point.extent * jnp.sqrt(traits.points)


def _is_nothing(x: Array, reach: Array, eps: float) -> Array:
    """For each variable, whether it is nothing beside the largest size that it has had."""
    return jnp.abs(x) <= math.sqrt(eps) * reach


def is_regular(newton: Newton, eps: float) -> Array:
    """Whether the free columns are clearly independent."""
    return (newton.pivot > weak_pivot(eps)) & ~jnp.any(newton.dropped)


def _is_spent(decrement: Array, rounding: Array, eps: float) -> Array:
    within_rounding = (decrement <= (ROUNDINGS * rounding) ** 2) & (
        (decrement < 1) | (rounding >= 1)
    )
    return (decrement <= precision.share(jnp.ones_like(decrement), eps)) | within_rounding


class Series(NamedTuple):
    """One thing for each series of probes, in the order in which they are made."""

    zero: Array  # a root at 0 is approached for ever, so it is tried
    far: Array  # a redundant parameter stays so anywhere
    back: Array  # from a minimum at infinity, the cost rises all the way back to the start
    near: Array  # at any other minimum the Hessian is positive definite


class Findings(NamedTuple):
    """The state of a review."""

    left: Series  # for each probe, whether it has yet to be made
    proven: Array
    has_risen: Array  # on the way back
    curvature: Curvature

    @classmethod
    def blank(cls, x: Array) -> "Findings":
        counts = (1, probes.FAR, len(probes.BACK), probes.count_near(x))
        no = jnp.asarray(False)
        return cls(Series._make(jnp.zeros(k, bool) for k in counts), no, no, Curvature.blank(x))

    @property
    def is_over(self) -> Array:
        return self.proven | ~jnp.any(jnp.concatenate(self.left))


class Review(NamedTuple):
    """The review of a solve that has stopped in doubt: `begin`, then `ask` and `tell` in turn."""

    model: LinearModel
    traits: Traits
    box: Box | None
    point: Point
    newton: Newton
    scale: Array  # the largest norm that each column has had
    reach: Array  # and the largest size of each variable
    x0: Array

    @property
    def _site(self) -> Site:
        point, traits = self.point, self.traits
        free = ~held_by(self.box, point)
        return Site(point, self.box, free, traits.rounding(point), traits.eps)

    def begin(self) -> Findings:
        """What is proven as it stands, and which probes could prove more."""
        site, newton, eps = self._site, self.newton, self.traits.eps
        point, rounding = site.point, site.rounding
        effects = jnp.abs(newton.step) * point.norms / point.residual_norm
        stationary = _is_spent(newton.decrement, rounding, eps) | jnp.all(
            effects <= SETTLED * rounding
        )
        excess = newton.decrement + rounding**2 * self.traits.share(site.free)
        stationary &= (newton.pivot > weak_pivot(eps)) | (excess <= APPRECIABLE)
        stationary &= ~self._is_blurred(effects) & ~_is_adrift(point, newton)
        lost = collapsed(point, self.scale, self.traits)
        stationary &= ~jnp.any(lost) & ~is_idle(point, self.box, self.reach, self.traits)
        proven = stationary & ~jnp.any(newton.dropped)
        # Rounding that comes of terms which cancel is no excuse: they need not be so large.
        proven |= point.residual_norm <= ROUNDINGS * eps * self.model.size(point)

        # A redundant parameter leaves a gap between pivots of rounding and sound ones. Powers of an
        # uncentred x, which only look redundant, have pivots of every size.
        gap = ~self._is_dependent | ((newton.pivot > sound_pivot(eps)) & ~newton.dubious)
        # A height on its bound of zero has a reason to be there only if the data push it hard.
        pushed = ~site.free & self._is_telling(point.cosines**2)
        is_off = _is_mute(point, self.traits) & jnp.any(site.free & (point.norms == 0))
        responds = ~is_off | jnp.any(pushed)
        rest = self.model.newton_without(point, ~site.free | self._faded)
        is_alone = (jnp.sum(self._faded) == 1) & jnp.any(self._faded & (point.x != self.x0))
        runs_off = is_alone & (False if rest is None else is_clear(point, rest, rounding, eps))
        may_curve = jnp.all(site.free | ~lost)
        left = Series(
            jnp.any(self._vanished)[None],
            probes.far_ones(self._suspects) & (stationary & gap & responds),
            jnp.full(len(probes.BACK), runs_off),
            probes.near_ones(site) & ((jnp.sum(lost) < 2) | may_curve),
        )
        return Findings.blank(point.x)._replace(left=left, proven=proven)

    def ask(self, findings: Findings) -> Array:
        """The next probe."""
        site, x = self._site, self.point.x
        _, far, back, near = map(_first, findings.left)
        points = Series(
            jnp.where(self._vanished, 0, x),
            probes.far(site, self._suspects, self.x0, far),
            probes.back(x, self._faded, self.x0, back),
            probes.near(site, self.scale, near),
        )
        return site.inside(jnp.select(_current(findings.left), points))

    def tell(self, findings: Findings, there: Point) -> Findings:
        """What is known after that probe."""
        site, now = self._site, _current(findings.left)
        left = Series._make(
            todo & ~(is_now & (jnp.arange(len(todo), dtype=jnp.int32) == _first(todo)))
            for todo, is_now in zip(findings.left, now, strict=True)
        )
        left = left._replace(
            far=left.far & ~(matters := now.far & self._matters(there)),
            back=left.back & ~(falls := now.back & ~self._rises(there)),
        )
        rise = there.residual_norm - self.point.residual_norm
        has_risen = now.back & (rise > precision.share(self.point.residual_norm, site.eps))
        has_risen |= findings.has_risen
        measured = findings.curvature.add(site, self.scale, _first(findings.left.near), there)
        curvature = tree.where(now.near, measured, findings.curvature)
        lost = collapsed(self.point, self.scale, self.traits) & (self.reach > 0)
        reach = jnp.where(lost, self.reach, jnp.inf)
        # A model that has faded away in several variables may still fit a point or two exactly.
        has_left = (jnp.sum(lost) > 1) & _is_mute(self.point, self.traits)
        reach = jnp.where(has_left & lost & ~curvature.is_second_order(site, self.scale), 0, reach)
        decrement = curvature.decrement(site, self.scale, reach)
        proven = now.far & ~jnp.any(left.far) & ~matters
        proven |= now.back & ~jnp.any(left.back) & ~falls & has_risen
        proven |= now.near & ~jnp.any(left.near) & _is_spent(decrement, 0 * decrement, site.eps)
        return Findings(left, proven, has_risen, curvature)

    def is_better(self, there: Point) -> Array:
        """Whether the solve should go on from a probe."""
        return there.is_finite & (
            there.residual_norm < (1 - APPRECIABLE) * self.point.residual_norm
        )

    def _is_blurred(self, effects: Array) -> Array:
        """Whether rounding hides a way down, as when two exponentials merge and cancel.

        Small pivots magnify the rounding in those after them, which then pass for columns. The step
        shows it: the effects of its variables cancel to within their own rounding. A redundant
        parameter does that too, but leaves only one pivot small.
        """
        point, eps = self.point, self.traits.eps
        small = self.model.rank(point, 0) - self.model.rank(point, sound_pivot(eps))
        return (small > 1) & (BLURRED * eps * jnp.max(effects) > jnp.sqrt(self.newton.decrement))

    @property
    def _vanished(self) -> Array:
        x = self.point.x
        return (x != 0) & _is_nothing(x, self.reach, self.traits.eps)

    @property
    def _is_dependent(self) -> Array:
        return jnp.any(self.newton.dropped & (self.point.norms > 0))

    @property
    def _suspects(self) -> Array:
        """The variables to move far. Any of them may be what makes some columns depend."""
        knows_rank = self.point.triangle is not None
        return jnp.where(self._is_dependent & knows_rank, self._site.free, self.newton.dropped)

    @property
    def _faded(self) -> Array:
        """The free variables that could go as far again, and change nothing appreciable."""
        point = self.point
        effect = point.norms * jnp.maximum(jnp.abs(point.x), jnp.abs(point.x - self.x0))
        return self._site.free & (effect <= precision.share(point.residual_norm, self.traits.eps))

    def _matters(self, there: Point) -> Array:
        """Whether more variables matter there: then this is a plateau, a valley or a saddle."""
        wakes = jnp.any(self.newton.dropped & (self.point.norms == 0) & (there.norms > 0))
        rank = self.model.rank(there, weak_pivot(self.traits.eps))
        wakes |= there.is_finite & (rank > self.model.rank(self.point, 0))
        if (newton := self.model.newton_without(there, held_by(self.box, there))) is None:
            return wakes
        # A height of zero hides its peak's place, yet elsewhere the height would not stay zero.
        is_level = there.residual_norm <= (1 + APPRECIABLE) * self.point.residual_norm
        return wakes | (is_level & self._is_telling(newton.decrement))

    def _is_telling(self, share: Array) -> Array:
        """Whether this share of the cost is more than a column would explain of mere noise."""
        return share > jnp.minimum(CHANCE / self.traits.points, FAR_FALL)

    def _rises(self, there: Point) -> Array:
        """Whether the cost, with the other variables fitted anew, rises on towards the start."""
        slopes = self.model.slopes_without(there, ~self._site.free | self._faded)
        onward = jnp.where(self._faded, slopes * jnp.sign(self.x0 - self.point.x), 0)
        return there.is_finite & (jnp.sum(onward) >= 0)


def _first(left: Array) -> Array:
    """The place of the first probe that is left."""
    return jnp.sum(jnp.cumsum(left, dtype=jnp.int32) == 0, dtype=jnp.int32)


def _current(left: Series) -> Series:
    """For each series, whether the next probe is one of it."""
    earlier, flags = jnp.asarray(False), []
    for todo in left:
        flags.append(jnp.any(todo) & ~earlier)
        earlier |= jnp.any(todo)
    return Series._make(flags)
