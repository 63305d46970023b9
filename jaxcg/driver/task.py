"""A public call, checked, and its functions as programs that are compiled once."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from jaxcg.backend import cache, precision, sharding, xla
from jaxcg.inputs.bounds import check_bounds
from jaxcg.inputs.limits import Limits, check_limits, fill_limits
from jaxcg.inputs.options import Options, check
from jaxcg.inputs.space import as_inexact
from jaxcg.oracle import compiled as oracles
from jaxcg.oracle.capture import PLAIN, Call
from jaxcg.oracle.differences import Steps
from jaxcg.oracle.function import Function
from jaxcg.solvers.algorithm import Algorithm, Problem

# Called under `jit` as program(call, x0, limits, *extra). The call has its data, and its options
# are checked.
Program = Callable[..., Any]


class Task(NamedTuple):
    """What a public function asks of the driver.

    Attributes:
        x0: From `as_start`.
        args: As the user gave them, like `options` and `limits`.
        jit: True compiles the whole solve, and False drives it from Python.
        steps: If functions with no `jac` are to be differenced even though JAX could trace them.
    """

    algorithm: Algorithm
    functions: tuple[Function, ...]
    x0: Any
    args: Any = ()
    limits: Limits = Limits()
    options: Options = Options()
    jit: bool | None = None
    steps: Steps | None = None

    @property
    def is_plain(self) -> bool:
        """Whether Python may run its functions and its loop."""
        return not self.jit and xla.is_outermost()


def checked_limits(limits: Limits, x0: Any = None, **how: Any) -> Limits:
    """The operand of a compiled solve from `x0`. The keywords are those of `check_bounds`."""
    thresholds, bounds = limits[:4], limits.bounds
    if not (PLAIN.issuperset(map(type, thresholds)) and xla.is_outermost()):
        checked = check_limits(limits)
    elif (checked := _on_device(thresholds, jax.enable_x64.value)).maxfev.is_deleted():
        _on_device.cache_clear()  # as after a loop over `jax.live_arrays()`, to free a device
        checked = _on_device(thresholds, jax.enable_x64.value)
    return checked if bounds is None else checked._replace(bounds=check_bounds(bounds, x0, **how))


@functools.lru_cache(maxsize=cache.CAPACITY)
def _on_device(thresholds: tuple[Any, ...], x64: bool) -> Limits:
    return jax.device_put(check_limits(Limits(*thresholds)))  # type: ignore[no-any-return]


def compiled(program: Program, call: Call, *extra: Hashable) -> xla.Jitted:
    """`program` as a jitted function of ``(x0, call.args, limits)``, the same one each time."""
    return call.kept(jitted, program, *extra)


def jitted(outline: Call, program: Program, *extra: Hashable) -> xla.Jitted:
    """A new such function, for a call without its data."""
    outline = outline._replace(options=check(outline.options))
    varying = getattr(outline.functions and outline.functions[0].fun, "varying", sharding.NONE)

    def solve(x0: Any, args: tuple[Any, ...], limits: Limits) -> Any:
        with precision.in_full():  # for the rules of derivatives, which JAX traces late
            return placed(x0, outline.pins.into(args), limits)

    def placed(x0: Any, args: tuple[Any, ...], limits: Limits) -> Any:
        if not sharding.is_manual():
            mesh = sharding.explicit_mesh((x0, args))
            with sharding.using(mesh):
                x0 = x0 if mesh is None else sharding.on_mesh(x0, mesh)
                return program(outline._replace(args=args), x0, limits, *extra)
        names = sharding.varying((x0, limits)) | varying
        limits = sharding.share_out(limits, names)
        x0, args, limits = sharding.retype((x0, args, limits), sharding.NONE)
        return sharding.retype(program(outline._replace(args=args), x0, limits, *extra), names)

    return xla.Jitted(solve)


def traced_problem(call: Call, x0: Any, limits: Limits, space_of: Callable[[Any], Any]) -> Problem:
    """The problem inside a program."""
    x0 = as_inexact(x0)
    space = space_of(x0)
    x = space.pack(x0)
    each = tuple(oracles.traced(function, space, x, call.args) for function in call.functions)
    return Problem(space, x, fill_limits(limits, x, space), each, call)
