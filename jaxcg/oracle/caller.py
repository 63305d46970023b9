"""Calls a function from Python, in float64 if it can be had."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.backend import precision
from jaxcg.inputs.space import Space
from jaxcg.oracle import arguments

# Values in float32 and in float64 are those of one function if they agree to this fraction. They
# do not if it draws random numbers from JAX.
AGREEMENT = 1e-3


class Caller:
    """``fun(x, *args)`` of a flat vector. It gets a NumPy copy, in the structure of `space`.

    Args:
        args: As the user gave them, or wrapped.
        widens: If it seems to compute with JAX in float32, let it do so in float64.

    Attributes:
        calls: How often `fun` has been called.
        uses_jax: Whether it has returned a JAX array.
    """

    def __init__(
        self, fun: Callable[..., Any], space: Space, args: Any = (), widens: bool = True
    ) -> None:
        self._fun, self._space, self.calls = fun, space, 0
        self._args = arguments.unwrap_args(arguments.as_tuple(args))
        self._wants_jax = self.uses_jax = False
        self._wide = None if widens and not jax.enable_x64.value else False  # None until known

    def __call__(self, x: np.ndarray) -> Any:
        """What `fun` returns."""
        with precision.in_full():
            return self._widest(x)

    def _widest(self, x: np.ndarray) -> Any:
        if self._wide:
            with jax.enable_x64(True):
                return self._own(self._call(x))
        returned = self._own(self._call(x))
        if self._wide is None:
            self._wide = False
            if _is_narrow(returned):
                # The user's code may need float32, and refuse in any way.
                with contextlib.suppress(Exception), jax.enable_x64(True):
                    wide = self._own(self._call(x))
                    self._wide = _agree(returned, wide)
        return wide if self._wide else returned

    def _own(self, returned: Any) -> Any:
        """With NumPy arrays of our own, since a function may return the same buffer each time."""
        if isinstance(returned, float):
            return returned
        leaves, structure = jax.tree.flatten(returned)
        self.uses_jax |= any(isinstance(leaf, jax.Array) for leaf in leaves[:1])
        return jax.tree.unflatten(
            structure, [np.array(a) if isinstance(a, jax.Array | np.ndarray) else a for a in leaves]
        )

    def _call(self, x: np.ndarray) -> Any:
        point = self._space.unpack(np.asarray(x))  # a copy, which `fun` may write to
        if not self._wants_jax:
            try:
                self.calls += 1
                return self._fun(point, *self._args)
            except AttributeError as error:  # only JAX's arrays have x.at[...]
                if error.name != "at" or not isinstance(error.obj, np.ndarray):
                    raise
            self._wants_jax, point = True, self._space.unpack(np.asarray(x))
        self.calls += 1
        return self._fun(jax.tree.map(jnp.asarray, point), *self._args)


def _numbers(returned: Any) -> np.ndarray:
    """The first array of what a function returned, such as the value before aux."""
    first = np.asarray(next(iter(jax.tree.leaves(returned)), None))
    return np.real(first).astype(float) if first.dtype.kind in "fc" else np.array(math.nan)


def _is_narrow(returned: Any) -> bool:
    """Whether it has no more digits than float32. Its type may hide that, as after ``float()``."""
    numbers = _numbers(returned)
    with np.errstate(over="ignore"):
        return bool(np.all(numbers.astype(np.float32) == numbers))


def _agree(narrow: Any, wide: Any) -> bool:
    a, b = _numbers(narrow), _numbers(wide)
    return bool(abs(a - b).max() <= AGREEMENT * abs(b).max())
