"""What has changed between the run in a results file and the one that is asked for.

A user's rules and problems are told apart by digests of their source and of their traces.
"""

import dataclasses
import functools
import hashlib
import inspect
import numbers
import re
from collections.abc import Callable, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxcg import Constraint
from jaxcg.bench.results import Results, differing_rules
from jaxcg.bench.tables import ranges
from jaxcg.inputs.bounds import check_bounds
from jaxcg.inputs.constraints import gather
from jaxcg.problems import Problem


def require_same(stored: Results, wanted: Results, path: object) -> None:
    """Refuse a file that is not of this very run."""
    _require_same_rules(stored, wanted, path)
    differences = [text for _, text in _edited_methods(stored, wanted)]
    if stored.methods.keys() != wanted.methods.keys():
        differences.append(f"methods {', '.join(stored.methods)}, not {', '.join(wanted.methods)}")
    if stored.rows != wanted.rows:
        differences.append(f"rows {ranges(stored.rows)}, not {ranges(wanted.rows)}")
    if rows := _edited_rows(stored, wanted):
        differences.append(f"the function or start has changed in rows {ranges(rows)}")
    _refuse(path, differences, "Add --update (update=True) to run only what has changed")


def merge(stored: Results, wanted: Results, path: object) -> Results:
    """The rows and methods of both, with the stored records that still hold."""
    _require_same_rules(stored, wanted, path)
    methods = {label for label, _ in _edited_methods(stored, wanted)}
    rows = set(_edited_rows(stored, wanted))
    return dataclasses.replace(
        stored,
        rows=sorted({*stored.rows, *wanted.rows}),
        methods=stored.methods | wanted.methods,
        digests=stored.digests | wanted.digests,
        records=[
            record
            for record in stored.records
            if not (record.method in methods or record.number in rows or record.error)
        ],
    )


def _require_same_rules(stored: Results, wanted: Results, path: object) -> None:
    """Under another suite or stopping test no result holds, so there is nothing to update."""
    rules = differing_rules(wanted, stored)
    differences = [f"{key} {old}, not {new}" for key, (new, old) in rules.items()]
    _refuse(path, differences, "Repeat its options to resume")


def _refuse(path: object, differences: list[str], remedy: str) -> None:
    if differences:
        raise ValueError(
            f"{path} was made with other options: {'; '.join(differences)}. It is left as it is. "
            f"{remedy}, or choose another file."
        )


def _edited_methods(stored: Results, wanted: Results) -> Iterator[tuple[str, str]]:
    for label, new in wanted.methods.items():
        old = stored.methods.get(label, new)
        for key in ("method", "line_search"):
            if old[key] != new[key]:
                yield label, f"{label} with {old[key]}, not {new[key]}"
        if old.get("code") != new.get("code") or _differ(old.get("trace"), new.get("trace")):
            yield label, f"the code of {label} has changed"


def _edited_rows(stored: Results, wanted: Results) -> list[int]:
    digests = wanted.digests.items()
    return [int(row) for row, new in digests if _differ(stored.digests.get(row), new)]


def source_digest(rule: Callable[..., object]) -> str:
    """A digest of a rule's source, which is the same on every version of JAX."""
    return _digest("\n".join(_source(rule, set())).encode())


def trace_digest(traced: ClosedJaxpr) -> str:
    """A digest of all that a function computes, wherever it is written, and JAX's version."""
    text = re.sub(r" at 0x\w+", "", str(traced))
    return f"{_digest(text.encode(), *map(_bytes, traced.consts))} {jax.__version__}"


def problem_digests(problems: Iterable[Problem]) -> dict[str, str]:
    """For each row, a digest of its start, its function and its constraints."""
    traces: dict[tuple[int, int], ClosedJaxpr] = {}
    digest_once = functools.cache(trace_digest)
    digests = {}
    for problem in problems:
        key = (id(problem.fun), problem.n)
        try:
            x0 = problem.x0
            box = check_bounds(problem.bounds, x0) or ()
            if key not in traces:
                # A new function, since JAX would remember the trace of one whose data has changed.
                traces[key] = jax.make_jaxpr(functools.partial(problem.fun))(x0)
            rows = jax.make_jaxpr(functools.partial(_rows, gather(problem.constraints)))(x0)
        except Exception:
            continue  # the error comes again, and is recorded, when the problem is solved
        of_rows = trace_digest(rows).split()[0] if problem.constraints else ""
        of_start = _digest(*map(_bytes, [x0, *box]))
        digests[str(problem.number)] = of_start + of_rows + digest_once(traces[key])
    return digests


def _differ(old: str | None, new: str | None) -> bool:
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


def _bytes(array: np.ndarray | jax.Array) -> bytes:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(array).tobytes()


def _source(value: object, seen: set[int]) -> Iterable[str]:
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
