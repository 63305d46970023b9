"""A callback that Python calls, in our form or in one of SciPy's."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg.inputs.options import Iterate


def parameters(callback: Any) -> list[str]:
    """The names of a callback's parameters, by which SciPy tells what it wants."""
    try:
        return list(inspect.signature(callback).parameters)
    except (TypeError, ValueError):  # None, or a built-in that has no signature
        return []


class InPython:
    """A callback of any form as one of ours. It may stop by True or by StopIteration.

    Unless the name of its parameter tells which it wants, it gets SciPy's x with our fields.
    """

    def __init__(self, callback: Callable[..., Any]) -> None:
        self._callback, self._parameters = callback, parameters(callback)

    def __call__(self, iterate: Iterate) -> Any:
        try:
            returned = self._call(iterate)
        except StopIteration:
            return True
        return getattr(returned, "dtype", type(returned)) == np.dtype(bool) and returned

    def _call(self, iterate: Iterate) -> Any:
        if self._parameters == ["intermediate_result"]:
            from scipy.optimize import OptimizeResult

            return self._callback(intermediate_result=OptimizeResult(iterate._asdict()))
        is_array = isinstance(iterate.x, np.ndarray | jax.Array)
        wants_x = is_array and self._parameters not in (["iterate"], ["it"])
        return self._callback(_Point.of(iterate) if wants_x else iterate)


class _Point(np.ndarray):
    """SciPy's ``xk``, which also has the fields of an `Iterate`."""

    @classmethod
    def of(cls, iterate: Iterate) -> "_Point":
        point: _Point = np.array(iterate.x).view(cls)
        vars(point).update(iterate._asdict())
        return point

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))
