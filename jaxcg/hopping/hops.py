"""A round of hops: local solves that are given up as soon as they cannot better their walkers.

A hop's variables start at ones and are in units that the search chooses. So the solve is the same
whatever the units and the origin of the user's variables.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.driver import solve, whole
from jaxcg.driver import stepwise as from_python
from jaxcg.driver.task import Task
from jaxcg.driver.task import compiled as compiled_program
from jaxcg.inputs.bounds import Bounds
from jaxcg.inputs.limits import Limits, fill_limits
from jaxcg.inputs.options import Iterate
from jaxcg.inputs.space import Space
from jaxcg.oracle import objective
from jaxcg.oracle.capture import Call
from jaxcg.oracle.function import Point, ScalarOracle
from jaxcg.results.minimum import Result
from jaxcg.results.status import Status
from jaxcg.solvers.algorithm import Problem
from jaxcg.solvers.minimiser.algorithm import Minimisation
from jaxcg.sweep.job import Job
from jaxcg.sweep.meshes import Placement


class Hops(NamedTuple):
    """A row for each hop, or one such row."""

    start: Any
    unit: Any  # of each variable
    walker: Any  # the point that it left,
    fun: Any  # and the value there, which is infinite for a new start
    back: Any  # the root mean square distance from the walker, in `unit`, at which it has returned


class Ends(NamedTuple):
    """How they ended. The status of one that was given up is `Status.CALLBACK`."""

    x: Any
    fun: Any
    nfev: Any
    status: Any


# Runs hops, each within these limits, and all within so many calls. The bounds are flat vectors.
Hopper = Callable[[Hops, Limits, Any], Ends]


class _Frame:
    """The variables z of one hop, and the oracle in them, in the arrays of the library `xp`."""

    aux_types = None

    def __init__(self, hop: Hops, bounds: Bounds, oracle: ScalarOracle, xp: Any) -> None:
        self._hop, self._outer, self._oracle, self._xp = hop, bounds, oracle, xp
        self.start, self._walker = xp.ones_like(hop.start), self._z(hop.walker)
        self.bounds = Bounds(*map(self._z, bounds))
        self.eps, self.cost = oracle.eps, oracle.cost

    def gradient(self, z: Any) -> Point:
        point = self._read(self.x(z))
        with np.errstate(over="ignore"):
            return Point(z, point.fun, self._hop.unit * point.jac, None)

    def _read(self, x: Any) -> Point:
        return self._oracle.gradient(x)

    def _z(self, x: Any) -> Any:
        return 1 + (x - self._hop.start) / self._hop.unit

    def x(self, z: Any) -> Any:
        """The user's variables, which rounding must not take outside their bounds."""
        return self._xp.clip(self._hop.start + self._hop.unit * (z - 1), *self._outer)

    def is_futile(self, now: Iterate) -> Any:
        """Whether the hop is still above its walker, and has returned to it or cannot get lower.

        In a convex basin the fall that is left is at most the slope times the distance to the
        bottom, and the bottom is seldom further off than the walker is.
        """
        z, g, hop = now.x, now.jac, self._hop
        held = ((z <= self.bounds.lower) & (g > 0)) | ((z >= self.bounds.upper) & (g < 0))
        above, squares = now.fun - hop.fun, (z - self._walker) ** 2
        with np.errstate(all="ignore"):
            hopeless = ((self._xp.where(held, 0, g) / above) ** 2).sum() * squares.sum() < 1
        return (above >= 0) & (hopeless | (squares.sum() < len(z) * hop.back**2))


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a round. Its argument is the `Ends` so far."""


def _in_turn(one: Callable[[Hops, Limits, Ends], None], hops: Hops, limits: Limits) -> Ends:
    """Each hop from Python. `one` writes to its row of the ends, as it goes if it can."""
    nfev = np.zeros(len(hops.fun), np.int32)
    ends = Ends(hops.start.copy(), np.full_like(hops.fun, np.inf), nfev, nfev + Status.STALLED)
    try:
        for row, hop in enumerate(zip(*hops, strict=True)):
            one(Hops(*hop), limits, Ends._make(a[row, ...] for a in ends))
    except KeyboardInterrupt:
        raise Interrupted(ends) from None
    return ends


def stepwise(
    make_oracle: Callable[[np.ndarray, int], ScalarOracle], task: Task, hops: Hops, limits: Limits,
    left: int,
) -> Ends:  # fmt: skip
    """A round by the stored solver, on an oracle for its first start and the calls that are left.

    An oracle in Python has a memory, of its steps and of being spent. None outlives its round.
    """
    oracle: Any = None
    counted = 0

    def one(hop: Hops, limits: Limits, end: Ends) -> None:
        nonlocal oracle
        oracle = oracle or make_oracle(hop.start, left)

        class Noting(_Frame):
            def _read(self, x: np.ndarray) -> Point:
                nonlocal counted
                point = oracle.gradient(x)
                calls = getattr(oracle, "calls", counted + 1)
                end.nfev[...], counted = end.nfev + calls - counted, calls
                if -np.inf < point.fun < end.fun:
                    end.x[...], end.fun[...] = x, point.fun
                return point

        frame, space = Noting(hop, limits.bounds, oracle, np), Space.flat(hop.start)
        own = task._replace(functions=(), options=task.options._replace(callback=frame.is_futile))
        limits = limits._replace(bounds=frame.bounds)
        problem = from_python.problem_of(own, space, frame.start, limits, [frame])
        end.status[...] = from_python.loop(task.algorithm, problem).status  # type: ignore[union-attr]

    return _in_turn(one, hops, limits)


def compiled(call: Call, space: Space, placement: Placement | None) -> Hopper:
    """The hops as one sweep. On a CPU it has one lane, so that no evaluation is made in vain."""
    one = compiled_program(_hop, call, space)

    def run(hops: Hops, limits: Limits, _: Any) -> Ends:
        shared = (None,) * len(jax.tree.leaves((call.args, limits)))
        job = Job(one, (hops, call.args, limits), (0,) * len(hops) + shared, len(hops.fun))
        return job.mapped(placement)(*job.operands)  # type: ignore[no-any-return]

    return run


def linked(call: Call, space: Space, rows: Hops, limits: Limits) -> Hopper | None:
    """Rounds like this one, as a loop around the stored solver. None if that cannot be called."""
    operands, program = (rows, call.args, limits), compiled_program(_round, call, space)
    known, key = call.kept(_programs, program), program.signature(operands)
    if key not in known and solve.can_link(operands):
        try:
            known[key] = whole.as_one_call(program, operands)
        except solve.UnlinkedError:
            known[key] = None
    run = known.get(key)
    return run and (lambda hops, limits, _: run(hops, call.args, limits))


def _programs(*_: Any) -> dict[Any, Any]:
    return {}


def _round(call: Call, hops: Hops, limits: Limits, space: Space) -> Ends:
    """Linked hops in turn: a `Program`."""
    return jax.lax.map(lambda hop: _hop(call, hop, limits, space, True), hops)  # type: ignore[no-any-return]


def _hop(call: Call, hop: Hops, limits: Limits, space: Space, links: bool = False) -> Ends:
    """One hop: a `Program`."""
    oracle = objective.trace(call.functions[0], space, hop.start, call.args)
    frame, flat = _Frame(hop, limits.bounds, oracle, jnp), Space.flat(hop.start)
    call = call._replace(options=call.options._replace(callback=frame.is_futile))
    limits = fill_limits(limits._replace(bounds=frame.bounds), frame.start, flat)
    problem, algorithm = Problem(flat, frame.start, limits, (frame,), call), Minimisation()
    if links:
        end = solve.linked_loop(algorithm, problem, links)
    else:
        end = solve.loop(algorithm, problem, *algorithm.whole(problem), 1)
    return Ends(frame.x(end.x), end.fun, end.nfev, end.status)


def constrained(minimize: Callable[..., Result], space: Space) -> Hopper:
    """Hops that are plain calls of ``minimize(x0, maxfev=...)``, and are never given up.

    Until a point is feasible its value says nothing of where the solve will end.
    """

    def one(hop: Hops, limits: Limits, end: Ends) -> None:
        found = jax.device_get(minimize(space.unpack(hop.start), maxfev=limits.maxfev))
        for cell, value in zip(end, _feasible(found, space, np), strict=True):
            cell[...] = value

    return lambda hops, limits, _: _in_turn(one, hops, limits)


def constrained_sweep(multistart: Callable[..., Result], space: Space) -> Hopper:
    """The same by one call of ``multistart(starts, maxfev=...)``."""

    def run(hops: Hops, limits: Limits, _: Any) -> Ends:
        found = multistart(jax.vmap(space.unpack)(hops.start), maxfev=limits.maxfev)
        return jax.vmap(lambda one: _feasible(one, space, jnp))(jax.lax.stop_gradient(found))

    return run


def _feasible(found: Result, space: Space, xp: Any) -> Ends:
    """The end of a solve, whose value counts only if the constraints are known to hold."""
    holds = found.success | (found.violation == 0)
    return Ends(space.pack(found.x), xp.where(holds, found.fun, np.inf), found.nfev, found.status)
