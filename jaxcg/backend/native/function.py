"""A jaxpr as a native function of NumPy's arrays, whose call takes a few microseconds."""

import functools
from typing import Any

import jax
import numpy as np

from jaxcg.backend.native import runtime, source, targets
from jaxcg.backend.native.graph import UnsupportedError
from jaxcg.backend.native.source import Members


class Function:
    """It takes and gives pytrees, as the function that was traced did. It may be pickled."""

    def __init__(self, traced: Any) -> None:
        closed = traced.jaxpr
        written = source.write(
            lambda translator, inputs: translator.run(closed, inputs),
            closed.in_avals,
            Members((), ((),) * len(closed.in_avals)),
            targets.choose(closed.jaxpr, 1),
            {},
        )
        self._code, self._constants = runtime.assemble(written), written.constants
        self._inputs = [kind.dtype for kind in closed.in_avals]
        self._outputs = [(kind.shape, kind.dtype) for kind in closed.out_avals]
        self._structure: Any = jax.tree.structure(traced.out_info)

    @classmethod
    def of(cls, traced: Any) -> "Function | None":
        """From what `jax.jit` traced. None if that is one for XLA."""
        try:
            return cls(traced) if runtime.is_on() else None
        except UnsupportedError:
            return None

    @functools.cached_property
    def _kernel(self) -> runtime.Kernel:
        return runtime.Kernel(self._code)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    def __call__(self, *args: Any) -> Any:
        pairs = zip(jax.tree_util.tree_leaves(args), self._inputs, strict=True)
        inputs = [np.asarray(leaf, dtype, order="C") for leaf, dtype in pairs]
        outputs = [np.empty(*kind) for kind in self._outputs]
        self._kernel.launch([*inputs, *self._constants, *outputs], 1, 1)
        return self._structure.unflatten(outputs)
