"""A traced function that Python calls once for each step of a solve."""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg.backend import cost, overrun, precision, xla
from jaxcg.backend.native.function import Function

# A round trip to an accelerator takes as long as the host does for this much work.
MAX_HOST_COST = 1e6


class Stepped:
    """``function(x, *data)``. A small one runs on the host wherever its data lies.

    Attributes:
        jitted: The same function, for a trace or for JAX's arrays.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        def traced(*args: Any) -> Any:
            with precision.in_full():
                return overrun.guarded(function)(*args)

        self.jitted = jax.jit(traced)
        self._native: weakref.WeakKeyDictionary[Any, Function | None] = weakref.WeakKeyDictionary()

    def on(self, like: Any, *data: Any) -> Callable[[Any], Any]:
        """The function of an x `like` this one, for that data. It gives NumPy's arrays."""
        if (native := self._as_native(like, data)) is not None:
            kinds = [jax.typeof(leaf).dtype for leaf in jax.tree.leaves(data)]
            leaves = list(map(np.asarray, jax.tree.leaves(data), kinds))
            return lambda x: native(x, leaves)
        placed, x64 = jax.device_put(data), jax.enable_x64.value

        def by_xla(x: Any) -> Any:
            with jax.enable_x64(x64):
                return jax.device_get(self.jitted(x, *placed))

        return by_xla

    def _as_native(self, like: Any, data: Any) -> Function | None:
        leaves = jax.tree.leaves(data)
        if xla.is_spread(leaves) or jax.config.jax_disable_jit or jax.debug_nans.value:
            return None
        traced = self.jitted.trace(like, *data)
        if xla.platform(leaves) != "cpu" and cost.estimate(traced.jaxpr.jaxpr) > MAX_HOST_COST:
            return None
        if traced.jaxpr not in self._native:
            self._native[traced.jaxpr] = Function.of(traced)
        return self._native[traced.jaxpr]
