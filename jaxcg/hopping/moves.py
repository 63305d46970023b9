"""Where a walker starts its next hop.

Each kind of move suits another kind of landscape, so each is tried as often as it has paid lately.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.hopping.basins import Basins
from jaxcg.hopping.region import Region

# The kinds, and how often each is tried before anything is known.
PRIOR = {
    "step": 3,  # a normal step of the adapted size, as in basin hopping (Wales and Doye, 1997)
    "anywhere": 0.3,  # a new point of the box
    "leap": 1,  # a normal step of any size, for a landscape with several scales
    "redraw": 2,  # one variable drawn again, for variables that are nearly independent
    "cross": 1,  # half the variables from another walker, likewise
    "difference": 1,  # the step between two other walkers, for minima that lie on a lattice
    "centre": 1,  # the weighted mean of the walkers, for a funnel
}
STEP, ANYWHERE = 0, 1
# A user's move starts with half of all hops.
OWN_PRIOR = sum(PRIOR.values())
# This share of the hops follows the prior whatever has paid, since the needs of a search change.
EXPLORING = 0.3
# The record of a kind fades by this factor a round.
FADING = 0.98
# This share of the hops starts from the lowest walker, and the rest from any.
GREEDY = 0.7
# A step's size is scattered by this much in its logarithm. A leap's is between these, in widths.
SCATTER, LEAPS = 0.3, (0.003, 0.4)


class Draws(NamedTuple):
    """The random numbers of one round, for each hop and variable, and six more for each hop."""

    uniform: Any
    normal: Any
    scalars: Any

    @classmethod
    def of(cls, key: Any, number: Any, shape: tuple[int, int], dtype: Any, xp: Any) -> "Draws":
        """Those of the round with this `number`, from the data of a key."""
        hops, n = shape
        block: Any
        normal: Any
        if xp is np:
            rng = np.random.default_rng([*key, number])
            block, normal = rng.random((hops, n + 6), dtype), rng.standard_normal(shape, dtype)
        else:
            keys = jax.random.split(jax.random.fold_in(as_key(key), number))
            block = jax.random.uniform(keys[0], (hops, n + 6), dtype)
            normal = jax.random.normal(keys[1], shape, dtype)
        return cls(block[:, :n], normal, block[:, n:].T)


def as_key(data: Any) -> Any:
    """The JAX key of two 32-bit integers."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


class Payoff(NamedTuple):
    """For each kind of move, its recent gains and the evaluations that they took."""

    gain: Any
    cost: Any

    def after(self, kind: Any, gain: Any, cost: Any, xp: Any) -> "Payoff":
        """With a round of hops of these kinds."""
        mine = xp.arange(len(self.gain))[:, None] == kind[None]
        pairs = zip(self, (gain, cost), strict=True)
        return Payoff(*(FADING * old + (mine * new[None]).sum(axis=1) for old, new in pairs))

    def choose(self, uniform: Any, xp: Any) -> Any:
        """A kind for each of these random numbers."""
        prior = np.array([*PRIOR.values(), OWN_PRIOR][: len(self.gain)], np.float32)
        # Half a gain at the average cost is credited to each, so that one not yet tried is average.
        average = (self.cost.sum() + 1) / (self.gain.sum() + 1)
        merit = prior * (average * (self.gain + 0.5) / (self.cost + 0.5 * average)) ** 2
        chance = (1 - EXPLORING) * merit / merit.sum() + EXPLORING * prior / prior.sum()
        return (uniform[:, None] > xp.cumsum(chance)[None, :-1]).sum(axis=1)


def parents(walkers: Basins, draws: Draws, xp: Any) -> Any:
    """The row of the walker that makes each hop."""
    return _rows(walkers, xp.maximum(draws.scalars[1] - GREEDY, 0) / (1 - GREEDY))


def candidates(
    walkers: Basins, x: Any, step: Any, region: Region, draws: Draws, xp: Any
) -> list[Any]:
    """For each kind in `PRIOR`, where it would start the hops from `x`."""
    _, _, first, second, size, which = draws.scalars
    one, other = walkers.x[_rows(walkers, first)], walkers.x[_rows(walkers, second)]
    size, which = size[:, None], which[:, None]
    anywhere, noise = region.corner + region.width * draws.uniform, region.width * draws.normal
    # The variable of the lowest draw, among those that are free. Its own draw is then not uniform.
    order = xp.where(region.width > 0, draws.uniform, 2)
    chosen = order == order.min(axis=1, keepdims=True)
    return [
        x + step * xp.exp(SCATTER * 12**0.5 * (size - 0.5)) * noise,
        anywhere,
        x + LEAPS[0] * (LEAPS[1] / LEAPS[0]) ** size * noise,
        xp.where(chosen, region.corner + region.width * which, x),
        xp.where(draws.uniform < 0.5, one, x),
        x + xp.where(which < 0.5, 0.5, 1) * (one - other),
        _centre(walkers, xp) + size * step * noise,
    ]


def inside(x: Any, region: Region, xp: Any) -> Any:
    """`x`, reflected in the bounds. Clipping alone would pile starts up on them."""
    x = x + 2 * (xp.clip(x, region.lower, region.upper) - x)
    return xp.clip(x, region.lower, region.upper)


def _rows(walkers: Basins, uniform: Any) -> Any:
    """Rows in use, from random numbers below 1."""
    return (uniform * (walkers.fun < np.inf).sum()).astype(np.int32).clip(0, len(walkers.fun) - 1)


def _centre(walkers: Basins, xp: Any) -> Any:
    """The mean with the weights of CMA-ES, which fall with the logarithm of the rank."""
    ranks = xp.arange(1, len(walkers.fun) + 1)
    weights = xp.maximum(xp.log(((walkers.fun < np.inf).sum() + 0.5) / ranks), 0)
    return (weights[:, None] * walkers.x).sum(axis=0) / weights.sum()
