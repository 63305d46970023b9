"""Whether the trace of a function computes what Python does.

It does not if the function catches JAX's refusal of a concrete value, adds to an array in place
through another name, or draws NumPy's random numbers. One untraced call shows that. It costs as
much as JAX takes to compile each operation alone, so it is made once for each version of the code.
Nor does it if the function remembers its points, which a tracer that is left behind shows.
"""

import contextlib
import copy
import functools
import types
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg import tree
from jaxcg.backend import cache, cost, host, internals, xla
from jaxcg.inputs.bounds import exact_bounds, flat_bounds
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import in_float64, on_host
from jaxcg.oracle import arguments, capture, memory
from jaxcg.oracle.caller import Caller
from jaxcg.oracle.function import Function

# The two agree if they differ by no more than this share of the largest value.
AGREEMENT = 1e-2
# They agree closely within this share. The errors of rounded data mostly cancel in a sum.
CLOSE = 1e-4
# They are compared this far from the start, which may be a zero of the terms that differ.
OFFSETS = 0.03, 0.3
# A small change of a large value may be off by this many rounding errors of that.
ROUNDINGS = 8
# A function that keeps what it is given runs in Python, unless differences in more variables than
# this would cost far more than the tracer that is left behind.
MOST_DIFFERENCED = 256

_verdicts = cache.Recent()


class Sample(NamedTuple):
    """One solve, which may be a member of a batch.

    Attributes:
        rows: Its own part of each array that differs between members, by the leaf's number.
    """

    x0: Any
    bounds: Any
    rows: dict[int, Any]


def as_written(fun: Any, x0: Any, args: Any, bounds: Any, is_differenced: bool = False) -> Any:
    """``fun(x, *args)`` for a plain call, made to refuse tracers if it must run in Python.

    It must if its trace differs, or if the user has asked for differences.
    """
    if not is_differenced and _is_faithful(fun, x0, args, bounds):
        return fun
    return in_python(fun)


def in_python(fun: Callable[..., Any]) -> Callable[..., Any]:
    """``fun(x, *args)``, which refuses a traced x."""
    return functools.partial(_concrete, fun)


def _concrete(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    for leaf in jax.tree.leaves(x):
        np.asarray(leaf)
    return fun(x, *args)


def _is_faithful(fun: Any, x0: Any, args: Any, bounds: Any) -> bool:
    """False if a plain call must not trace `fun`."""
    leaves = jax.tree.leaves((x0, arguments.as_tuple(args)))
    if (key := version(fun, leaves)) is None:
        return True
    with xla.beside(leaves):
        verdict: bool = _verdicts.get(key, _is_faithful_alone, fun, x0, args, bounds)
    return verdict


def version(fun: Any, leaves: list[Any]) -> Hashable:
    """What a verdict on `fun` holds for, given the leaves of x0 and `args`.

    None if there is nothing to compare: a function that is jitted follows JAX's rules.
    """
    is_jitted = type(fun) is internals.JITTED or isinstance(fun, jax.stages.Wrapped)
    if is_jitted or xla.is_spread(leaves):
        return None
    return *_code(fun, set()), *map(np.shape, leaves[:1]), *map(type, leaves)


def _is_faithful_alone(fun: Callable[..., Any], x0: Any, args: Any, bounds: Any) -> bool:
    before, now = memory.Snapshot((fun, args)), None
    with contextlib.suppress(capture.UntraceableError):  # the solve finds that out too
        now = capture.capture((Function(fun),), Options(), x0, args, optional=True, as_given=True)
    if before.has_leaked() and (now is None or tree.size(x0) <= MOST_DIFFERENCED):
        before.restore()
        return False
    return now is None or agrees(fun, args, now, Sample(x0, bounds, {}))


def agrees(fun: Any, args: Any, now: capture.Call, sample: Sample, closely: bool = False) -> bool:
    """Whether `now`, the capture of `fun`, returns what Python does near the start of a solve.

    Args:
        closely: Also compare its change between two points, which large data would hide.
    """
    stepped, like = now.kept(_stepped), on_host(sample.x0)
    data = tuple(sample.rows.get(index, leaf) for index, leaf in enumerate(now.args))
    if any(isinstance(leaf, jax.Ref) for leaf in data):
        return True  # another evaluation may change it
    jaxpr = stepped.jitted.trace(like, data).jaxpr.jaxpr
    if any("callback" in equation.primitive.name for equation, _ in cost.equations(jaxpr)):
        return True  # it may count its evaluations, or be a simulator
    space, start = in_float64(sample.x0)
    box = flat_bounds(exact_bounds(sample.bounds, space), space)
    away = np.where(start == 0, 1, start) / np.sqrt(np.arange(1, len(start) + 1))
    pairs = []
    for offset in OFFSETS[: 1 + closely]:
        x = space.unpack(np.clip(start + offset * away, *box))
        point = jax.tree.map(lambda a, like: a.astype(like.dtype), x, like)
        own = arguments.with_own(arguments.as_tuple(args), copy.deepcopy(sample.rows))
        try:
            with warnings.catch_warnings(action="ignore"):
                plain = Caller(fun, space, own, widens=False)(space.pack(point))
        except IndexError:  # JAX would take the last entry
            raise
        except (ArithmeticError, AttributeError, RuntimeError, TypeError, ValueError):
            return True  # it is written for JAX's arrays alone, or has no value here
        with np.errstate(over="ignore"):
            both = stepped.on(point, data)(point), plain
        # An objective's value comes first, and a large aux would hide it.
        kept = slice(1 if now.functions[0].is_scalar else None)
        pairs.append([_numbers(jax.tree.leaves(returned)[kept]) for returned in both])
    if any(ours.shape != theirs.shape for ours, theirs in pairs):
        return False
    ours, theirs = map(np.stack, zip(*pairs, strict=True))
    # Beyond the range of the dtype that is traced, the solve reports that a value is not finite.
    counts = np.isfinite(theirs).all(0) & (closely | np.isfinite(ours).all(0))
    ours, theirs = ours[:, counts], theirs[:, counts]
    narrow = np.finfo(np.float32)
    rounding = ROUNDINGS * float(narrow.eps) * abs(theirs).max(initial=0) + float(narrow.tiny)

    def is_near(ours: np.ndarray, theirs: np.ndarray, share: float) -> bool:
        return bool(np.all(abs(ours - theirs) <= share * abs(theirs).max(initial=0) + rounding))

    changes = np.diff(ours, axis=0), np.diff(theirs, axis=0)
    return is_near(ours, theirs, CLOSE if closely else AGREEMENT) and is_near(*changes, AGREEMENT)


def _stepped(call: capture.Call) -> host.Stepped:
    return host.Stepped(lambda x, args: call.functions[0].fun(x, *args))


def _numbers(returned: Any) -> np.ndarray:
    arrays = map(np.asarray, jax.tree.leaves(returned))
    return np.concatenate(
        [[], *(a.ravel().astype(complex) for a in arrays if a.dtype.kind in "biufc")]
    )


def _code(value: Any, seen: set[int]) -> Iterator[Hashable]:
    """The code of a function, and that of the user's other functions that it names."""
    if not callable(value) or id(value) in seen:
        return
    seen.add(id(value))
    reached: list[Any] = []
    if isinstance(value, types.FunctionType):
        yield value.__code__
        if not str(value.__module__).startswith(("jax.", "numpy", "scipy")):
            reached = list(memory.globals_of(value).values()) + list(
                map(memory.content, value.__closure__ or ())
            )
    elif isinstance(value, functools.partial):
        reached = [value.func, *value.args, *value.keywords.values()]
    else:
        reached = [getattr(value, "__func__", None), vars(type(value)).get("__call__")]
    for each in reached:
        yield from _code(each, seen)


def frozen(function: Any) -> Any:
    """A copy of a function whose free names keep what they now refer to, as a loop's do not."""
    if type(function) is functools.partial:
        args = map(frozen, function.args)
        return functools.partial(frozen(function.func), *args, **function.keywords)
    if not isinstance(function, types.FunctionType):
        return function
    contents = map(memory.content, function.__closure__ or ())
    is_wrapper = function.__module__ and function.__module__.startswith("jaxcg.fitting")
    cells = tuple(map(types.CellType, map(frozen, contents) if is_wrapper else contents))
    scope = {name: value for name, value in function.__globals__.items() if name[:2] == "__"}
    copy = types.FunctionType(
        function.__code__, scope | memory.globals_of(function), None, function.__defaults__, cells
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
