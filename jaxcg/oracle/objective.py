"""An objective inside a trace: traced once, and checked."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxcg.backend import cost
from jaxcg.backend.program import separate
from jaxcg.inputs.space import Space
from jaxcg.oracle import advice
from jaxcg.oracle.function import Function, Point
from jaxcg.tree import Vector


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A `ScalarOracle`. It lives only while a solve is being traced."""

    jaxpr: core.Jaxpr  # of the value and the gradient
    data: list[Any]  # all that it reads besides x: what it closes over, then the arrays of `args`
    types: Point  # of what it returns; x is left out
    eps: float
    # The value alone, of the arrays in `args` and x, if the gradient may have no derivative.
    alone: core.ClosedJaxpr | None = None

    @property
    def aux_types(self) -> Any:
        return self.types.aux

    @functools.cached_property
    def cost(self) -> float:
        return cost.estimate(self.jaxpr)

    def gradient(self, x: Vector) -> Point:
        closed = len(self.jaxpr.constvars)
        outputs = jax.core.eval_jaxpr(
            self.jaxpr, self.data[:closed], *self.data[closed:], *jax.tree.leaves(x)
        )
        return jax.tree.unflatten(jax.tree.structure(self.types), outputs)._replace(x=x)

    def value(self, x: Vector) -> Array:
        """The value, with the objective's own rules for its derivative. It needs `alone`."""
        assert self.alone is not None
        given = self.data[len(self.jaxpr.constvars) :]
        return core.jaxpr_as_fun(self.alone)(*given, *jax.tree.leaves(x))[0]  # type: ignore[no-any-return]


def trace(function: Function, space: Space, x: Vector, args: tuple[Any, ...]) -> Objective:
    """The oracle of a captured objective, for points like `x`."""
    fun, jac, has_aux = function.fun, function.jac, function.has_aux
    epsilons = [space.eps]

    def scalar(returned: Any) -> tuple[Array, Any]:
        value, aux = value_and_aux(returned, has_aux)
        if jnp.issubdtype(value.dtype, jnp.floating):
            epsilons.append(float(jnp.finfo(value.dtype).eps))
        return value.astype(space.dtype), aux

    def evaluate(stand_ins: list[Array], vector: Vector) -> Point:
        point, given = space.unpack(vector), with_arrays(args, stand_ins)
        if not jac:
            (value, aux), grad = jax.value_and_grad(lambda u: scalar(fun(u, *given)), has_aux=True)(
                point
            )
        else:
            returned = fun(point, *given)
            if callable(jac):
                grad = jac(point, *given)
            else:
                returned, grad = without_grad(returned)
            if isinstance(point, jax.Array) and isinstance(grad, list | tuple):
                grad = jnp.asarray(grad)
            space.check(grad, "The gradient")
            value, aux = scalar(returned)
        return Point(None, value, space.pack(grad, conjugate=True), aux)

    def value(stand_ins: list[Array], vector: Vector) -> Array:
        return scalar(fun(space.unpack(vector), *with_arrays(args, stand_ins)))[0]

    with advice.on_concrete_use("fun"):
        closed, shapes = jax.make_jaxpr(evaluate, return_shape=True)(arrays(args), x)
    jaxpr, data = separate(closed)
    alone = None
    if (
        not jac
        and not any(isinstance(leaf, jax.core.Tracer) for leaf in data)
        and _is_opaque(jaxpr)
    ):
        alone = jax.make_jaxpr(value)(arrays(args), x)
    return Objective(jaxpr, data + arrays(args), shapes, max(epsilons), alone)


def _is_opaque(jaxpr: core.Jaxpr) -> bool:
    """Whether a gradient holds an operation that may lack a derivative in one mode or both."""
    names = cost.primitives(jaxpr)
    return not names.isdisjoint(["while", "custom_vjp_call", "pure_callback", "ffi_call"])


def arrays(args: tuple[Any, ...]) -> list[Array]:
    """The leaves of `args` that are arrays."""
    return list(filter(_is_array, jax.tree.leaves(args)))


def with_arrays(args: tuple[Any, ...], others: list[Array]) -> tuple[Any, ...]:
    """`args` with `others` in place of its arrays."""
    supply = iter(others)
    return jax.tree.map(lambda leaf: next(supply) if _is_array(leaf) else leaf, args)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def without_grad(returned: Any) -> tuple[Any, Any]:
    """What `fun` returned with ``jac=True``: all but the gradient, and the gradient."""
    return _pair(returned, "jac=True", "(value, grad)")


def value_and_aux(returned: Any, has_aux: bool, library: Any = jnp) -> tuple[Array, Any]:
    """The checked value, as a scalar of `library`, and aux."""
    value, aux = _pair(returned, "has_aux=True", "(value, aux)") if has_aux else (returned, None)
    return _real_scalar(value, library), aux


def _pair(returned: Any, option: str, form: str) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(
            f"With {option}, fun must return a pair {form}. Return one, or drop {option}."
        )
    return returned[0], returned[1]


def _real_scalar(value: Any, library: Any) -> Any:
    if isinstance(value, str) or not jax.tree_util.all_leaves([value]):
        raise TypeError(
            f"fun must return a real scalar, but returned {type(value).__name__}. If it returns "
            "(value, aux) pass has_aux=True, and if (value, grad) pass jac=True."
        )
    value = library.asarray(value)
    if value.size != 1:
        raise TypeError(
            f"fun must return a real scalar, but returned an array of shape {value.shape}. "
            "Reduce it to one number, as in jnp.sum(residuals**2)."
        )
    if library.iscomplexobj(value):
        raise TypeError(
            "fun must return a real scalar, not a complex one. Use jnp.real or jnp.abs."
        )
    return value.reshape(())
