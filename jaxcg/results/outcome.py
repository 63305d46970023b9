"""What the results of all solvers have in common."""

import dataclasses
import functools
import textwrap
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxcg.results import printing
from jaxcg.results.status import MESSAGES, USE_FLOAT64, Status

# The metadata of a field that is no leaf of the pytree.
STATIC = {"static": True}
# True and False on each default device. To put one there takes as long as a small solve.
_FLAGS: dict[tuple[bool, Any], Array] = {}


class Outcome:
    """The base of a dataclass with a ``status``, which says in words how its solve ended."""

    _MESSAGES: ClassVar[Mapping[int, str]] = MESSAGES
    x: Any
    status: Array
    _remark: str  # a static field: a few words on how the solve was made, printed with the message

    @property
    def success(self) -> Array:
        """Whether the solve converged or reached ``ftarget``."""
        status = self.status
        if not isinstance(status, jax.Array):
            return (status == Status.CONVERGED) | (status == Status.TARGET_REACHED)
        if status.ndim or not printing.is_readable(status) or status.committed:
            return _succeeded(status)  # type: ignore[no-any-return]
        # The first call of a jitted function would take longer than many a solve.
        key = int(status) in (Status.CONVERGED, Status.TARGET_REACHED), jax.default_device.value
        if key not in _FLAGS or _FLAGS[key].is_deleted():
            with jax.core.eval_context():
                _FLAGS[key] = jax.device_put(np.bool_(key[0]))
        return _FLAGS[key]

    @property
    def message(self) -> str:
        """The status in words, with advice. For a batch, how many ended each way."""
        if isinstance(self.status, jax.core.Tracer):
            return "The status is not known until the compiled solve has run."
        status = np.asarray(self.status)
        if status.ndim:
            counted = zip(*np.unique(status, return_counts=True), strict=True)
            text = "\n".join(f"{n} of {status.size}: {self._MESSAGES[code]}" for code, n in counted)
        else:
            text = self._explain(int(status))
        is_wide = all(
            str(getattr(a, "dtype", "")) in ("float64", "complex128")
            for a in jax.tree.leaves(self.x)
        )
        return text.replace(USE_FLOAT64, "") if is_wide else text

    def keys(self) -> list[str]:
        """The names by which it can be read as a dictionary, as SciPy's results can."""
        return [*self._fields(), "success", "message"]

    def get(self, name: str, default: Any = None) -> Any:
        """``self[name]``, if there is such a field."""
        return getattr(self, name) if name in self else default

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name[:1] != "_" and hasattr(self, name)

    def __getitem__(self, name: Any) -> Any:
        if not isinstance(name, str):
            raise TypeError(
                f"A {type(self).__name__} is no sequence. Read its fields, as in result.x; for a "
                "member of a batch, use jax.tree.map(lambda a: a[k], result)."
            )
        if name not in self:
            raise KeyError(name)
        return getattr(self, name)

    def _with_source(self, source: Any) -> Self:
        """This result, with what its lazy fields come from. That is no part of the pytree."""
        vars(self)["_source"] = source
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_source"}

    def _fields(self) -> list[str]:
        return [f.name for f in dataclasses.fields(self) if f.name[0] != "_"]  # type: ignore[arg-type]

    def _explain(self, status: int) -> str:
        """The message of a single solve."""
        return self._MESSAGES[status]

    def _lines(self) -> list[str]:
        """What is printed under the message."""
        raise NotImplementedError

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if not (leaves and all(map(printing.is_readable, leaves))):
            fields = (f"{name}={getattr(self, name)!r}" for name in self._fields())
            return f"{type(self).__name__}({', '.join(fields)})"
        text = [*self.message.split("\n"), *self._remark.splitlines()]
        lines = (f"  {line}".rstrip() for line in self._lines())
        return "\n".join([*(textwrap.fill(line, printing.WIDTH) for line in text), *lines])


@functools.partial(jax.jit, inline=True)
def _succeeded(status: Array) -> Array:
    return (status == int(Status.CONVERGED)) | (status == int(Status.TARGET_REACHED))
