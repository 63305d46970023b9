"""What tells one sweep from another, whatever the release, the JAX version or the machine.

Arguments are hashed, and options are kept as the user gave them. A function has no lasting
identity, so it is known by the data that it reads and by what it returns at a few points.
"""

import dataclasses
import hashlib
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxcg
from jaxcg.driver.task import Task
from jaxcg.inputs.options import Options, check
from jaxcg.oracle import arguments
from jaxcg.oracle.capture import UNREAD, Call
from jaxcg.oracle.function import Function
from jaxcg.results.minimum import Result
from jaxcg.sweep import inputs
from jaxcg.sweep.checkpoint import sketch
from jaxcg.sweep.checkpoint.probes import Prober, PythonProber, read_rule
from jaxcg.sweep.job import Job

_LIMITS = ("gtol", "ftarget", "maxiter", "maxfev")
# What a file means by leaving an option out: it was made before there was a choice.
_IMPLIED = {"bounds": "None", "refine": "True", "settings": "()", "constraints": "0"}


class Fingerprint:
    """The identity of a staged job.

    Attributes:
        record: What a file keeps of it, fit for JSON.
    """

    def __init__(self, job: Job, now: Call | None, task: Task, args: tuple[Any, ...]) -> None:
        """`now` is the capture of `task`, if JAX can trace it. `args` are its own, wrapped."""
        options = check(task.options)
        self._prober = Prober(job, now) if now else PythonProber(job, task)
        now = now or Call((), options, axes=(None,) * len(jax.tree.leaves(args)))
        starts, data, limits = job.operands
        readings = self._prober.at_starts()
        if callable(options.method.rule):
            readings["rule"] = read_rule(options.method, self._prober.dtype)
        closed = [*data[len(data) - now.closed :], *self._prober.constants()]
        self.record: dict[str, Any] = {
            "count": job.size,
            "starts": _digest(jax.tree.leaves(starts), ""),
            "args": _digest_args(args, now),
            "options": _options(options, task.functions[0])
            | dict(zip(_LIMITS, map(_plain, task.limits[:4]), strict=True))
            | {"bounds": describe(limits.bounds), "settings": repr(task.algorithm.settings)}
            | {"constraints": str(len(task.functions) - 1)},
            "tolerance": math.sqrt(self._prober.eps),
            "probes": {name: _encode(values) for name, values in readings.items()},
            "traced_by": f"jaxcg {jaxcg.__version__}, JAX {jax.__version__}",
            "mixes_args": any(leaf is UNREAD for leaf in now.args),
            "data": list(map(sketch.of, closed)),
        }

    def add(self, options: dict[str, Any], probes: dict[str, Any]) -> None:
        """Know it also by these options, and by rows of what further functions return."""
        self.record["options"] |= {name: _plain(value) for name, value in options.items()}
        self.record["probes"] |= {name: _encode(values) for name, values in probes.items()}

    def differences(self, stored: dict[str, Any]) -> Iterator[str]:
        """In words, what the sweep with the record `stored` had that this one has not."""
        wanted = self.record
        if stored["count"] != wanted["count"]:
            yield f"other starts ({stored['count']} of them, not {wanted['count']})"
        elif stored["starts"] != wanted["starts"]:
            yield "other starts"
        elif stored["args"] != wanted["args"]:
            yield "other args"
        else:
            yield from self._other_functions(stored)
        for name, then in (_IMPLIED | stored["options"]).items():
            if name in wanted["options"] and then != (now := wanted["options"][name]):
                yield f"other options ({name}={then}, not {now})"

    def _other_functions(self, stored: dict[str, Any]) -> Iterator[str]:
        now = self.record["probes"]
        changed = [
            "other constraints" if name.startswith("constraint") else f"another {name}"
            for name, then in stored["probes"].items()
            if name in now and not _agree(then, now[name], stored["tolerance"])
        ]
        if not self._has_data_of(stored):
            changed.append("other data (an array or a number that its functions read has changed)")
        yield from dict.fromkeys(changed)

    def _has_data_of(self, stored: dict[str, Any]) -> bool:
        then, now = stored.get("data", []), self.record["data"]
        if self._is_traced_like(stored):
            return len(then) == len(now) and all(map(sketch.agree, then, now))
        if self._mixes_unlike(stored):
            return True
        # Another release writes other small constants into a trace, and in another order.
        for old in then:
            alike = [new for new in now if new["kind"] == old["kind"]]
            is_large = old["size"] > sketch.BLOCKS
            if is_large and alike and not any(sketch.agree(old, new) for new in alike):
                return False
        return True

    def _is_traced_like(self, stored: dict[str, Any]) -> bool:
        is_same = stored.get("traced_by") == self.record["traced_by"]
        return is_same and not self._mixes_unlike(stored)

    def _mixes_unlike(self, stored: dict[str, Any]) -> bool:
        """Whether in only one of the two NumPy computed with `args`, and so made other data."""
        return bool(stored.get("mixes_args", False) != self.record["mixes_args"])

    def confirms(self, stored: dict[str, Any], results: Any, rows: np.ndarray) -> bool:
        """Whether these saved minima are this objective's, where `stored` leaves that open."""
        if self._is_traced_like(stored) or not isinstance(results, Result):
            return True
        assert isinstance(self._prober, Prober)
        rows = rows[np.isfinite(np.asarray(results.fun)[rows]) & np.asarray(results.success)[rows]]
        then, eps = results.fun[rows].astype(float), self._prober.eps
        now = self._prober.values(jax.tree.map(lambda a: a[rows], results.x), rows)
        # A value near zero carries the rounding of the terms that cancel in it.
        probes = np.abs(np.array(self.record["probes"]["objective"], float))
        terms = np.median(probes[np.isfinite(probes)]) if np.isfinite(probes).any() else 0
        return bool(np.all(np.abs(now - then) <= eps**0.5 * np.abs(then) + eps**0.75 * terms))


def _agree(then: Any, now: Any, tolerance: float) -> bool:
    then, now = np.array(then, float), np.array(now, float)
    if then.shape != now.shape:
        return False
    scale = np.where(np.isfinite(then), np.abs(then), 0).max(axis=-1, keepdims=True)
    return bool(np.isclose(then, now, 0, tolerance * scale, equal_nan=True).all())


def _encode(values: Any) -> Any:
    array = np.asarray(values, float)
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]


def _is_word(leaf: Any) -> bool:
    return isinstance(leaf, str | bool)


def _digest(arrays: list[Any], note: str) -> str:
    digest = hashlib.sha256(note.encode())
    for array in map(inputs.as_numpy, arrays):
        digest.update(f"{array.dtype.name}{array.shape}".encode())
        digest.update(array.ravel().view(np.uint8).data)
    return digest.hexdigest()


def _digest_args(args: tuple[Any, ...], now: Call) -> str:
    """Of the arrays, numbers and words. What other objects hold counts as data."""
    arrays, axes, words, supply = [], [], [], iter(now.axes)
    for leaf in jax.tree.leaves(arguments.unwrap_args(args)):
        if _is_word(leaf):
            words.append(leaf)
        elif arguments.is_array(leaf) or (isinstance(leaf, int) and abs(leaf) < 2**63):
            arrays.append(leaf)
            axes.append(next(supply) if arguments.is_array(leaf) else None)
    return _digest(arrays, repr((tuple(axes), words)))


def describe(arrays: Any) -> str:
    """A short hash of a pytree, as the value of an option."""
    return "None" if arrays is None else "#" + _digest(jax.tree.leaves(arrays), "")[:16]


def _options(options: Options, function: Function) -> dict[str, Any]:
    method, search = options.method, options.line_search
    given = {
        "method": method.rule,
        "restart": method.restart,
        "memory": method.memory,
        "constants": ", ".join(f"{name}={_plain(value)}" for name, value in method.constants),
        "line_search": search and type(search).__name__,
        **(vars(search) if dataclasses.is_dataclass(search) else {}),
        "norm": options.norm,
        "jac": (function.is_scalar and function.jac) or None,
        "has_aux": bool(function.has_aux),
        "precondition": options.precondition,
        "history": options.history,
        "callback": options.callback and _describe_callback(options.callback),
    }
    return {name: _plain(value) for name, value in given.items()}


def _describe_callback(callback: Any) -> str:
    """Its name: to try it on made-up iterates could set off its side effects."""
    return str(getattr(callback, "__name__", type(callback).__name__))


def _plain(value: Any) -> str:
    if value is None or _is_word(value):
        return str(value)
    if isinstance(value, numbers.Real | np.ndarray | jax.Array):
        return repr(float(value)).removesuffix(".0")
    return "a function" if callable(value) else type(value).__name__
