"""Digests of a user's rules and problems, by which a stored result is known to be current."""

import functools
import hashlib
import inspect
import numbers
import re
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import Constraint
from jaxcg.inputs.bounds import check_bounds
from jaxcg.inputs.constraints import gather
from jaxcg.problems import Problem


def of_source(rule: Callable[..., Any]) -> str:
    """A digest of a rule's source, which is the same on every version of JAX."""
    return _digest("\n".join(_source(rule, set())).encode())


def of_trace(function: Callable[..., Any], argument: Any) -> str:
    """A digest of all that a function computes, wherever it is written, and JAX's version."""
    # A new lambda, since JAX would remember the trace of a function whose data has changed.
    traced = jax.make_jaxpr(lambda value: function(value))(argument)
    text = re.sub(r" at 0x\w+", "", str(traced))
    return f"{_digest(text.encode(), *map(_bytes, traced.consts))} {jax.__version__}"


def of_problems(problems: Iterable[Problem]) -> dict[str, str]:
    """For each row, a digest of its start, its function and its constraints."""
    traces: dict[tuple[int, int], str] = {}
    digests = {}
    for problem in problems:
        key = (id(problem.fun), problem.n)
        try:
            x0 = problem.x0
            box = check_bounds(problem.bounds, x0) or ()
            traces[key] = traces.get(key) or of_trace(problem.fun, x0)
            rows = functools.partial(_rows, gather(problem.constraints))
            of_rows = of_trace(rows, x0).split()[0] if problem.constraints else ""
        except Exception:
            continue  # the error comes again, and is recorded, when the problem is solved
        digests[str(problem.number)] = _digest(*map(_bytes, [x0, *box])) + of_rows + traces[key]
    return digests


def differ(old: str | None, new: str | None) -> bool:
    """Whether two traces are known to differ. Those of two versions of JAX cannot be compared."""
    return bool(old and new and old.split()[-1] == new.split()[-1] and old != new)


def _rows(constraints: Iterable[Constraint], x: jax.Array) -> list[jax.Array]:
    """The values and the limits of each constraint."""
    rows = []
    for one in constraints:
        values, limits = jnp.asarray(one.fun(x)), (one.lower, one.upper)
        if max(map(np.ndim, limits)) > values.ndim:  # a number in a list of one
            limits = (one.lower.reshape(()), one.upper.reshape(()))
        rows += [values, *map(jnp.asarray, limits)]
    return rows


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _bytes(array: Any) -> bytes:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(array).tobytes()


def _source(value: Any, seen: set[int]) -> Iterable[str]:
    """A rule's source, with the numbers and the helpers from its own module that it reads."""
    if isinstance(value, numbers.Number | str):
        yield repr(value)
        return
    function = inspect.unwrap(getattr(value, "func", value)) if callable(value) else value
    if not inspect.isfunction(function) or id(function) in seen:
        return
    seen.add(id(function))
    try:
        yield inspect.getsource(function)
    except OSError:  # typed at a prompt
        yield function.__code__.co_code.hex() + repr(function.__code__.co_names)
    reads = inspect.getclosurevars(function)
    used = {**reads.globals, **reads.nonlocals, **getattr(value, "keywords", {})}
    for item in [*(used[name] for name in sorted(used)), *function.__code__.co_consts]:
        if getattr(item, "__module__", function.__module__) == function.__module__:
            yield from _source(item, seen)
