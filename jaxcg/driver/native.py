"""Which solves become a native kernel, and how that is laid out."""

import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.core import AbstractValue
from jax.extend import core

from jaxcg.backend import cost, xla
from jaxcg.backend.native import cuda, runtime, source, targets
from jaxcg.backend.native.control import Carry
from jaxcg.backend.native.graph import Node, UnsupportedError
from jaxcg.backend.native.source import Members
from jaxcg.backend.native.translate import Rules, Translator
from jaxcg.driver.program import Part, TracedSolver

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

    kernel: runtime.Kernel  # or a GPU's, which has only `call`
    constants: list[np.ndarray]
    lanes: int
    cost: float

    def threads(self, count: int, devices: int = 1) -> int:
        """How many are worth starting, if this many devices share the cores."""
        worth = math.sqrt(count * self.cost / THREAD_COST)  # each starts the next
        return max(min(xla.cores() // devices, -(-count // self.lanes), int(worth)), 1)


def solve(program: TracedSolver, translator: Translator, operands: Carry) -> Carry:
    """One solve, in the graph of a kernel."""

    def run(part: Part, carry: Carry) -> Carry:
        return translator.run(part.jaxpr, [*(operands[k] for k in part.reads), *carry])

    def holds(part: Part, carry: Carry) -> Node:
        return run(part, carry)[0][()]

    stages = [
        (functools.partial(holds, is_due), functools.partial(run, advance))
        for is_due, advance in program.stages
    ]
    return run(program.finish, translator.turn.run(run(program.begin, []), stages))


def build(
    member: Callable[[Translator, Carry], Carry],
    kinds: Sequence[AbstractValue],
    members: Members,
    step: core.Jaxpr,
    lanes: int | None,
    rules: Rules,
    platform: str = "cpu",
    most: int = targets.MAX_LANES,
) -> Native | None:
    """The kernel of a `member` whose commonest work is this `step`. None if it is one for XLA."""
    try:
        target = targets.choose(step, lanes, platform, most)
        written = source.write(member, kinds, members, target, rules)
        kernel: Any = runtime.load(written) if platform == "cpu" else cuda.Kernel(written)
    except UnsupportedError as reason:
        _log.info("The solve is left to XLA, because of %s.", reason)
        return None
    work = EVALUATIONS * cost.estimate(step) / max(target.lanes, target.run) * 4
    return Native(kernel, written.constants, target.lanes, work)
