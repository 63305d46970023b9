"""The lowest distinct points that local solves have reached, in arrays of a fixed size."""

from typing import Any, NamedTuple

import numpy as np

from jaxcg.hopping.region import Region


class Basins(NamedTuple):
    """A row for each point, lowest first. Rows that are not in use have an infinite value."""

    x: Any
    fun: Any
    count: Any  # of the solves that converged there

    @classmethod
    def empty(cls, size: int, region: Region, xp: Any) -> "Basins":
        """Room for `size` points."""
        x = xp.broadcast_to(region.corner, (size, len(region.corner)))
        return cls(x, xp.full(size, np.inf, x.dtype), xp.zeros(size, np.int32))

    def merge(self, new: "Basins", region: Region, radius: Any, xp: Any) -> "Basins":
        """The lowest of both. A point within `radius` of a lower one counts for that one."""
        x, fun, count = (xp.concatenate(pair) for pair in zip(self, new, strict=True))
        order = xp.argsort(fun, stable=True)
        x, fun, count = x[order], fun[order], count[order]
        rows = xp.arange(len(fun))
        near = (region.distance(x[:, None], x[None]) <= radius) | (rows[:, None] == rows[None])
        leader = xp.argmax(near, axis=1)
        count = (leader[None] == rows[:, None]) * (count * (fun < np.inf))[None]
        fun = xp.where(leader == rows, fun, np.inf)
        kept = xp.argsort(fun, stable=True)[: len(self.fun)]
        return Basins(x[kept], fun[kept], count.sum(axis=1)[kept])
