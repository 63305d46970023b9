"""`global_minimize`: checks the call, runs the search, and polishes its best point."""

import contextlib
import functools
import numbers
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.api.minimize import task_of
from jaxcg.backend import xla
from jaxcg.directions.method import Method
from jaxcg.directions.products import Rule
from jaxcg.driver import solve, stepwise
from jaxcg.driver.task import Task
from jaxcg.hopping import hops, loops, moves, region, result
from jaxcg.hopping.checkpoint import Journal
from jaxcg.hopping.hops import Hopper
from jaxcg.hopping.region import Region
from jaxcg.hopping.result import GlobalResult
from jaxcg.hopping.search import Search
from jaxcg.inputs.bounds import Bounds, check_bounds
from jaxcg.inputs.callbacks import InPython
from jaxcg.inputs.limits import UNLIMITED, Limits, check_limits
from jaxcg.inputs.options import Iterate, Options, check, check_jit
from jaxcg.inputs.space import Space, as_inexact, as_start, on_host
from jaxcg.linesearch import LineSearch
from jaxcg.oracle import python
from jaxcg.oracle.capture import Call, capture
from jaxcg.oracle.compiled import Compiled
from jaxcg.results.status import Status
from jaxcg.solvers.contract import Progress
from jaxcg.sweep import engine, meshes
from jaxcg.sweep.meshes import Placement

# The default patience. A minimum that one population in five reaches is then missed by one search
# in ten if all the others end at the same value, and by one in a hundred if none do.
PATIENCE = 20
# The default of maxfev, for each variable and at least: more than that patience usually takes.
EVALUATIONS, LEAST_EVALUATIONS = 20_000, 300_000
# The search leaves one evaluation in this many to the polish, up to this many for each variable.
POLISH_SHARE, POLISH_EVALUATIONS = 10, 100
# A hop may take this many evaluations for each variable and ten more, which is several times the
# usual: without constraints, and with them.
HOP_EVALUATIONS = 20, 100


@xla.allows_transfers
def global_minimize(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *,
    x0: Any = None,
    maxfev: Any = None,
    ftarget: Any = None,
    seed: Any = 0,
    patience: int | None = None,
    walkers: int = 8,
    move: Callable[[Any, Any], Any] | None = None,
    constraints: Any = (),
    method: str | Method | Rule = "auto",
    line_search: LineSearch | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    has_aux: bool = False,
    history: int = 0,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    mesh: jax.sharding.Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    jit: bool | None = None,
) -> GlobalResult:
    """Search a box for the lowest minimum of a smooth function, by basin hopping.

    A population of walkers hops from one local minimum to another: each hop is a move and a local
    solve. When a population stops finding lower minima, a new one starts. Points where `fun` is not
    finite are walls. The best point is polished by `minimize`, and has the same derivatives. In a
    plain call, Ctrl-C returns the best point so far. The other options are those of `minimize`.

    Args:
        fun: ``fun(x, *args)``, a real scalar.
        bounds: A `Bounds`, or a ``(low, high)`` pair for each variable. Without `x0` they must be
            finite, and they give x its shape and structure.
        x0: Where the first walker starts. On a side that has no bound, the others start within four
            times its size.
        maxfev: The most evaluations of `fun`, the polish included. By default 20,000 for each
            variable, and at least 300,000.
        ftarget: Stop when the value is at most this.
        seed: An integer or a JAX key. The same seed gives the same search, though it takes another
            path under `jax.jit`.
        patience: Stop when this many populations in a row have found nothing lower. One that
            reaches the best value again counts twice. By default 20, or no limit with `ftarget`.
        walkers: How many walkers hop at a time. A large mesh or a GPU has room for more.
        move: ``move(key, x)``, written with JAX, which returns a start near the minimum ``x``. It
            joins the built-in moves, and like them is used as often as it pays.
        history: As for `minimize`, like `callback`. An iteration is a round of hops, and they see
            the best point so far, without its gradient or aux.
        progress: Show the evaluations and the best value on standard error.
        mesh: Share each round of hops out among the devices of this mesh.
        checkpoint: A file in which to save the search as it goes. The same call resumes from it,
            and one with a larger `maxfev` or `patience` goes on. Not under `jax.jit`.
        jit: True compiles the local solve now, and False drives it from Python. By default a plain
            call links it to the stored solver or, where it cannot, changes over after 10,000
            evaluations. With constraints it stays in Python.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> def rastrigin(x):
    ...     return jnp.sum((x - 1) ** 2 + 20 * jnp.sin(jnp.pi * x) ** 2)
    >>> result = jaxcg.global_minimize(rastrigin, [(-5, 5)] * 4, ftarget=1e-6)
    >>> bool(result.success), result.x.round(4).tolist()
    (True, [1.0, 1.0, 1.0, 1.0])
    """
    _check(patience, walkers, move, jit)
    check(Options(history=history, callback=callback))
    xp: Any = np if xla.is_outermost() else jnp
    bounds = list(bounds) if isinstance(bounds, zip) else bounds
    like = region.template(bounds) if x0 is None else as_start(x0)
    options = check(Options(method, line_search))
    placement = meshes.place(mesh, [np.zeros(())], (None,))
    if (path := engine.check(checkpoint)) and placement and placement.spans_processes:
        raise ValueError("A search on a mesh of several processes has no checkpoint. Drop it.")
    is_compiled = bool(jit or placement) or xp is jnp
    task = task_of(fun, jac, has_aux, constraints, like, args, Limits(bounds=bounds), options)
    if is_compiled:
        now: Any = capture(
            task.functions[:1], options, like, args, whole=bool(placement), as_given=True
        )
    else:
        task = solve.as_written(task)
        now = solve.capture(task._replace(functions=task.functions[:1]))
    with contextlib.nullcontext() if now else jax.enable_x64(True):  # Python computes in float64
        like = on_host(like) if xp is np else as_inexact(like)
        bounds = check_bounds(Bounds() if bounds is None else bounds, like)
    space = Space.flat(like)
    start = None if x0 is None else _constant(space.pack(like))
    where = Region.of(_constant(bounds), space, start, xp)

    if maxfev is None:
        maxfev = max(EVALUATIONS * space.size, LEAST_EVALUATIONS)
    if patience is None:
        patience = PATIENCE if ftarget is None else UNLIMITED
    _, ftarget, _, maxfev, _ = _constant(check_limits(Limits(None, ftarget, None, maxfev)))
    maxfev = xp.asarray(maxfev).astype(np.int32)
    budget = maxfev - xp.minimum(maxfev // POLISH_SHARE + 1, POLISH_EVALUATIONS * space.size)
    most = HOP_EVALUATIONS[len(task.functions) > 1] * (space.size + 10)
    key, own_move = _key(seed, xp), move and _flat_move(move, space)
    search = Search(xp, where, start, key, walkers, budget, most, ftarget, patience, own_move)
    shown = callback and functools.partial(
        _show, InPython(callback) if xp is np else callback, space
    )
    rounds = loops.Rounds.of(search, shown, history, progress)

    task = task._replace(limits=Limits(bounds=bounds))
    in_steps, at_once = _hoppers(task, now, space, placement, is_compiled, jit)
    if (
        in_steps
        and at_once
        and (linked := hops.linked(now, space, *loops.request(search, search.begin())))
    ):
        in_steps, at_once = None, linked
    journal = Journal(path, search, task, space) if path else None
    with journal.held() if journal else contextlib.nullcontext():
        if xp is np:
            watch = loops.on_host(rounds, in_steps, at_once, journal)
        else:
            watch = loops.traced(rounds, at_once)  # type: ignore[arg-type]
    end = rounds.finish(watch._replace(rows=None))
    last = end.own._replace(status=end.status)
    try:  # after Ctrl-C, then or now, it takes no more evaluations
        if xp is jnp or last.status != Status.CALLBACK:
            polished = _local(task, space.unpack(end.x), maxfev - end.nfev)
            return result.join(search, watch, last, polished, space)
    except KeyboardInterrupt:
        if xp is jnp:
            raise
    last = last._replace(status=np.int32(Status.CALLBACK))
    return result.join(search, watch, last, result.unpolished(last, space), space)


def _hoppers(
    task: Task, call: Call | None, space: Space, placement: Placement | None, is_compiled: bool,
    jit: bool | None,
) -> tuple[Hopper | None, Hopper | None]:  # fmt: skip
    """What makes a round of hops from Python, and what makes it in one program."""

    mesh: Any = placement and placement.mesh

    def sweep(starts: Any, maxfev: Any) -> Any:
        own = task._replace(x0=starts, limits=task.limits._replace(maxfev=maxfev))
        return engine.solve(own, engine.Batching(mesh=mesh))

    def in_python(x: np.ndarray, left: int) -> python.Objective:
        return python.Objective(task.functions[0], site._replace(x0=x, maxfev=left))

    if len(task.functions) > 1 and is_compiled:
        return None, hops.constrained_sweep(sweep, space)
    if len(task.functions) > 1:
        return hops.constrained(functools.partial(_local, task), space), None
    if call is None:
        site = stepwise.site_of(task._replace(steps=None))
        return functools.partial(hops.stepwise, in_python, task), None
    call = call._replace(args=_constant(call.args))
    if is_compiled or xla.is_spread(jax.tree.leaves(call.args)):
        return None, hops.compiled(call, space, placement)
    oracle = Compiled(call, call.functions[0], space)
    in_steps = functools.partial(hops.stepwise, lambda *_: oracle, task)
    return in_steps, hops.compiled(call, space, placement) if jit is None else None


def _local(task: Task, x0: Any, maxfev: Any) -> Any:
    """One local solve."""
    task = task._replace(x0=x0, limits=task.limits._replace(maxfev=maxfev))
    return solve.run(task, solve.capture(task))


def _show(callback: Callable[..., Any], space: Space, now: Progress) -> Any:
    return callback(Iterate(space.unpack(now.x), now.fun, space.unpack(now.jac), *now[3:7]))


def _check(patience: Any, walkers: Any, move: Any, jit: Any) -> None:
    if not (move is None or callable(move)):
        raise TypeError(f"move must be None or a function move(key, x), not {move!r}.")
    check_jit(jit)
    if not (patience is None or _is_whole(patience, 0)):
        raise ValueError(f"patience must be None or an integer >= 0, not {patience!r}.")
    if not _is_whole(walkers, 1):
        raise ValueError(f"walkers must be an integer >= 1, not {walkers!r}.")


def _is_whole(value: Any, least: int) -> bool:
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return is_integer and bool(value >= least)


def _key(seed: Any, xp: Any) -> Any:
    """Two 32-bit integers."""
    if _is_whole(seed, 0):
        return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)
    if isinstance(seed, jax.Array) and not seed.ndim and jnp.issubdtype(seed.dtype, jnp.integer):
        return xp.asarray([0, seed]).astype(np.uint32)
    try:
        return xp.asarray(jax.random.bits(seed, (2,), np.uint32))
    except (TypeError, ValueError):
        raise ValueError(f"seed must be an integer >= 0 or a JAX key, not {seed!r}.") from None


def _constant(values: Any) -> Any:
    """The search has no derivative. The polish supplies them."""
    return jax.tree.map(
        lambda a: lax.stop_gradient(a) if isinstance(a, jax.core.Tracer) else a, values
    )


def _flat_move(move: Callable[[Any, Any], Any], space: Space) -> Callable[..., Any]:
    """The user's move, as `Search` calls it."""

    def one(key: Any, x: Any) -> Any:
        moved = move(key, space.unpack(x))
        space.check(moved, "What move returns")
        return lax.stop_gradient(space.pack(moved))

    def each(data: Any, number: Any, x: Any) -> Any:
        key = jax.random.fold_in(moves.as_key(~data), number)  # apart from the search's own draws
        return jax.vmap(one)(jax.random.split(key, len(x)), x)

    return jax.jit(each)
