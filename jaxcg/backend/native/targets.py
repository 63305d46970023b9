"""Which programs gain by being native, and what their vectors should hold."""

import math
from typing import NamedTuple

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

# To `lax.platform_dependent`, a kernel for a CPU also goes by this name.
CPU_KERNEL = "jaxcg_kernel"

_PACKING = frozenset(
    ["bitcast_convert_type", "concatenate", "pad", "reshape", "stop_gradient", cost.NATIVE_CALL]
)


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
    variables = [variable for equation in equations for variable in equation.outvars]
    largest = max(map(cost.entries, variables), default=1) or 1
    state = sum(map(cost.entries, step.outvars))  # several of x, which may be an image
    if max(largest, state / 2) > MAX_ENTRIES or any(map(_is_long, equations)):
        raise UnsupportedError("its size")
    if any(e.primitive.name == "dot_general" and _is_large(e) for e in equations):
        raise UnsupportedError("a large product of matrices")
    if platform != "cpu":
        if largest > MAX_THREAD_ENTRIES:
            raise UnsupportedError("its size")
        return Target(platform=platform)
    itemsize = 8 if any(cost.dtype(variable) == np.float64 for variable in variables) else 4
    width = llvm.vector_bytes() // itemsize
    if any(equation.primitive.name == cost.NATIVE_CALL for equation in equations):
        lanes = 1
    if not lanes:
        vectors = 2 if largest <= FEW_ENTRIES else 1
        lanes = vectors * width if largest * llvm.vector_bytes() <= MAX_LANES_BYTES else 1
    lanes = min(lanes, MAX_LANES, max(8 * MAX_LANES_BYTES // (largest * itemsize), 1))
    if lanes == 1:
        return Target(run=width)
    return Target(1 << min(int(lanes), 2 * most - 1).bit_length() - 1)


def _is_long(equation: core.JaxprEqn) -> bool:
    """Whether it computes a long vector. One that only packs other arrays does not count."""
    is_long = any(
        len(cost.shape(v)) == 1 and cost.entries(v) > MAX_LENGTH for v in equation.outvars
    )
    return is_long and equation.primitive.name not in _PACKING and cost.work(equation) > 0


def _is_large(product: core.JaxprEqn) -> bool:
    shape, axes = cost.shape(product.invars[0]), product.params["dimension_numbers"][0][0]
    work = cost.entries(product.outvars[0]) * math.prod(shape[k] for k in axes)
    reuses = work > max(map(cost.entries, product.invars))
    return work > (MAX_MULTIPLICATIONS if reuses else MAX_ENTRIES)
