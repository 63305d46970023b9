"""A solver that only a trace can make, compiled with its functions as a step that Python calls.

A sparse problem's solver knows its pattern, so no stored one serves. This lets a callback in Python
watch it even so.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcg.backend import host
from jaxcg.driver.task import traced_problem
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import check
from jaxcg.inputs.space import Space
from jaxcg.oracle.capture import Call
from jaxcg.solvers.algorithm import Algorithm, Problem
from jaxcg.solvers.contract import End, Progress, Solver


class _Shown(NamedTuple):
    state: Any
    is_running: Array
    progress: Progress
    end: End


class _Programs:
    """Those of a call without its data. Each takes a state, and then a whole solve's operands."""

    def __init__(self, outline: Call, algorithm: Algorithm) -> None:
        self._outline, self._algorithm = outline._replace(options=check(outline.options)), algorithm
        self.step = host.Stepped(self._step)
        self.lacks_recipe = jax.jit(self._lacks_recipe)

    def _problem(self, x0: Any, args: tuple[Any, ...], limits: Limits) -> Problem:
        call = self._outline._replace(args=self._outline.pins.into(args))
        return traced_problem(call, x0, limits, Space.flat)

    def _lacks_recipe(self, *operands: Any) -> tuple[int, ...]:
        """The answer is in the type, so that nothing need be compiled."""
        return (0,) * (self._algorithm.stored(self._problem(*operands)) is None)

    def _step(self, state: Any, *operands: Any) -> _Shown:
        solver, read = self._algorithm.whole(self._problem(*operands))
        new = solver.begin() if state is None else solver.tell(state, read(solver.ask(state)))
        return _Shown(new, solver.is_running(new), solver.progress(new), solver.finish(new))


def find(call: Call, algorithm: Algorithm, x0: Any, limits: Limits) -> Solver | None:
    """The solver, unless a stored one serves this problem when it is traced."""
    programs, operands = call.kept(_Programs, algorithm), (x0, call.args, limits)
    return (
        _Unstored(programs.step, operands) if programs.lacks_recipe.eval_shape(*operands) else None
    )


class _Unstored(Solver):
    """It takes its own readings."""

    def __init__(self, step: host.Stepped, operands: tuple[Any, ...]) -> None:
        self._first: _Shown = step.on(None, *operands)(None)
        self._step = step.on(self._first.state, *operands)

    def begin(self) -> _Shown:
        return self._first

    def is_running(self, shown: _Shown) -> Array:
        return shown.is_running

    def ask(self, shown: _Shown) -> None:
        return None

    def tell(self, shown: _Shown, reading: None) -> _Shown:
        return self._step(shown.state)  # type: ignore[no-any-return]

    def progress(self, shown: _Shown) -> Progress:
        return shown.progress

    def finish(self, shown: _Shown) -> End:
        return shown.end
