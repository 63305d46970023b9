"""`jax.jit` for outermost calls, and what such a call knows of its devices."""

import contextlib
import functools
import logging
import os
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax
from jax.extend import core

from jaxcg.backend import cost, interrupt
from jaxcg.backend.native.function import Function

# Waking a worker thread, and being woken by it, takes from ten to a few hundred microseconds. Up to
# this estimated cost, the caller's own thread runs the program. The estimate takes a solve's nested
# loops for 800 evaluations, so this is some 0.2 ms for each.
MAX_INLINE_COST = 2e9

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # ignored by a CPU that has none
# Wide vectors change the order of the sums in a matrix product. With a matrix this large they gain
# little, and a gradient could pass the test by rounding that the user's own check does not share.
MAX_WIDE_MATRIX = 2**14
# The `jax.named_scope` of the solver's own products, whose rounding decides no test.
DIRECTION = "jaxcg_direction"

_GUARDS = [f"jax_transfer_guard_{way}" for way in ("host_to_device", "device_to_host")]

P = ParamSpec("P")
T = TypeVar("T")

_log = logging.getLogger("jaxcg")
_flatten = jax.tree_util.default_registry.flatten  # without the wrapper's third of a microsecond

with jax.core.eval_context():  # the first import may happen inside a trace
    _OUTERMOST = core.get_opaque_trace_state()


def is_outermost() -> bool:
    """Whether no JAX transformation is under way."""
    return bool(core.get_opaque_trace_state() == _OUTERMOST)


def is_optimising() -> bool:
    """Whether XLA is allowed its optimisations."""
    return not jax.config.read("jax_disable_most_optimizations")


def host_device() -> Any:
    """This process's first CPU or, if JAX has been told to leave CPUs out, its first device."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def portable(function: Callable[..., Any], *args: Any) -> Any:
    """`function` compiled for such `args` on the host, and fit to be stored."""
    _log.info("Compiling the solver.")
    traced = jax.jit(function).trace(*args)
    return Function.of(traced) or traced.lower().compile()


def allows_transfers(function: Callable[P, T]) -> Callable[P, T]:
    """A public function, which `jax.transfer_guard` does not stop from running a plain call."""

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        if not any(getattr(jax.config, name) for name in _GUARDS):
            return function(*args, **keywords)
        with jax.transfer_guard("allow"):
            return function(*args, **keywords)

    return call


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Jitted:
    """A compiled function of pytrees of arrays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.plain = jax.jit(function)
        self._tuned: dict[Hashable, Callable[..., Any]] = {}
        self._several_devices = jax.device_count() > 1 or jax.default_backend() != "cpu"

    def __call__(self, *args: Any) -> Any:
        return (self.tuned(args) if is_outermost() else self.plain)(*args)

    def tuned(self, args: tuple[Any, ...]) -> Any:
        """The best function for an outermost call with `args`."""
        key = self.signature(args)
        tuned = self._tuned.get(key)
        if tuned is None:
            tuned = self._tuned[key] = self._best(args)
        return tuned

    def executable(self, *args: Any) -> Any:
        """The function compiled for such `args` and the present settings, for any thread."""
        shardings = (getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(args))
        # JAX traces again when a setting that matters has changed.
        key = (self.plain.trace(*args).jaxpr, jax.default_device.value, *shardings)
        if key not in self._tuned:
            self._tuned[key] = self.tuned(args).lower(*args).compile()
        return self._tuned[key]

    def signature(self, args: tuple[Any, ...]) -> Hashable:
        """What tells such `args` from others that need another program."""
        leaves, structure = _flatten(args)
        types = [getattr(leaf, "aval", None) or _type(leaf) for leaf in leaves]
        return structure, self._several_devices and _is_on_one_cpu(leaves), *types

    def _best(self, args: tuple[Any, ...]) -> Any:
        """The function that runs on the caller's thread, if it is so brief."""
        if not _is_on_one_cpu(jax.tree.leaves(args)) or jax.config.values["jax_disable_jit"]:
            return self.plain
        _log.info("Compiling the solve.")
        program = self.plain.trace(*args).jaxpr
        return self.plain if is_spread(program.consts) else on_one_cpu(self.plain, program.jaxpr)


def on_one_cpu(function: Callable[..., Any], jaxpr: core.Jaxpr) -> interrupt.Stoppable:
    """`function`, whose trace this is, as the program of a plain call."""
    # JAX's cache on disk would not take a program that runs inline.
    on_disk = jax.config.values["jax_compilation_cache_dir"]
    is_brief = cost.estimate(jaxpr) <= MAX_INLINE_COST
    is_inline = is_brief and not on_disk
    function = functools.partial(_inline, function) if is_inline else function
    options = _WIDE_VECTORS if not is_brief and _may_widen(jaxpr) else {}
    return interrupt.Stoppable(function, is_inline, options)


def _may_widen(jaxpr: core.Jaxpr) -> bool:
    products = (e for e, _ in cost.equations(jaxpr) if e.primitive is lax.dot_general_p)
    users = (e for e in products if DIRECTION not in str(e.source_info.name_stack))
    return all(cost.entries(v) <= MAX_WIDE_MATRIX for e in users for v in e.invars)


def _type(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf)


def is_spread(leaves: list[Any]) -> bool:
    """Whether a mesh is set, or any of these arrays lies on several devices."""
    return not jax.sharding.get_abstract_mesh().empty or any(
        isinstance(leaf, jax.Array) and leaf.sharding.num_devices > 1 for leaf in leaves
    )


def committed_device(leaves: list[Any]) -> Any:
    """The one device that an array among these is committed to, or None."""
    placed = (a.sharding for a in leaves if isinstance(a, jax.Array) and a.committed)
    devices = set().union(*(sharding.device_set for sharding in placed))
    return devices.pop() if len(devices) == 1 else None


def beside(leaves: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """A context in which new arrays go to the device that these are committed to, if any."""
    device = committed_device(leaves)
    return contextlib.nullcontext() if device is None else jax.default_device(device)


def hand_back(result: Any, given: Any) -> Any:
    """A result from the host, on the device that the arrays in `given` are committed to."""
    return jax.device_put(result, committed_device(jax.tree.leaves(given)))


def platform(leaves: list[Any]) -> str:
    """The kind of device on which `jax.jit` would run a function of these arrays."""
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and leaf.committed:
            device: Any = next(iter(leaf.sharding.device_set))
            return str(device.platform)
    default = jax.default_device.value
    return str(getattr(default, "platform", default) or jax.default_backend())


def _is_on_one_cpu(leaves: list[Any]) -> bool:
    return platform(leaves) == "cpu" and not is_spread(leaves)


def _inline(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``, in a program that runs on the thread that calls it.

    JAX runs a program there if it names a host callback, even one in a branch that XLA deletes.
    """

    def on_host(leaf: jax.Array) -> jax.Array:
        return jax.pure_callback(_same, jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), leaf)

    first, *rest = jax.tree.leaves(outputs := function(*args))
    first = lax.cond(False, on_host, _same, first)
    return jax.tree.unflatten(jax.tree.structure(outputs), [first, *rest])


def _same(value: Any) -> Any:
    return value
