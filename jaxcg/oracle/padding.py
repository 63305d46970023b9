"""Residuals padded to a power of two points, so that one program fits data of many lengths."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxcg.backend import pointwise
from jaxcg.inputs.space import Space
from jaxcg.oracle.capture import Call
from jaxcg.oracle.function import chosen

# Below the first, a call costs more than its points. Beyond the second, compiling is no matter.
LEAST_POINTS, MOST_POINTS = 512, 2**16


@dataclasses.dataclass(frozen=True)
class Padded:
    """A captured function of padded data, whose last argument counts the true points.

    It equals that of the same function on any other data that is padded to this length.
    """

    key: Hashable
    length: int
    structure: Any  # of what it returns
    longer: Callable[..., list[Any]] = dataclasses.field(compare=False)
    points: int = dataclasses.field(compare=False)  # of the data that it was made for

    def __call__(self, x: Any, *args: Any) -> Any:
        *leaves, count = jax.tree.leaves((x, args))
        return self.structure.unflatten(self.longer(*leaves, count=count))


def pad(call: Call, space: Space, most: int = MOST_POINTS, pads_x: bool = False) -> Call:
    """`call` on at `most` so many points, if its one function treats each point by itself.

    If it `pads_x`, the variables are one for each point too.
    """
    found = call.kept(_padded, space, min(most, MOST_POINTS), pads_x, *call.types)
    if found is None:
        return call
    leaves = [pointwise.pad(a, found.points, found.length) for a in jax.tree.leaves(call.args)]
    function = call.functions[0]._replace(fun=found)
    return Call((function,), call.options, (*leaves, np.int32(found.points)))


def _padded(
    call: Call, space: Space, most: int, pads_x: bool, structure: Any, *types: Any
) -> Padded | None:
    (function,) = call.functions

    def flat(x: Any, *leaves: Any) -> Any:
        returned = function.fun(x, *structure.unflatten(leaves))
        return returned if function.part else chosen(returned, None)

    x = space.structure.unflatten(map(jax.ShapeDtypeStruct, space.shapes, space.dtypes))
    closed, returned = jax.make_jaxpr(flat, return_shape=True)(x, *types)
    first, *others = jax.tree.leaves(getattr(returned, function.part or "", returned))
    points = first.size
    length = max(1 << (points - 1).bit_length(), LEAST_POINTS)
    if others or first.ndim != 1 or length > most or points <= (1 if pads_x else space.size + 1):
        return None
    if (key := pointwise.key(closed, points, sums=True)) is None:
        return None
    longer = pointwise.lengthened(closed, points, length)
    return Padded(key, length, jax.tree.structure(returned), longer, points)
