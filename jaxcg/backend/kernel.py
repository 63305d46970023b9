"""A whole solve as a single kernel of XLA's CPU backend.

That backend runs a loop as a list of kernels, about one for each value that is computed, and hands
the larger ones to a thread pool. For a small problem their dispatch, not their arithmetic, is most
of the time. Compiled as a single kernel, the loop is several times as fast.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend import core

from jaxcg import tree
from jaxcg.backend import cost

# JAX 0.10 has an older code generator for single kernels. It needs scatters expanded for it, and
# aborts the process on an operand that the kernel never reads.
_OLD_GENERATOR = jax.__version_info__ < (0, 11)

SETTINGS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # a library that a single kernel cannot call
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it keeps sums from being vectorised
    **({"xla_cpu_use_fusion_emitters": False} if _OLD_GENERATOR else {}),
}

# Beyond these sizes a second thread, or the library's matrix product, gains more than is lost.
MAX_ENTRIES = 2**17  # of an array computed in a loop
MAX_MATRIX_ENTRIES = 2**20  # of a matrix that multiplies a vector
MAX_MULTIPLICATIONS = 2**13  # in a product of two matrices, or a convolution
# In float64 these are computed one number at a time, so fewer of them are worth a second thread.
_SLOW, MAX_SLOW_ENTRIES = frozenset(["sin", "cos", "tan", "atan2", "pow"]), 2**14
# The time to optimise a kernel grows faster than its length.
MAX_EQUATIONS = 4000
# The library sums a long array so much faster that it wins unless the rest costs this much more.
LONG_SUM_WEIGHT = 25

# What a single kernel can do. All else, such as a sort, an FFT or a call to the host, it cannot.
_SUPPORTED = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp closed_call complex concatenate cond conj
    conv_general_dilated convert_element_type copy cos cosh cospi cumprod cumsum custom_jvp_call
    custom_vjp_call digamma div dot_general dynamic_slice dynamic_update_slice empty2 eq erf erf_inv
    erfc exp exp2 expm1 floor Frexp gather ge gt igamma igamma_grad_a imag integer_pow iota
    is_finite jaxcg_solve jit Ldexp le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne
    neg nextafter not one_minus_square optimization_barrier or pad platform_index polynomial pow
    real reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    regularized_incomplete_beta rem remat2 reshape rev round rsqrt scan scatter scatter-add
    scatter-mul scatter-sub SearchSorted select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sinpi slice split sqrt square squeeze stack stop_gradient sub
    tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)
if jax.__version_info__[:2] == (0, 11):
    _SUPPORTED -= {"scatter", "scatter-add", "scatter-mul", "scatter-sub"}
# These may hold larger arrays, since they compute only parts of them.
_PASS_ON = frozenset(
    ["jaxcg_solve", "jit", "while", "scan", "cond", "dynamic_update_slice", "scatter"]
)
_DTYPES = frozenset(
    jnp.dtype(name)
    for name in """
    bool int8 int32 int64 uint8 uint32 float32 float64 complex64 complex128
    """.split()  # noqa: SIM905
)


def call(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``, marked as one kernel. The program must be compiled with `SETTINGS`."""

    def kernel(*args: Any) -> Any:
        return _depending_on(args, function(*args))

    return xla_metadata_call(kernel, xla_cpu_small_call="true", inlineable="false")(*args)


def _depending_on(inputs: Any, outputs: Any) -> Any:
    """`outputs`, tied to every input by a condition that XLA cannot tell is false."""
    probe = sum(jnp.ravel(a)[0].real.astype(jnp.float32) for a in jax.tree.leaves(inputs))
    leaves, structure = jax.tree.flatten(outputs)
    smallest = min(range(len(leaves)), key=lambda i: leaves[i].size or math.inf)
    never = (probe > 1) & (probe * probe < 0.5)
    leaves[smallest] = jnp.where(never, jnp.zeros_like(leaves[smallest]), leaves[smallest])
    return jax.tree.unflatten(structure, leaves)


def suits(program: core.ClosedJaxpr) -> bool:
    """Whether `program` can be one kernel, and gains by it."""
    equations = list(cost.equations(program.jaxpr))
    if len(equations) > MAX_EQUATIONS:
        return False
    # Each operand must be one that `_depending_on` can read.
    if _OLD_GENERATOR and jax.config.values.get("jax_use_simplified_jaxpr_constants"):
        return False
    if not all(a.size and a.dtype in _DTYPES for a in program.in_avals):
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
    # JAX expands some functions only when it lowers them. They go by the name of their class.
    late = equation.params.get("_prim")
    name = equation.primitive.name if late is None else type(late).__name__
    operands, results = ([v.aval for v in part] for part in (equation.invars, equation.outvars))
    if name not in _SUPPORTED or any(a.dtype not in _DTYPES for a in operands + results):
        return False
    if name == "dot_general":
        (contracted, _), (batch, _) = equation.params["dimension_numbers"]
        shared = math.prod(operands[0].shape[axis] for axis in (*contracted, *batch))
        rows, columns = (operand.size // max(shared, 1) for operand in operands)
        limit = MAX_MATRIX_ENTRIES if min(rows, columns) <= 1 else MAX_MULTIPLICATIONS
        return bool(rows * shared * columns <= limit)
    if name == "conv_general_dilated":
        return cost.work(equation) <= MAX_MULTIPLICATIONS
    is_slow = name in _SLOW and results[0].dtype == jnp.float64
    most = MAX_SLOW_ENTRIES if is_slow else MAX_ENTRIES
    return not in_loop or name in _PASS_ON or all(a.size <= most for a in results)
