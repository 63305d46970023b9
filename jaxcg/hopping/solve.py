"""`global_minimize`: checks the call, runs the search, and polishes its best point."""

import contextlib
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.backend import xla
from jaxcg.directions.method import Method
from jaxcg.directions.products import Rule
from jaxcg.hopping import hops, loops, moves, region, result
from jaxcg.hopping.hops import Hopper
from jaxcg.hopping.region import Region
from jaxcg.hopping.result import GlobalResult
from jaxcg.hopping.search import Search, State
from jaxcg.inputs import call
from jaxcg.inputs.bounds import Bounds, check_bounds
from jaxcg.inputs.constraints import gather
from jaxcg.inputs.options import UNLIMITED, Options, check, check_limits
from jaxcg.inputs.space import Space, as_inexact, as_start, on_host
from jaxcg.linesearch import LineSearch
from jaxcg.minimising import traced
from jaxcg.minimising.untraced import Objective
from jaxcg.oracle import fidelity, untraced
from jaxcg.results.status import Status
from jaxcg.solve import minimize
from jaxcg.sweep import meshes, multistart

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
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    progress: bool = False,
    mesh: jax.sharding.Mesh | None = None,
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
        seed: An integer or a JAX key. The same seed gives the same search.
        patience: Stop when this many populations in a row have found nothing lower. One that
            reaches the best value again counts twice. By default 20, or no limit with `ftarget`.
        walkers: How many walkers hop at a time. A large mesh or a GPU has room for more.
        move: ``move(key, x)``, written with JAX, which returns a start near the minimum ``x``. It
            joins the built-in moves, and like them is used as often as it pays.
        progress: Show the evaluations and the best value on standard error.
        mesh: Share each round of hops out among the devices of this mesh.
        jit: True compiles the local solve now, and False drives it from Python. By default a plain
            call changes over once the search is long enough to repay that.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> def rastrigin(x):
    ...     return jnp.sum((x - 1) ** 2 + 20 * jnp.sin(jnp.pi * x) ** 2)
    >>> result = jaxcg.global_minimize(rastrigin, [(-5, 5)] * 4, ftarget=1e-6)
    >>> bool(result.success), result.x.round(4).tolist()
    (True, [1.0, 1.0, 1.0, 1.0])
    """
    _check(fun, patience, walkers, move, jit)
    xp: Any = np if xla.is_outermost() else jnp
    bounds = list(bounds) if isinstance(bounds, zip) else bounds
    like = region.template(bounds) if x0 is None else as_start(x0)
    options = check(Options(method, line_search, jac=jac, has_aux=has_aux))
    placement = meshes.place(mesh, [np.zeros(())], (None,))
    is_compiled = bool(jit or placement) or xp is jnp
    if is_compiled:
        now: Any = call.capture(fun, options, like, args, whole=bool(placement), as_given=True)
    else:
        fun = fidelity.as_written(fun, like, args, bounds, jit)
        now = untraced.capture(fun, options, like, args)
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
    _, ftarget, _, maxfev, _ = _constant(check_limits(None, ftarget, None, maxfev))
    maxfev = xp.asarray(maxfev).astype(np.int32)
    budget = maxfev - xp.minimum(maxfev // POLISH_SHARE + 1, POLISH_EVALUATIONS * space.size)
    constraints = gather(constraints)
    most = HOP_EVALUATIONS[bool(constraints)] * (space.size + 10)
    key, own_move = _key(seed, xp), move and _flat_move(move, space)
    search = Search(xp, where, start, key, walkers, budget, most, ftarget, patience, own_move)

    shared: dict[str, Any] = {"args": args, "bounds": bounds, "constraints": constraints}
    shared |= {"method": method, "line_search": line_search, "jac": jac, "has_aux": has_aux}
    local = functools.partial(minimize, fun, **shared, jit=False)
    in_steps: Hopper | None = None
    at_once: Hopper | None = None
    if constraints and is_compiled:
        sweep = functools.partial(multistart, fun, **shared, mesh=mesh)
        at_once = hops.constrained_sweep(sweep, space)
    elif constraints:
        in_steps = hops.constrained(local, space)
    elif now is None:
        limits = check_limits(None, None, None, max(budget, 1))._replace(bounds=bounds)
        in_steps = hops.stepwise(
            lambda x: Objective(fun, options, space.unpack(x), args, limits).source(), options
        )
    else:
        now = now._replace(args=_constant(now.args))
        if not (is_compiled or xla.is_spread(jax.tree.leaves(now.args))):
            in_steps = hops.stepwise(lambda _: traced.source(now, space), options)
        if jit is None or in_steps is None:
            at_once = hops.compiled(now, space, placement)

    if xp is np:
        last = loops.on_host(search, in_steps, at_once, progress)
    else:
        last = loops.traced(search, at_once, progress)  # type: ignore[arg-type]
    polish = functools.partial(local, maxfev=maxfev - last.tally.nfev)
    return _polished(search, last, polish, space)


def _polished(search: Search, last: State, polish: Any, space: Space) -> GlobalResult:
    """The result. After Ctrl-C, then or now, it takes no more evaluations."""
    try:
        if search.xp is jnp or last.status != Status.CALLBACK:
            return result.join(search, last, polish(space.unpack(last.minima.x[0])), space)
    except KeyboardInterrupt:
        if search.xp is jnp:
            raise
    last = last._replace(status=np.int32(Status.CALLBACK))
    return result.join(search, last, result.unpolished(last, space), space)


def _check(fun: Any, patience: Any, walkers: Any, move: Any, jit: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type(fun).__name__}. Pass f, not f(x).")
    if not (move is None or callable(move)):
        raise TypeError(f"move must be None or a function move(key, x), not {move!r}.")
    call.check_jit(jit)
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
