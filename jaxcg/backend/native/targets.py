"""Which programs gain by being native, and what their vectors should hold."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from jaxcg.backend import cost
from jaxcg.backend.native import llvm
from jaxcg.backend.native.graph import UnsupportedError

# With longer vectors, larger arrays or more work in a product of two matrices, XLA's threads and
# libraries are the faster.
MAX_LENGTH, MAX_ENTRIES, MAX_MULTIPLICATIONS = 2**17, 2**20, 2**17
# Lanes pay while the largest array of all of them together fits well into the second cache.
MAX_LANES, MAX_LANES_BYTES = 32, 2**18
# With no larger array than this, a step waits on its own results. A second vector fills the gaps.
FEW_ENTRIES = 128
# A GPU's thread keeps its arrays in registers, and then in slow memory.
MAX_THREAD_ENTRIES = 2**11

_PACKING = frozenset(["bitcast_convert_type", "concatenate", "pad", cost.NATIVE_CALL])


class Target(NamedTuple):
    """A vector holds an entry of each of `lanes` members, or else a `run` of one member's."""

    lanes: int = 1
    run: int = 1
    platform: str = "cpu"


def choose(
    step: core.Jaxpr, lanes: int | None, platform: str = "cpu", most: int = MAX_LANES
) -> Target:
    """For a program whose commonest work is this `step`, and any `lanes` that were asked for.

    A batch that has at `most` so many members gets no more lanes than it can fill. That changes no
    result, since only a `run` changes the order of a sum.
    """
    equations = [equation for equation, _ in cost.equations(step)]
    kinds = [v.aval for e in equations for v in e.outvars if hasattr(v.aval, "size")]
    if any(kind.size > MAX_ENTRIES for kind in kinds) or any(map(_is_long, equations)):
        raise UnsupportedError("its size")
    if any(e.primitive.name == "dot_general" and _is_large(e) for e in equations):
        raise UnsupportedError("a large product of matrices")
    largest = max((kind.size for kind in kinds), default=1) or 1
    if platform != "cpu":
        if largest > MAX_THREAD_ENTRIES:
            raise UnsupportedError("its size")
        return Target(platform=platform)
    itemsize = 8 if any(kind.dtype == np.float64 for kind in kinds) else 4
    width = llvm.vector_bytes() // itemsize
    if not lanes:
        vectors = 2 if largest <= FEW_ENTRIES else 1
        lanes = vectors * width if largest * llvm.vector_bytes() <= MAX_LANES_BYTES else 1
    lanes = min(lanes, MAX_LANES, max(8 * MAX_LANES_BYTES // (largest * itemsize), 1))
    if lanes == 1:
        return Target(run=width)
    return Target(1 << min(int(lanes), 2 * most - 1).bit_length() - 1)


def _is_long(equation: core.JaxprEqn) -> bool:
    """Whether it computes a long vector. One that only packs other arrays does not count."""
    shapes = (getattr(variable.aval, "shape", ()) for variable in equation.outvars)
    is_long = any(len(shape) == 1 and math.prod(shape) > MAX_LENGTH for shape in shapes)
    return is_long and equation.primitive.name not in _PACKING and cost.work(equation) > 0


def _is_large(product: Any) -> bool:
    left, right = (operand.aval for operand in product.invars)
    summed = math.prod(left.shape[k] for k in product.params["dimension_numbers"][0][0])
    work = product.outvars[0].aval.size * summed
    return bool(work > (MAX_MULTIPLICATIONS if work > max(left.size, right.size) else MAX_ENTRIES))
