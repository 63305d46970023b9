"""`Stepper`: a solve one iteration at a time."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg.api.scipy_keywords import read_jac
from jaxcg.backend import sharding, xla
from jaxcg.directions.method import Method
from jaxcg.directions.products import Rule
from jaxcg.driver import observers
from jaxcg.driver.task import Program, checked_limits, compiled, traced_problem
from jaxcg.inputs.limits import Limits, fill_limits
from jaxcg.inputs.options import Iterate, Options, check
from jaxcg.inputs.space import Space, as_start
from jaxcg.linesearch import LineSearch
from jaxcg.oracle.capture import Call, capture
from jaxcg.oracle.function import Function, checked
from jaxcg.results.minimum import Result
from jaxcg.solvers import contract
from jaxcg.solvers.algorithm import Problem
from jaxcg.solvers.minimiser.algorithm import Minimisation
from jaxcg.solvers.minimiser.solver import ending
from jaxcg.solvers.minimiser.state import State, is_running, reopen


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StepperState:
    """A solve between two iterations. It is a pytree of arrays: `Stepper.result` reads it."""

    _inner: State
    _space: Space = dataclasses.field(metadata={"static": True})

    @property
    def done(self) -> Array:
        """Whether a stopping test holds."""
        return ~is_running(self._inner)

    def __repr__(self) -> str:
        return f"StepperState(nit={self._inner.tally.nit}, fun={self._inner.point.fun})"


class Stepper:
    """The iteration of `minimize`, for a loop of your own.

    The arguments mean what they do in `minimize`. The methods are compiled, have no side effects,
    and work under `jax.jit`, `jax.vmap` and `jax.lax.scan`. `init` reads the objective as it is
    then, and `step` goes on with that. The state can be pickled, but its layout is private: across
    releases keep ``result.x`` instead.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> stepper = jaxcg.Stepper(lambda x, centre: jnp.sum(jnp.cosh(x - centre)))
    >>> state = stepper.init(jnp.zeros(2), args=(3.0,))
    >>> while not state.done:
    ...     state = stepper.step(state, args=(3.0,))
    >>> stepper.result(state).x.round(6).tolist()
    [3.0, 3.0]
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        *,
        bounds: Any = None,
        method: str | Method | Rule = "auto",
        line_search: LineSearch | None = None,
        gtol: Any = None,
        norm: float = 2,
        ftarget: Any = None,
        maxiter: Any = None,
        maxfev: Any = None,
        jac: Callable[..., Any] | bool | None = None,
        has_aux: bool = False,
        precondition: Callable[..., Any] | None = None,
        callback: Callable[[Iterate], Any] | None = None,
    ) -> None:
        self._function = Function(checked(fun), read_jac(jac)[0], True, has_aux)
        self._options = check(Options(method, line_search, norm, precondition, callback=callback))
        self._given = Limits(gtol, ftarget, maxiter, maxfev, bounds)
        checked_limits(self._given._replace(bounds=None))
        self._reading: _Reading | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reading": None}  # a trace cannot be pickled

    def init(self, x0: Any, args: Any = ()) -> StepperState:
        """The state at `x0`, after one evaluation and no iteration."""
        x0 = as_start(x0)
        traced, limits = self._read(x0, args)
        blank = _run(_blank, traced, sharding.beside(x0, traced.args), limits)
        if xla.is_outermost():
            self._remember(blank, args, traced, limits)
        return _run(_iterate, traced, blank, limits)

    def step(self, state: StepperState, args: Any = ()) -> StepperState:
        """The state after one more iteration, or the same one if the solve is done.

        `args` must be those given to `init`. A solve that stopped at ``maxiter``, ``maxfev`` or
        ``gtol`` goes on under a `Stepper` that allows more.
        """
        reading = self._recall(_checked(state))
        if reading is not None and reading.is_for(args):
            return _run(_iterate, reading.traced, state, reading.limits)
        traced, limits = self._read(_variables(state), args)
        if xla.is_outermost():
            self._remember(state, args, traced, limits)
        return _run(_iterate, traced, state, limits)

    def result(self, state: StepperState) -> Result:
        """The result so far. Until the solve is done its status is -1, which is no `Status`."""
        reading = self._recall(_checked(state))
        limits = (
            checked_limits(self._given, _variables(state)) if reading is None else reading.limits
        )
        return _run(_result, Call((), Options(norm=self._options.norm)), state, limits)

    def _read(self, x: Any, args: Any) -> tuple[Call, Limits]:
        return capture((self._function,), self._options, x, args), checked_limits(self._given, x)

    def _remember(self, state: StepperState, args: Any, traced: Call, limits: Limits) -> None:
        self._reading = _Reading(state._space, jax.tree.flatten(args), traced, limits)

    def _recall(self, state: StepperState) -> "_Reading | None":
        reading = self._reading
        if reading is None or not xla.is_outermost() or reading.space != state._space:
            return None
        return None if reading.limits.maxfev.is_deleted() else reading


class _Reading(NamedTuple):
    """The objective as it was last traced, which spares each step a trace of its own."""

    space: Space
    args: tuple[list[Any], Any]  # the user's, flattened
    traced: Call
    limits: Limits

    def is_for(self, args: Any) -> bool:
        leaves, structure = jax.tree.flatten(args)
        return structure == self.args[1] and all(map(operator.is_, leaves, self.args[0]))


def _run(program: Program, traced: Call, operand: Any, limits: Limits) -> Any:
    return compiled(program, traced)(operand, traced.args, limits)


def _variables(state: StepperState) -> Any:
    """The types of the user's variables."""
    _refuse_batch(state)
    return jax.eval_shape(state._space.unpack, state._inner.point.x)


def _checked(state: Any) -> StepperState:
    if not isinstance(state, StepperState):
        raise TypeError(f"Pass the state that init or step returned, not {type(state).__name__}.")
    return state


def _blank(call: Call, x0: Any, limits: Limits) -> StepperState:
    problem = traced_problem(call, x0, limits, Space.of)
    return StepperState(Minimisation().whole(problem)[0].begin(), problem.space)


def _iterate(call: Call, state: StepperState, limits: Limits) -> StepperState:
    """One iteration or, from a blank state, the first evaluation: both share one compilation."""
    _refuse_batch(state)
    problem = traced_problem(call, state._space.unpack(state._inner.point.x), limits, Space.of)
    solver, read = Minimisation().whole(problem)
    if _shapes(state._inner) != _shapes(jax.eval_shape(solver.begin)):
        raise ValueError(
            "This state comes from a Stepper with another method or objective. Use that Stepper, "
            "or begin anew with init(its_stepper.result(state).x)."
        )
    start = reopen(state._inner, problem.limits)

    def has_stepped(watch: observers.Watch) -> Array:
        tally = watch.inner.tally
        return (tally.nit > start.tally.nit) | ((start.tally.nfev == 0) & (tally.nfev > 0))  # type: ignore[no-any-return]

    watched = observers.watching(solver, Minimisation(), problem)
    last = contract.run(watched.stages(read), watched.watch(start), until=has_stepped)
    tally = last.inner.tally
    tally = tally._replace(status=observers.stopped(tally.status, last.is_stopped))
    return StepperState(last.inner._replace(tally=tally), state._space)


def _result(call: Call, state: StepperState, limits: Limits) -> Result:
    _refuse_batch(state)
    space, x = state._space, state._inner.point.x
    problem = Problem(space, x, fill_limits(limits, x, space), (), call)
    end = ending(state._inner, problem.limits, call.options.norm == np.inf)
    return Minimisation().report(problem, end)


def _refuse_batch(state: StepperState) -> None:
    if np.ndim(state._inner.tally.status):
        raise ValueError("This is a batch of states. Use jax.vmap(stepper.step), and so on.")


def _shapes(state: State) -> Any:
    return jax.tree.structure(state), [leaf.shape for leaf in jax.tree.leaves(state)]
