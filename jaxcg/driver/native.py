"""Which solves become a native kernel, and how that is laid out."""

import functools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from jaxcg.backend import cost, xla
from jaxcg.backend.native import llvm, runtime, source
from jaxcg.backend.native.control import Carry
from jaxcg.backend.native.graph import Node, UnsupportedError
from jaxcg.backend.native.source import Members, Target
from jaxcg.backend.native.stages import Stage
from jaxcg.backend.native.translate import Rule, Translator
from jaxcg.driver.program import Part, Program

# Lanes pay while the largest array of all of them together fits well into the second cache.
MAX_LANES_BYTES = 2**18
MAX_LANES = 32
# With no larger array than this, a step waits on its own results. A second vector fills the gaps.
FEW_ENTRIES = 128
# With longer vectors, larger arrays or more work in a product of two matrices, XLA's threads and
# libraries are the faster.
MAX_LENGTH, MAX_ENTRIES, MAX_MULTIPLICATIONS = 2**16, 2**20, 2**17
# A thread takes as long to start as this much work, in the units of `backend.cost`.
THREAD_COST = 3e5
# The evaluations that a solve is taken to need.
EVALUATIONS = 10

_log = logging.getLogger("jaxcg")


class Native(NamedTuple):
    """A kernel for the members of a batch.

    Attributes:
        constants: The arrays that it takes after its own inputs.
        cost: That of one member.
    """

    kernel: runtime.Kernel
    constants: list[np.ndarray]
    lanes: int
    cost: float

    def threads(self, count: int, devices: int = 1) -> int:
        """How many are worth starting, if this many devices share the cores."""
        worth = math.sqrt(count * self.cost / THREAD_COST)  # each starts the next
        return max(min(xla.cores() // devices, -(-count // self.lanes), int(worth)), 1)


def solve(program: Program, translator: Translator, operands: Carry) -> Carry:
    """One solve, in the graph of a kernel."""

    def run(part: Part, carry: Carry) -> Carry:
        return translator.run(part.jaxpr, [*(operands[k] for k in part.reads), *carry])

    def holds(part: Part, carry: Carry) -> Node:
        return run(part, carry)[0][()]

    stages = [
        Stage(functools.partial(holds, is_due), functools.partial(run, advance))
        for is_due, advance in program.stages
    ]
    return run(program.finish, translator.turn.run(run(program.begin, []), stages))


def build(
    member: Callable[[Translator, Carry], Carry],
    kinds: Sequence[Any],
    members: Members,
    step: core.Jaxpr,
    lanes: int | None,
    rules: Mapping[Any, Rule],
) -> Native | None:
    """The kernel of a `member` whose commonest work is this `step`. None if it is one for XLA.

    Nothing here depends on the count of members, so no result does.
    """
    try:
        target = _target(step, lanes)
        written = source.write(member, kinds, members, target, rules)
        kernel = runtime.load(written)
    except UnsupportedError as reason:
        _log.info("The solve is left to XLA, because of %s.", reason)
        return None
    work = EVALUATIONS * cost.estimate(step) / max(target.lanes, target.run) * 4
    return Native(kernel, written.constants, target.lanes, work)


def _target(step: core.Jaxpr, lanes: int | None) -> Target:
    equations = [equation for equation, _ in cost.equations(step)]
    kinds = [v.aval for e in equations for v in e.outvars if hasattr(v.aval, "size")]
    if any(kind.size > (MAX_LENGTH if kind.ndim == 1 else MAX_ENTRIES) for kind in kinds):
        raise UnsupportedError("its size")
    if any(e.primitive.name == "dot_general" and _is_large(e) for e in equations):
        raise UnsupportedError("a large product of matrices")
    largest = max((kind.size for kind in kinds), default=1) or 1
    itemsize = 8 if any(kind.dtype == np.float64 for kind in kinds) else 4
    width = llvm.vector_bytes() // itemsize
    if not lanes:
        vectors = 2 if largest <= FEW_ENTRIES else 1
        lanes = vectors * width if largest * llvm.vector_bytes() <= MAX_LANES_BYTES else 1
    lanes = min(lanes, MAX_LANES, max(8 * MAX_LANES_BYTES // (largest * itemsize), 1))
    return Target(1 << lanes.bit_length() - 1) if lanes > 1 else Target(run=width)


def _is_large(product: Any) -> bool:
    left, right = (operand.aval for operand in product.invars)
    summed = math.prod(left.shape[k] for k in product.params["dimension_numbers"][0][0])
    work = product.outvars[0].aval.size * summed
    return bool(work > (MAX_MULTIPLICATIONS if work > max(left.size, right.size) else MAX_ENTRIES))
