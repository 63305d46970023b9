"""A jaxpr as a native function of NumPy's arrays, whose call takes a few microseconds."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxcg.backend import cost, internals
from jaxcg.backend.native import runtime, source, targets
from jaxcg.backend.native.graph import UnsupportedError
from jaxcg.backend.native.source import Members

T = TypeVar("T")


class Function:
    """It takes and gives pytrees, as the function that was traced did. It may be pickled.

    Attributes:
        constants: The arrays that its kernel takes after the inputs.
        cost: That of a call, by `cost.estimate`.
    """

    def __init__(self, traced: jax.stages.Traced) -> None:
        closed = traced.jaxpr
        written = source.write(
            lambda translator, inputs: translator.run(closed, inputs),
            closed.in_avals,
            Members((), ((),) * len(closed.in_avals)),
            targets.choose(closed.jaxpr, 1),
            {},
        )
        self.assembled, self.constants = runtime.assemble(written), written.constants
        self.cost = cost.estimate(closed.jaxpr)
        self._inputs = [(kind.shape, kind.dtype) for kind in closed.in_avals]
        self._outputs = [(kind.shape, kind.dtype) for kind in closed.out_avals]
        self._structure: Any = jax.tree.structure(traced.out_info)

    @classmethod
    def of(cls, traced: jax.stages.Traced) -> "Function | None":
        """From what `jax.jit` traced. None if that is one for XLA."""
        try:
            return cls(traced) if runtime.is_on() else None
        except UnsupportedError:
            return None

    @functools.cached_property
    def _kernel(self) -> runtime.Kernel:
        return runtime.Kernel(self.assembled)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    def __call__(self, *args: Any) -> Any:
        return self._structure.unflatten(self._launch(jax.tree_util.tree_leaves(args)))

    def traced(self, *args: Any) -> Any:
        """The call as one equation, which has no derivative. Mapped, it is a loop.

        A kernel with one lane calls the machine code directly, and XLA on a CPU through its FFI.
        """
        pairs = zip(jax.tree.leaves(args), self._inputs, strict=True)
        inputs = [jnp.asarray(leaf, dtype) for leaf, (_, dtype) in pairs]
        if (given := [(leaf.shape, leaf.dtype) for leaf in inputs]) != self._inputs:
            raise TypeError(f"A function that was compiled for {self._inputs} was given {given}.")
        return self._structure.unflatten(_call_p.bind(*inputs, function=self))

    def _launch(self, leaves: Sequence[Any]) -> list[np.ndarray]:
        pairs = zip(leaves, self._inputs, strict=True)
        inputs = [np.asarray(leaf, dtype, order="C") for leaf, (_, dtype) in pairs]
        outputs = [np.empty(*kind) for kind in self._outputs]
        self._kernel.launch([*inputs, *self.constants, *outputs], 1, 1)
        return outputs


def in_kernel_or(in_kernel: Callable[..., T], elsewhere: Callable[..., T], *args: Any) -> T:
    """The first function if the trace becomes a kernel for a CPU, and the second in XLA."""
    return lax.platform_dependent(*args, default=elsewhere, **{targets.CPU_KERNEL: in_kernel})


def _types(*_: jax.core.ShapedArray, function: Function) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(*kind) for kind in function._outputs]


def _eagerly(*inputs: jax.Array, function: Function) -> list[jax.Array]:
    return list(map(jnp.asarray, function._launch(inputs)))


def _map(inputs: Sequence[jax.Array], dims: Sequence[int | None], *, function: Function) -> Any:
    pairs = list(zip(inputs, dims, strict=True))

    def member(index: jax.Array) -> Any:
        own = (a if d is None else lax.dynamic_index_in_dim(a, index, d, False) for a, d in pairs)
        return _call_p.bind(*own, function=function)

    outputs = lax.map(member, jnp.arange(next(a.shape[d] for a, d in pairs if d is not None)))
    return outputs, [0] * len(outputs)


def _lower(context: mlir.LoweringRuleContext, *values: Any, function: Function) -> Any:
    if tuple(context.platforms or context.module_context.platforms) != ("cpu",):
        raise UnsupportedError("a call of a compiled function, which runs only on a CPU")
    internals.keep_alive(context, function._kernel)

    def call(*inputs: jax.Array) -> Sequence[jax.Array]:
        return function._kernel.call([*inputs, *function.constants], context.avals_out, 1, 1)

    return mlir.lower_fun(call, multiple_results=True)(context, *values)


_call_p = core.Primitive(cost.NATIVE_CALL)
_call_p.multiple_results = True
_call_p.def_impl(_eagerly)
_call_p.def_abstract_eval(_types)
batching.primitive_batchers[_call_p] = _map
mlir.register_lowering(_call_p, _lower)
