"""All that the package needs of JAX and that JAX does not publish.

A release may move any of it. Where it can, a function here then finds nothing, so that a user's
solve still runs. `tests/backend/test_internals.py` fails instead.
"""

import importlib
import os
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
from jax.experimental import checkify
from jax.extend import core
from jax.interpreters import mlir

FOLDER = os.path.join(os.path.dirname(jax.__file__), "_src")
_OF_LAX = ("erf", "lax", "linalg", "other", "special")
MATHEMATICS = (
    *(os.path.join(FOLDER, name) for name in ("nn", "numpy", "ops", "scipy")),
    *(os.path.join(FOLDER, "lax", name) for name in _OF_LAX),
)
JITTED = type(jax.jit(abs))

# JAX expands some operations late, as it lowers them. Their equations all have this one primitive.
LATE = "call_hi_primitive"
# The primitive that each of these takes the place of, under a flag such as ``jax_remat3``.
_SUCCESSORS = {
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "RematTraced": "remat2",
}
# The parameter that holds the derivative rule of each.
_RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}
_CHECKIFY = sys.modules[checkify.checkify.__module__]


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module("jax._src." + module), name, None)
    except ModuleNotFoundError:
        return None


# JAX's caches of traces, each keyed by the function. The last only refers to those of the first.
_TRACES = _find("interpreters.partial_eval", "trace_to_jaxpr")
_CHECKPOINTS = _find("ad_checkpoint", "_trace_to_jaxpr")
_CALLS = _find("pjit", "_infer_params_cached")
_settings = _find("config", "trace_context")  # which are part of their keys


def late_state(value: object) -> list[object] | None:
    """All the state of an operation that JAX expands late, if this is one."""
    params, kinds = getattr(value, "params", None), getattr(value, "in_avals", None)
    return [kinds, *params.items()] if type(params) is dict and kinds is not None else None


def name(equation: core.JaxprEqn) -> str:
    """That of its primitive, or of the one that it stands for."""
    own = equation.primitive.name
    return _SUCCESSORS.get(type(equation.params["_prim"]).__name__, own) if own == LATE else own


def bodies(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """The jaxprs inside it."""
    params = equation.params
    if equation.primitive.name == LATE:
        params = params["_prim"].params
        params = {"body": params["traced"].jaxpr} if "traced" in params else params
    return list(core.jaxprs_in_params(params))


def custom_rule(equation: core.JaxprEqn) -> tuple[core.ClosedJaxpr, str] | None:
    """If it has a derivative rule in Python: what it computes, and where that rule is written."""
    if (parameter := _RULES.get(name(equation))) is None:
        return None
    params = equation.params
    if equation.primitive.name != LATE:
        return params["call_jaxpr"], str(params[parameter].debug_info.func_src_info)
    function = params["_prim"].params["traced"].jaxpr  # the rule is wrapped, and has no place
    return function, "the rule of " + source(function.jaxpr).replace(" at ", ", ")


def scan_counts(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are its carry."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    held, carried, _ = map(len, params["ft_in"].unpack())
    return held, carried


def source(jaxpr: core.Jaxpr) -> str:
    """The function that was traced, as ``name at file:line``."""
    return str(jaxpr.debug_info.func_src_info)


def is_converted(function: object) -> bool:
    """Whether JAX made this of a function of a custom root: a closure over nothing but a trace."""
    return getattr(function, "__qualname__", None) == "_closure_converted_fun.<locals>.fun"


def is_mapped(value: object) -> bool:
    """Whether `value` differs between the members of a `jax.vmap` that is under way."""
    return getattr(value, "batch_dim", None) is not None


def writes_ref(effect: object) -> bool:
    """Whether this is the effect of changing a `Ref`."""
    return type(effect).__name__ in ("WriteEffect", "AccumEffect")


def makes_ref(effect: object) -> bool:
    """Whether this is the effect of making a `Ref`, which lowering does away with."""
    return type(effect).__name__ == "InternalMutableArrayEffect"


def named_axis(effect: object) -> Hashable:
    """The axis along which members talk to each other, if this is the effect of that."""
    return getattr(effect, "name", None)


def jit_settings(jitted: object) -> tuple[object, ...] | None:
    """What `jax.jit` was given besides the function. None if it has static arguments."""
    settings: Any = getattr(jitted, "_jit_info", None)
    return None if settings is None or settings.static_argnums else tuple(settings)


class Remembered(NamedTuple):
    """A trace that JAX will reuse for `function`, until it is told to `forget`."""

    cache: Callable[..., Any]
    function: Callable[..., Any]
    args: tuple[Any, ...]
    keywords: dict[str, Any]
    settings: Hashable

    def is_of(self, bodies: set[tuple[str, str]]) -> bool:
        """Whether it is of one of these bodies, each given by its `origin`."""
        return any(type(each) is core.DebugInfo and each[:2] in bodies for each in self.args)

    def trace(self, function: Callable[..., Any]) -> list[object]:
        """The jaxpr and constants of a function, for the same types."""
        parts = self.cache(function, *self.args, **self.keywords)
        return [part for part in parts if isinstance(part, list) or hasattr(part, "eqns")]


def origin(body: core.Jaxpr) -> tuple[str, str]:
    """What it was traced for, and its `source`."""
    return body.debug_info.traced_for, source(body)


def remembered() -> Iterator[Remembered]:
    """The traces of jitted functions, and of the bodies of loops, branches and checkpoints."""
    for cache in (_TRACES, _CHECKPOINTS):
        for reference, settings, args, keywords in getattr(cache, "cache_keys", tuple)():
            if (function := reference()) is not None:
                yield Remembered(cache, function, args, keywords, settings)


def witness(function: Callable[..., Any]) -> object:
    """What lives for as long as JAX remembers its trace under the present settings. Or None."""
    now = _settings and _settings()
    own = (t for t in remembered() if t.function is function and t.settings == now)
    return next((t.cache(function, *t.args, **t.keywords)[1] for t in own), None)


def forget(function: Callable[..., Any]) -> None:
    """Make JAX trace this again."""
    for cache in (_TRACES, _CHECKPOINTS, _CALLS):
        if hasattr(cache, "evict_weakref"):
            cache.evict_weakref(function)


def program_name(context: mlir.LoweringRuleContext) -> str:
    """It holds the name of the outermost jitted function."""
    return str(context.module_context.module.operation.attributes["sym_name"])


def own_devices(context: mlir.LoweringRuleContext) -> int:
    """How many devices of this process each run what is being lowered by themselves.

    0 if XLA shares it out among them, or if the program is for export.
    """
    module = context.module_context
    axes: Any = module.axis_context
    if module.lowering_parameters.for_export or len(module.platforms) > 1:
        return 0
    if (mesh := getattr(axes, "mesh", None)) is not None:  # inside `shard_map`
        return int(mesh.size) * (set(mesh.axis_names) == set(axes.manual_axes))
    return int(getattr(axes, "num_devices", 0) == 1)


def is_shared_out(context: mlir.LoweringRuleContext) -> bool:
    """Whether XLA shares what is being lowered among several devices."""
    return getattr(context.module_context.axis_context, "num_devices", 1) > 1


def keep_alive(context: mlir.LoweringRuleContext, value: object) -> None:
    """For as long as the program lives."""
    context.module_context.add_keepalive(value)


def leave_late_operations(primitive: core.Primitive) -> None:
    """Leave those inside it, such as `jnp.nonzero`, for its own lowering to expand."""
    primitive.is_high = lambda *_, **params: False  # type: ignore[method-assign]


def check_as(primitive: core.Primitive, body: Callable[..., core.ClosedJaxpr]) -> None:
    """Have `checkify` take it for ``body(*operands, **params)``, without the checks of floats."""

    def rule(*given: Any, **params: Any) -> tuple[checkify.Error, list[jax.Array]]:
        first = next(k for k, each in enumerate(given) if isinstance(each, checkify.Error))
        context, (error, checks, *operands) = given[:first], given[first:]  # in some releases
        jaxpr, checks = body(*operands, **params), checks - checkify.float_checks
        error, outputs = _CHECKIFY.checkify_jaxpr(*context, jaxpr, checks, error, *operands)
        return error, list(outputs)

    getattr(_CHECKIFY, "error_checks", {})[primitive] = rule
