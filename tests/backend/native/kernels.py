"""Any JAX function as a native kernel over a batch."""

import jax
import numpy as np
import pytest

from jaxcg.backend.native import llvm, runtime, source, stages
from jaxcg.backend.native.source import Members
from jaxcg.backend.native.targets import Target

needs_kernels = pytest.mark.skipif(not llvm.vector_bytes(), reason="No kernel is made here.")

# Each width with members across the lanes, and then with one member's entries across them.
TARGETS = [*(Target(lanes) for lanes in (2, 4, 8, 16, 32)), *(Target(run=k) for k in (1, 4, 16))]


def write(function, arrays, target, shared=(), unrolling=stages.COMMON):
    """The source for `function` of each row of the arrays, but for those that are `shared`."""
    rows = [a if k in shared else a[0] for k, a in enumerate(arrays)]
    closed = jax.make_jaxpr(function)(*rows)

    def member(translator, inputs):
        translator.arrays.unrolling = unrolling
        return translator.run(closed, inputs)

    members = Members((), tuple((k not in shared,) for k in range(len(arrays))))
    return source.write(member, closed.in_avals, members, target, {}), closed.out_avals


def run(function, arrays, target, shared=(), unrolling=stages.COMMON, threads=1):
    """The leaves of `function` for each row."""
    written, kinds = write(function, arrays, target, shared, unrolling)
    count = next(len(a) for k, a in enumerate(arrays) if k not in shared)
    outputs = [np.empty((count, *kind.shape), kind.dtype) for kind in kinds]
    given = [np.asarray(a, order="C") for a in arrays]
    runtime.load(written).launch([*given, *written.constants, *outputs], count, threads)
    return outputs
