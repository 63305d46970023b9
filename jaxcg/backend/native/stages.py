"""A loop in stages, from which a lane can leave for another member while the rest are midway.

A kernel with several lanes runs its program once a *turn*. The first such loop in it keeps its
carry from turn to turn, and starts afresh only in lanes that have a new member. What comes before
it is computed again each turn, and what comes after it only for the lanes that have ended.
"""

import functools
import operator
from collections.abc import Callable, Sequence

from jaxcg.backend.native import control
from jaxcg.backend.native.arrays import Arrays, Unrolling
from jaxcg.backend.native.control import Carry, Outcome
from jaxcg.backend.native.graph import BOOL, Node
from jaxcg.backend.native.schedule import Moves

# Loops compile sooner, and unrolled code runs faster. So only the commonest stage is unrolled far.
COMMON, RARE = Unrolling(8, 72), Unrolling(2, 4)

# Whether one kind of work is due, and its advance.
Stage = tuple[Callable[[Carry], Node], Callable[[Carry], Carry]]


class Turn:
    """What a program needs to know of the turn, and what it leaves for the next.

    Attributes:
        is_new: The buffer that says which lanes have a new member.
        kept: The moves that save the carry.
        has_ended: Whether a lane's outputs are ready.
    """

    def __init__(self, arrays: Arrays, resumes: bool) -> None:
        self.arrays, self.graph, self._resumes = arrays, arrays.graph, resumes
        self.is_new = self.graph.given(BOOL, 1, varies=True)
        self.kept: Moves = []
        self.has_ended = self.graph.true
        self._end: Callable[[Carry], Outcome] | None = None

    def run(self, first: Carry, stages: Sequence[Stage]) -> Carry:
        """The carry once no stage is due. The commonest stage is the last."""
        arrays = self.arrays

        def is_due(carry: Carry) -> Node:
            return functools.reduce(operator.or_, (test(carry) for test, _ in stages))

        if not (self._resumes and self.graph.region is self.graph.root):
            if len(stages) == 1:
                return self._each(stages, False, first)
            return control.loop(arrays, first, is_due, functools.partial(self._each, stages, False))
        buffers = [self.graph.given(a.dtype, a.size, varies=True) for a in first]
        old = [arrays.of_buffer(a.shape, buffer) for a, buffer in zip(first, buffers, strict=True)]
        is_new = self.graph.load(self.is_new, 0)
        carry = control.branch(arrays, [(~is_new, lambda: old), (is_new, lambda: first)])
        carry = self._each(stages, True, carry)
        self.kept = list(zip(buffers, map(arrays.move, carry), strict=True))
        self.has_ended = ~is_due(carry)
        self._end = control.begin_arm(arrays, self.has_ended)
        return carry

    def outputs(self, found: Carry) -> Carry:
        """What the program gives, to be read where a lane `has_ended`."""
        return control.merge(self.arrays, [self._end(found)]) if self._end else found

    def _each(self, stages: Sequence[Stage], yields: bool, carry: Carry) -> Carry:
        arrays, outer = self.arrays, self.arrays.unrolling
        is_rare = self._end is not None  # a further solve, such as one after a failure
        for stage in stages:
            arrays.unrolling = COMMON if stage is stages[-1] and not is_rare else RARE
            carry = control.loop(arrays, carry, *stage, yields=yields)
        arrays.unrolling = outer
        return carry
