"""`Stepper`: a solve one iteration at a time."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg.backend import sharding, xla
from jaxcg.directions.method import Method
from jaxcg.directions.products import Rule
from jaxcg.inputs import call
from jaxcg.inputs.bounds import check_bounds
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Iterate, Options, check, fill_limits, make_plan
from jaxcg.inputs.problem import prepare
from jaxcg.inputs.space import Space, as_start
from jaxcg.linesearch import LineSearch
from jaxcg.results import minimum as result
from jaxcg.results.minimum import Result
from jaxcg.solvers import contract
from jaxcg.solvers.minimiser.solver import Carry
from jaxcg.solvers.minimiser.state import State, is_running, reopen


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StepperState:
    """A solve between two iterations. It is a pytree of arrays: `Stepper.result` reads it."""

    _inner: State
    _space: Space = dataclasses.field(metadata={"static": True})
    _cost: float = dataclasses.field(metadata={"static": True})
    _eps: float = dataclasses.field(metadata={"static": True})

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
    then, and `step` goes on with that.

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
        self._fun, self._bounds = fun, bounds
        self._options = check(
            Options(method, line_search, norm, jac, has_aux, precondition, callback=callback)
        )
        self._thresholds = (gtol, ftarget, maxiter, maxfev)
        call.limits(*self._thresholds)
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
        limits = self._limits(_variables(state)) if reading is None else reading.limits
        return _run(_result, call.Call(None, self._outline, ()), state, limits)

    @functools.cached_property
    def _outline(self) -> Options:
        """The options for `result`, which calls none of the user's functions."""
        options, method = self._options, self._options.method
        return options._replace(
            method=Method(_uncalled, restart=method.restart) if callable(method.rule) else method,
            jac=None,
            precondition=options.precondition and _uncalled,
            callback=None,
        )

    def _read(self, x: Any, args: Any) -> tuple[call.Call, Limits]:
        return call.capture(self._fun, self._options, x, args), self._limits(x)

    def _limits(self, x: Any) -> Limits:
        return call.limits(*self._thresholds)._replace(bounds=check_bounds(self._bounds, x))

    def _remember(self, state: StepperState, args: Any, traced: call.Call, limits: Limits) -> None:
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
    traced: call.Call
    limits: Limits

    def is_for(self, args: Any) -> bool:
        leaves, structure = jax.tree.flatten(args)
        return structure == self.args[1] and all(map(operator.is_, leaves, self.args[0]))


def _run(driver: call.Driver, traced: call.Call, operand: Any, limits: Limits) -> Any:
    return call.compiled(driver, traced.fun, traced.options)(operand, traced.args, limits)


def _uncalled(*args: Any) -> Any:
    raise AssertionError("A result is read from the state alone.")


def _variables(state: StepperState) -> Any:
    """The types of the user's variables."""
    _refuse_batch(state)
    return jax.eval_shape(state._space.unpack, state._inner.point.x)


def _checked(state: Any) -> StepperState:
    if not isinstance(state, StepperState):
        raise TypeError(f"Pass the state that init or step returned, not {type(state).__name__}.")
    return state


def _blank(fun: Any, options: Options, x0: Any, args: Any, limits: Limits) -> StepperState:
    problem = prepare(fun, options, x0, args, limits)
    objective = problem.objective
    return StepperState(
        problem.solver().begin().state, problem.space, objective.cost, objective.eps
    )


def _iterate(
    fun: Any, options: Options, state: StepperState, args: Any, limits: Limits
) -> StepperState:
    """One iteration or, from a blank state, the first evaluation: both share one compilation."""
    _refuse_batch(state)
    problem = prepare(fun, options, state._space.unpack(state._inner.point.x), args, limits)
    solver = problem.solver()
    if _shapes(state._inner) != _shapes(jax.eval_shape(solver.begin).state):
        raise ValueError(
            "This state comes from a Stepper with another method or objective. Use that Stepper, "
            "or begin anew with init(its_stepper.result(state).x)."
        )
    start = reopen(state._inner, problem.limits)

    def has_stepped(carry: Carry) -> Array:
        tally = carry.state.tally
        return (tally.nit > start.tally.nit) | ((start.tally.nfev == 0) & (tally.nfev > 0))

    inner, _ = contract.run(solver.stages(problem.evaluate), Carry(start), until=has_stepped)
    return dataclasses.replace(state, _inner=inner)


def _result(fun: Any, options: Options, state: StepperState, args: Any, limits: Limits) -> Result:
    _refuse_batch(state)
    space, x = state._space, state._inner.point.x
    plan = make_plan(options, space, x, args, cost=state._cost, eps=state._eps)
    return result.from_state(plan, fill_limits(limits, x, space), space, state._inner)


def _refuse_batch(state: StepperState) -> None:
    if np.ndim(state._inner.tally.status):
        raise ValueError("This is a batch of states. Use jax.vmap(stepper.step), and so on.")


def _shapes(state: State) -> Any:
    return jax.tree.structure(state), [leaf.shape for leaf in jax.tree.leaves(state)]
