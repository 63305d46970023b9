"""A round of hops: local solves that are given up as soon as they cannot better their walkers.

A hop's variables start at ones and are in units that the search chooses. So the solve is the same
whatever the units and the origin of the user's variables.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.inputs import call
from jaxcg.inputs.bounds import Bounds
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Iterate, Options
from jaxcg.inputs.space import Space
from jaxcg.minimising import plain
from jaxcg.minimising.solve import solve_whole
from jaxcg.oracle import objective
from jaxcg.results.minimum import Result
from jaxcg.results.status import Status
from jaxcg.solvers.minimiser.state import Point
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


# Runs hops, each within these limits. Their bounds are flat vectors.
Hopper = Callable[[Hops, Limits], Ends]


class _Frame:
    """The variables z of one hop, in the arrays of the library `xp`."""

    def __init__(self, hop: Hops, bounds: Bounds, xp: Any) -> None:
        self._hop, self._outer, self._xp = hop, bounds, xp
        self.start, self._walker = xp.ones_like(hop.start), self._z(hop.walker)
        self.bounds = Bounds(*map(self._z, bounds))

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


def stepwise(make_source: Callable[[np.ndarray], plain.Source], options: Options) -> Hopper:
    """The hops by the shared solver, on the objective that is made at the first start."""
    source: Any = None
    counted = 0

    def one(hop: Hops, limits: Limits, end: Ends) -> None:
        nonlocal source
        source, frame = source or make_source(hop.start), _Frame(hop, limits.bounds, np)

        def read(z: np.ndarray) -> Point:
            nonlocal counted
            point = source.read(x := frame.x(z))
            calls = source.calls() if source.calls else counted + 1
            end.nfev[...], counted = end.nfev + calls - counted, calls
            if -np.inf < point.fun < end.fun:
                end.x[...], end.fun[...] = x, point.fun
            with np.errstate(over="ignore"):
                return Point(None, point.fun, hop.unit * point.jac, None)

        own = source._replace(space=Space.flat(hop.start), read=read, calls=None)
        with jax.enable_x64(hop.start.dtype == np.float64):
            run = plain.start(own, options, frame.start, (), limits._replace(bounds=frame.bounds))
        found = plain.complete(run, own, Options(callback=frame.is_futile), may_compile=False)
        end.status[...] = found.status

    return functools.partial(_in_turn, one)


def compiled(now: call.Call, space: Space, placement: Placement | None) -> Hopper:
    """The hops as one sweep. On a CPU it has one lane, so that no evaluation is made in vain."""
    solve = call.compiled(_hop, now.fun, now.options, space)

    def run(hops: Hops, limits: Limits) -> Ends:
        shared = (None,) * len(jax.tree.leaves((now.args, limits)))
        job = Job(solve, (hops, now.args, limits), (0,) * len(hops) + shared, len(hops.fun))
        return job.mapped(placement)(*job.operands)  # type: ignore[no-any-return]

    return run


def _hop(fun: Any, options: Options, hop: Hops, args: Any, limits: Limits, space: Space) -> Ends:
    """One hop as one program: a `call.Driver`."""
    frame = _Frame(hop, limits.bounds, jnp)
    traced, data = objective.trace(fun, options.jac, options.has_aux, space, hop.start, args)

    def reading(z: Any) -> tuple[Any, Any]:
        point = traced(frame.x(z), data)
        return point.fun, hop.unit * point.jac

    own = Options(options.method, options.line_search, jac=True, callback=frame.is_futile)
    limits = limits._replace(bounds=frame.bounds)
    found = solve_whole(reading, own, frame.start, (), limits, 1)
    return Ends(frame.x(found.x), found.fun, found.nfev, found.status)


def constrained(minimize: Callable[..., Result], space: Space) -> Hopper:
    """Hops that are plain calls of ``minimize(x0, maxfev=...)``, and are never given up.

    Until a point is feasible its value says nothing of where the solve will end.
    """

    def one(hop: Hops, limits: Limits, end: Ends) -> None:
        found = jax.device_get(minimize(space.unpack(hop.start), maxfev=limits.maxfev))
        for cell, value in zip(end, _feasible(found, space, np), strict=True):
            cell[...] = value

    return functools.partial(_in_turn, one)


def constrained_sweep(multistart: Callable[..., Result], space: Space) -> Hopper:
    """The same by one call of ``multistart(starts, maxfev=...)``."""

    def run(hops: Hops, limits: Limits) -> Ends:
        found = multistart(jax.vmap(space.unpack)(hops.start), maxfev=limits.maxfev)
        return jax.vmap(lambda one: _feasible(one, space, jnp))(jax.lax.stop_gradient(found))

    return run


def _feasible(found: Result, space: Space, xp: Any) -> Ends:
    """The end of a solve, whose value counts only if the constraints are known to hold."""
    holds = found.success | (found.violation == 0)
    return Ends(space.pack(found.x), xp.where(holds, found.fun, np.inf), found.nfev, found.status)
