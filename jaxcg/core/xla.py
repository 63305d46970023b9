"""`jax.jit`, with settings for XLA's CPU backend chosen from the traced program.

That backend runs a loop as a list of kernels, about one for each value that is computed, and hands
the larger ones to a thread pool. For a small problem their dispatch, not their arithmetic, is most
of the time. It can instead compile the loop as a single kernel, which is several times as fast.

JAX takes compiler settings only for an outermost call, so under a transformation, and on any other
device, this is `jax.jit` and nothing more. The settings change rounding at most.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend import core

from jaxcg import tree
from jaxcg.core import cost

# JAX 0.10 has an older code generator for single kernels, which needs scatters expanded for it.
_OLD_GENERATOR = jax.__version_info__ < (0, 11)

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # ignored by a CPU that has none
_ONE_KERNEL = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # a library that a single kernel cannot call
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it keeps sums from being vectorised
    **({"xla_cpu_use_fusion_emitters": False} if _OLD_GENERATOR else {}),
}

# Beyond these sizes a second thread, or the library's matrix product, gains more than is lost.
MAX_ENTRIES = 2**17  # of an array computed in a loop
MAX_MATRIX_ENTRIES = 2**20  # of a matrix that multiplies a vector
MAX_MULTIPLICATIONS = 2**13  # in a product of two matrices
# The time to optimise a kernel grows faster than its length.
MAX_EQUATIONS = 4000
# The library sums a long array so much faster that it wins unless the rest costs this much more.
LONG_SUM_WEIGHT = 25

# What a single kernel can do. All else, such as a sort, an FFT or a call to the host, it cannot.
_SUPPORTED = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt
    ceil clamp closed_call concatenate cond convert_element_type copy cos cosh cumsum
    custom_jvp_call custom_vjp_call div dot_general dynamic_slice dynamic_update_slice eq erf erfc
    exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log log1p logistic lt
    lt_to max min mul ne neg not one_minus_square optimization_barrier or pad platform_index pow
    reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem remat2 reshape rev
    round rsqrt scan scatter scatter-add select_n shift_left shift_right_arithmetic sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while
    xor
    """.split()  # noqa: SIM905
)
# These may hold larger arrays, since they compute only parts of them.
_PASS_ON = frozenset(["jit", "while", "scan", "cond", "dynamic_update_slice", "scatter"])
_DTYPES = frozenset(["bool", "int8", "int32", "int64", "uint8", "uint32", "float32", "float64"])

_flatten = jax.tree_util.default_registry.flatten  # without the wrapper's third of a microsecond

with jax.ensure_compile_time_eval():
    _OUTERMOST = core.get_opaque_trace_state()


def is_outermost() -> bool:
    """Whether no JAX transformation is under way."""
    return bool(core.get_opaque_trace_state() == _OUTERMOST)


class Jitted:
    """A compiled function of pytrees of arrays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.plain = jax.jit(function)
        self._wide, self._one_kernel = _variants(self.plain)
        self._tuned: dict[Hashable, Callable[..., Any]] = {}
        self._several_devices = jax.device_count() > 1

    def __call__(self, *args: Any) -> Any:
        if not is_outermost():
            return self.plain(*args)
        key = self._signature(args)
        tuned = self._tuned.get(key)
        if tuned is None:
            tuned = self._tuned[key] = self._best(args)
        return tuned(*args)

    def executable(self, *args: Any) -> Callable[..., Any]:
        """The function compiled for such `args` and the present settings, for any thread."""
        shardings = (getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(args))
        key = ("executable", self._signature(args), *shardings)
        if key not in self._tuned:
            self._tuned[key] = self._best(args).lower(*args).compile()
        return self._tuned[key]

    def _signature(self, args: tuple[Any, ...]) -> Hashable:
        leaves, structure = _flatten(args)
        types = [getattr(leaf, "aval", None) or _type(leaf) for leaf in leaves]
        return structure, self._several_devices and _is_spread(leaves), *types

    def _best(self, args: tuple[Any, ...]) -> Any:
        """The best jitted function that XLA accepts."""
        on_one_cpu = jax.default_backend() == "cpu" and not _is_spread(jax.tree.leaves(args))
        if not on_one_cpu or jax.config.values["jax_disable_jit"]:
            return self.plain
        tuned = self._one_kernel if _suits_one_kernel(self.plain.trace(*args).jaxpr) else self._wide
        try:
            tuned.lower(*args).compile()  # JAX keeps it for the call
        except jax.errors.JaxRuntimeError:
            # This version of XLA lacks a setting, or cannot do some operation in one kernel.
            return self.plain
        return tuned


def _type(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf)


def _is_spread(leaves: list[Any]) -> bool:
    return not jax.sharding.get_abstract_mesh().empty or any(map(_on_several_devices, leaves))


def _on_several_devices(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.sharding.num_devices > 1


def _variants(plain: Callable[..., Any]) -> tuple[Any, Any]:
    """`plain` with wide vectors, and as one kernel too."""

    def solve(*args: Any) -> Any:
        return plain(*args)

    def kernel(*args: Any) -> Any:
        return _depending_on(args, plain(*args))

    def solve_in_one_kernel(*args: Any) -> Any:
        return xla_metadata_call(kernel, xla_cpu_small_call="true", inlineable="false")(*args)

    return (
        jax.jit(solve, compiler_options=_WIDE_VECTORS),
        jax.jit(solve_in_one_kernel, compiler_options=_WIDE_VECTORS | _ONE_KERNEL),
    )


def _depending_on(inputs: Any, outputs: Any) -> Any:
    """`outputs`, tied to every input by a condition that XLA cannot tell is false.

    JAX 0.10 aborts the process on a single kernel with an operand that it never reads.
    """
    probe = sum(jnp.ravel(leaf)[0].astype(jnp.float32) for leaf in jax.tree.leaves(inputs))
    leaves, structure = jax.tree.flatten(outputs)
    smallest = min(range(len(leaves)), key=lambda i: leaves[i].size or math.inf)
    never = (probe > 1) & (probe * probe < 0.5)
    leaves[smallest] = jnp.where(never, jnp.zeros_like(leaves[smallest]), leaves[smallest])
    return jax.tree.unflatten(structure, leaves)


def _suits_one_kernel(program: core.ClosedJaxpr) -> bool:
    equations = list(cost.equations(program.jaxpr))
    if len(equations) > MAX_EQUATIONS or any(map(_on_several_devices, program.consts)):
        return False
    # Each operand must be one that `_depending_on` can read.
    if jax.config.values.get("jax_use_simplified_jaxpr_constants"):  # constants become operands
        return False
    if not all(a.size and str(a.dtype) in _DTYPES for a in program.in_avals):
        return False
    if not all(_fits(equation, repeats > 1) for equation, repeats in equations):
        return False
    long_sums = sum(
        repeats * equation.invars[0].aval.size
        for equation, repeats in equations
        if equation.primitive.name == "reduce_sum"
        and equation.invars[0].aval.size > tree.SHORT * equation.outvars[0].aval.size
    )
    return _OLD_GENERATOR or LONG_SUM_WEIGHT * long_sums <= cost.estimate(program.jaxpr)


def _fits(equation: Any, in_loop: bool) -> bool:
    name = equation.primitive.name
    operands, results = ([v.aval for v in part] for part in (equation.invars, equation.outvars))
    if name not in _SUPPORTED or any(str(a.dtype) not in _DTYPES for a in operands + results):
        return False
    if name == "dot_general":
        (contracted, _), (batch, _) = equation.params["dimension_numbers"]
        shared = math.prod(operands[0].shape[axis] for axis in (*contracted, *batch))
        rows, columns = (operand.size // max(shared, 1) for operand in operands)
        limit = MAX_MATRIX_ENTRIES if min(rows, columns) <= 1 else MAX_MULTIPLICATIONS
        return bool(rows * shared * columns <= limit)
    return not in_loop or name in _PASS_ON or all(a.size <= MAX_ENTRIES for a in results)
