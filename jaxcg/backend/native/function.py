"""A jaxpr as a native function of NumPy's arrays, whose call takes a few microseconds."""

import functools
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxcg.backend.native import llvm, runtime, source
from jaxcg.backend.native.source import Members, Target


class Function:
    """It may be pickled. Raises `UnsupportedError` for a jaxpr that is one for XLA."""

    def __init__(self, closed: core.ClosedJaxpr, structure: Any) -> None:
        kinds = [*closed.in_avals, *closed.out_avals]
        itemsize = max((a.dtype.itemsize for a in kinds if a.dtype == np.float64), default=4)
        written = source.write(
            lambda translator, inputs: translator.run(closed, inputs),
            closed.in_avals,
            Members((), ((),) * len(closed.in_avals)),
            Target(run=llvm.vector_bytes() // itemsize),
            {},
        )
        self._code, self._constants = runtime.assemble(written), written.constants
        self._inputs = [kind.dtype for kind in closed.in_avals]
        self._outputs = [(kind.shape, kind.dtype) for kind in closed.out_avals]
        self._structure = structure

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
