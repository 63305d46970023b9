"""A user's functions as they are now: programs that compare by their operations, and their data."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import tree
from jaxcg.backend import cache, precision, program, sharding, xla
from jaxcg.directions.conjugate import coefficients
from jaxcg.directions.method import Method
from jaxcg.directions.products import Products
from jaxcg.inputs.options import Iterate, Options, check
from jaxcg.inputs.space import Space, as_inexact
from jaxcg.oracle import advice, arguments
from jaxcg.oracle.function import Function
from jaxcg.oracle.pins import Pins

# For each array in `args`, the axis that runs over the members of a batch, or None if all share it.
Axes = tuple[int | None, ...]

T = TypeVar("T")

PLAIN = frozenset([type(None), bool, int, float, str])
_MISMATCHES = (TypeError, LookupError, AttributeError, ValueError)
UNREAD = np.float32(0)  # in place of an array that no function has taken as a tracer
_kept_for_calls = cache.Recent()
_NO_MESH = jax.sharding.AbstractMesh((), ())


class UntraceableError(Exception):
    """JAX cannot trace `fun` or `jac`, and the caller has said that it can do without."""


class _Refusal(Exception):
    """Its cause came from the user's function, and so is no fault in the tracing."""


class Call(NamedTuple):
    """Stand-ins for a user's functions, and the arguments that go with them.

    Attributes:
        functions: Like `options`, they are hashable and hold no data.
        args: Its leaves are the arrays of the user's `args`, then all that the functions read.
        axes: For a batch, one entry for each leaf of `args`.
        closed: How many leaves at the end of `args` the functions read from elsewhere.
        pins: The leaves of `args` that its programs hold as constants.
    """

    functions: tuple[Function, ...]
    options: Options
    args: tuple[Any, ...] = ()
    axes: Axes = ()
    closed: int = 0
    pins: Pins = Pins()

    def kept(self, make: Callable[..., T], *extra: Hashable) -> T:
        """``make(call, *extra)``, for this call without its data: the same each time.

        A function that is not captured is known by its identity, and is kept alive.
        """
        functions, options, memory = self.functions, self.options, _kept_for_calls
        outline = Call(functions, options, pins=self.pins)
        if functions and type(functions[0].fun) is cache.Reference:
            memory = functions[0].fun.solves
        elif self._holds_tracers():
            return make(outline, *extra)
        key = (make, functions, options, self.pins.key, extra)
        found: T = memory.get(key, make, outline, *extra)
        return found

    def _holds_tracers(self) -> bool:
        each = (*(f for function in self.functions for f in function[:2]), *self.options)
        return any(type(f) is Captured and f.program.signature.holds_tracers for f in each)

    @property
    def types(self) -> tuple[Hashable, ...]:
        """The structure of `args`, and the type of each leaf."""
        leaves, structure = jax.tree.flatten(self.args)
        return structure, *map(jax.typeof, leaves)

    def bound_options(self) -> Options:
        """The options, whose functions have their data and are called without `args`."""
        options, args = self.options, self.args
        method, precondition, callback = options.method, options.precondition, options.callback
        if precondition:
            options = options._replace(precondition=lambda x, v: precondition(x, v, *args))
        if type(callback) is Captured:
            options = options._replace(callback=lambda iterate: callback(iterate, *args))
        if type(method.rule) is Captured:
            bound = Method(lambda products: method.rule(products, *args), restart=method.restart)
            options = options._replace(method=bound)
        return options


@dataclasses.dataclass(frozen=True)
class Captured:
    """One function. It takes what the original took before `args`, and then a `Call`'s `args`."""

    program: program.Program
    leading: int  # how many arguments come before `args`
    reads: tuple[int, ...]  # which of `args`
    structure: Any  # of what it returns
    fixed: tuple[Any, ...]  # for each leaf of that: None for an array, or else its type and value
    varying: sharding.Names = sharding.NONE  # inside `jax.shard_map`, where its value varies

    def __call__(self, *given: Any) -> Any:
        first, args = jax.tree.leaves(given[: self.leading]), given[self.leading :]
        outputs = iter(self.program(*first, *(args[index] for index in self.reads)))
        return self.structure.unflatten([kept[1] if kept else next(outputs) for kept in self.fixed])


def capture(
    functions: tuple[Function, ...],
    options: Options,
    x0: Any,
    args: Any,
    axes: Axes | None = None,
    *,
    always: bool = False,
    whole: bool = False,
    optional: bool = False,
    as_given: bool = False,
) -> Call:
    """Trace `functions`, which may return anything, and the functions among `options`.

    Args:
        x0: A start, from `as_start`. With `axes`, its leading axis runs over a batch.
        args: As the user gave them, or wrapped.
        axes: For a batch, an entry for each leaf of the wrapped `args`.
        always: Trace jitted functions too, to see their data. Otherwise JAX's rules hold for them.
        whole: Each device will run the functions on its own, with whole copies of the data.
        optional: Raise `UntraceableError` in place of any error in a `fun` or a `jac`.
        as_given: Let the functions compute with NumPy's and pandas' objects in `args` as Python
            would, in 64 bits. Only what they hand to JAX is then among the data. An array that
            has an axis in `axes` is always JAX's.
    """
    args = arguments.as_tuple(args)
    jitted = None if always else _as_jitted(functions, options, args, axes)
    if jitted is not None and jitted.functions[0].fun.is_local:
        return jitted
    options, own, args = check(options), args if as_given else None, arguments.wrap_args(args)
    x = jax.tree.map(functools.partial(_variable, batched=axes is not None), x0)
    if tree.size(x) == 0:
        Space.of(x)  # refuses it

    def trace(x: Any, mesh: Any) -> Call:
        with sharding.using(mesh):
            return _capture_all(_Tracer(args, own, axes, whole, optional), functions, options, x)

    if whole:
        return trace(x, _NO_MESH)
    mesh = sharding.explicit_mesh((x, args))
    traced = trace(_on_mesh(x, mesh), mesh)
    # Only the trace shows what the functions close over, which may call for another type of x.
    if mesh is None and (mesh := sharding.explicit_mesh(traced.args)) is not None:
        return trace(_on_mesh(x, mesh), mesh)
    if jitted is not None and mesh is None and xla.is_outermost():
        jitted.functions[0].fun.is_local = True
        return jitted
    if functions and sharding.is_manual():
        varying = traced.functions[0].fun.varying
        return (
            traced if sharding.varying(x) == varying else trace(_on_each_device(x, varying), None)
        )
    return traced


def _on_mesh(x: Any, mesh: Any) -> Any:
    if mesh is None:
        return x
    with sharding.using(mesh):
        return jax.eval_shape(lambda x: sharding.on_mesh(x, mesh), x)


def _on_each_device(x: Any, names: sharding.Names) -> Any:
    """The type of an x that is each device's own. JAX would sum the gradient in any other."""
    if not sharding.varying(x) <= names:
        raise ValueError(
            "Inside shard_map, x0 differs between devices but the objective's value does not. To "
            "split one problem's variables over devices, shard x0 and call minimize outside."
        )
    return jax.eval_shape(lambda x: sharding.share_out(x, names), x)


def _as_jitted(
    functions: tuple[Function, ...], options: Options, args: tuple[Any, ...], axes: Axes | None
) -> Call | None:
    """The call as it stands, if it has one `Function` and the user has jitted all that it calls."""
    if len(functions) != 1 or (not xla.is_outermost() and sharding.is_manual()):
        return None
    function = functions[0].as_one()
    fun, jac = cache.reference(function.fun), function.jac
    if fun is None or (callable(jac) and (jac := cache.reference(jac)) is None):
        return None
    if not PLAIN.issuperset(map(type, options)):
        options = check(options)
        given = {"precondition": options.precondition, "callback": options.callback}
        references = {name: cache.reference(f) for name, f in given.items() if f}
        if callable(options.method.rule) or None in references.values():
            return None
        options = options._replace(**references)  # type: ignore[arg-type]
    if axes is not None:
        args = arguments.unwrap_args(args)
    leaves = jax.tree.leaves(args) if args else ()
    if axes is not None and len(leaves) != len(axes):
        return None
    for leaf in leaves:
        if not (type(leaf) is int or arguments.is_array(leaf)):
            return None
    return Call((Function(fun, jac, *function[2:]),), options, args, axes or ())


def _capture_all(
    tracer: "_Tracer", functions: tuple[Function, ...], options: Options, x: Any
) -> Call:
    captured, aux = [], None
    for function in map(Function.as_one, functions):
        jac = function.jac
        fun, returned = tracer.with_args("fun", function.fun, (x,), differentiated=not jac)
        aux = _aux(returned, jac) if function.has_aux else aux
        jac = tracer.with_args("jac", jac, (x,))[0] if callable(jac) else jac
        captured.append(function._replace(fun=fun, jac=jac))
    changes: dict[str, Any] = {}
    if options.precondition is not None:
        changes["precondition"], _ = tracer.with_args("precondition", options.precondition, (x, x))
    method = options.method
    if options.callback is not None or callable(method.rule):
        real, count = (jax.ShapeDtypeStruct((), dtype) for dtype in (Space.of(x).dtype, np.int32))
    if options.callback is not None:
        iterate = Iterate(x, real, x, real, count, count, aux)  # type: ignore[arg-type]
        changes["callback"] = tracer.alone("callback", options.callback, iterate)
    if callable(method.rule):
        formula = functools.partial(method.rule, **dict(method.constants))
        rule = functools.partial(coefficients, formula)
        products = Products._make([real] * len(Products._fields))
        changes["method"] = Method(tracer.alone("rule", rule, products), restart=method.restart)
    options, closed = options._replace(**changes), len(tracer.data) - len(tracer.axes)
    return Call(
        tuple(captured), options, tuple(tracer.data), tracer.axes + (None,) * closed, closed
    )


def _aux(returned: Any, jac: Any) -> Any:
    """The auxiliary part of what the objective returned. The solve reports a wrong form."""
    try:
        return (returned[0] if jac is True else returned)[1]
    except (TypeError, IndexError, KeyError):
        return None


def _variable(leaf: Any, batched: bool) -> Any:
    """What has the type that the objective sees for this leaf of x0."""
    aval = jax.typeof(leaf)
    inexact = aval.dtype.kind in "fc" or jnp.issubdtype(aval.dtype, jnp.inexact)
    dtype = aval.dtype if inexact else jnp.result_type(float)
    if batched:
        return jax.ShapeDtypeStruct(aval.shape[1:], dtype)
    if inexact and not aval.weak_type and leaf.dtype == dtype:
        return leaf
    if aval.sharding.mesh.empty:
        return jax.ShapeDtypeStruct(aval.shape, dtype)
    return jax.eval_shape(as_inexact, leaf)


class _Tracer:
    """Traces the functions of one call, and collects their data."""

    def __init__(
        self, args: tuple[Any, ...], own: Any, axes: Axes | None, whole: bool, optional: bool
    ) -> None:
        self._structure: Any
        self._optional = ("fun", "jac") if optional else ()
        self._given, self._structure = jax.tree.flatten(args)
        self.axes = (None,) * len(self._given) if axes is None else axes
        self._has_integers = arguments.has_integers(args)
        pairs = list(zip(self._given, self.axes, strict=True))
        self._args, self._own = args, own if any(map(_is_on_host, jax.tree.leaves(own))) else None
        self.data = [
            leaf if axis is not None else UNREAD if self._own else _frozen(leaf)
            for leaf, axis in pairs
        ]
        self._types = [_member(leaf, axis, whole) for leaf, axis in pairs]

    def with_args(
        self, name: str, function: Any, first: tuple[Any, ...], differentiated: bool = False
    ) -> tuple[Captured, Any]:
        """``function(*first, *args)``, and the types of what it returns."""

        def attempt(traced: Sequence[int], tables: bool, own: Any = None) -> tuple[Captured, Any]:
            def call(first: tuple[Any, ...], tracers: Sequence[Any]) -> Any:
                supplied = dict(zip(traced, tracers, strict=True))
                leaves = [supplied.get(index, leaf) for index, leaf in enumerate(self._given)]
                args = arguments.in_order(self._structure.unflatten(leaves), self._args)
                args = (
                    arguments.with_own(own, supplied)
                    if own
                    else arguments.unwrap_args(args, tables)
                )
                try:
                    return function(*first, *args)
                except Exception as error:
                    raise _Refusal from error

            found = self._trace(name, call, first, traced, differentiated)
            for index in traced:
                if self.data[index] is UNREAD:
                    self.data[index] = _frozen(self._given[index])
            return found

        everything = range(len(self._given))
        mapped = [k for k in everything if self.axes[k] is not None]
        of_jax = [k for k in everything if k in mapped or isinstance(self._given[k], jax.Array)]
        # It may want to index an argument by a tracer, or else to have it as Python does: for a
        # shape, an `if`, NumPy or a column.
        ways: list[Any] = [(of_jax, False, self._own)] * bool(self._own) + [(everything, True)]
        for way in ways + [(mapped, False)] * (self._structure.num_nodes > 1):
            try:
                return attempt(*way)
            except _Refusal as refusal:
                if not isinstance(cause := refusal.__cause__, _MISMATCHES):
                    break
        assert cause is not None
        if name in self._optional:
            raise UntraceableError from cause
        with advice.on_concrete_use(name):
            raise cause

    def alone(self, name: str, function: Any, argument: Any) -> Captured:
        """``function(argument)``."""
        return self._trace(name, lambda first, _: function(*first), (argument,), (), False)[0]

    def _trace(
        self,
        name: str,
        call: Callable[..., Any],
        first: tuple[Any, ...],
        traced: Sequence[int],
        differentiated: bool,
    ) -> tuple[Captured, Any]:
        leaves, structure = jax.tree.flatten(first)
        count = len(leaves)
        seen: list[Any] = []

        def flat(*inputs: Any) -> list[Any]:
            returned = call(jax.tree.unflatten(structure, inputs[:count]), inputs[count:])
            outputs, form = jax.tree.flatten(returned)
            if name == "fun" and self._optional and not any(map(_is_traced, outputs)):
                raise UntraceableError  # it may have caught JAX's error, and returned a penalty
            seen[:] = form, [jax.typeof(out) if _is_output(out) else out for out in outputs]
            seen.append(tuple([None if _is_output(out) else _kept(out) for out in outputs]))
            return list(filter(_is_output, outputs))

        flat.__name__ = flat.__qualname__ = name  # for JAX's messages
        inputs = [*leaves, *(self._types[index] for index in traced)]
        with advice.on_concrete_use(name), precision.in_full():
            indexed = count if self._has_integers else None
            # The derivative of a solve takes that of `jac` too.
            varies = differentiated or (name in ("fun", "jac") and not xla.is_outermost())
            found, data = program.trace(flat, inputs, count if varies else 0, indexed)
        reads = (*traced, *range(len(self.data), len(self.data) + len(data)))
        self.data += map(_frozen, data)
        form, types, fixed = seen
        varying = sharding.of_type(types[0]) if types else sharding.NONE
        return Captured(found, len(first), reads, form, fixed, varying), form.unflatten(types)


def _is_output(leaf: Any) -> bool:
    return isinstance(leaf, (jax.Array, np.ndarray, np.generic))


def _is_on_host(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | jax.Ref | np.generic)


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _kept(value: Any) -> tuple[type, Any]:
    if type(value).__hash__ is None:
        raise TypeError(
            f"A function of the solve returned a {type(value).__name__}. Return JAX arrays."
        )
    return type(value), value


def _member(leaf: Any, axis: int | None, whole: bool) -> Any:
    """The type of one member's share of an argument."""
    if axis is None and not (whole and isinstance(leaf, jax.Array)):
        return leaf
    shape = tuple(size for place, size in enumerate(leaf.shape) if place != axis)
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=getattr(leaf, "weak_type", False))


def _frozen(leaf: Any) -> Any:
    """A copy of a NumPy array, which the user may change while the solve is still running."""
    if isinstance(leaf, jax.Array) or not hasattr(leaf, "__array__") or isinstance(leaf, jax.Ref):
        return leaf
    return np.array(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
