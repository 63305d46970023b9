"""Tangents that are an error only if someone asks for them in a mode that they lack."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxcg.backend.program import separate

_neither_p = core.Primitive("jaxcg_no_derivative")
_forward_p = core.Primitive("jaxcg_forward_only")
_forward_p.multiple_results = True


def obstacle(function: Callable[..., Any], *given: Any) -> str | None:
    """Why JAX cannot trace a derivative, or None if it can."""
    try:
        jax.eval_shape(function, *given)
    except (TypeError, ValueError, NotImplementedError, RuntimeError) as error:
        return str(error).partition("\n")[0].partition(". ")[0] or type(error).__name__
    return None


def neither_mode(like: Any, tangent: jax.Array, reason: str) -> Any:
    """Tangents for the pytree `like` that raise if they are used. `tangent` is any scalar one."""
    unusable = _neither_p.bind(tangent, reason=reason)
    return jax.tree.map(lambda leaf: unusable.astype(leaf.dtype) * jnp.ones_like(leaf), like)


def forward_only(tangents: Callable[[], Any], reason: str) -> Any:
    """What `tangents` returns. Reverse mode raises if it is used, and otherwise passes it over."""
    closed, shapes = jax.make_jaxpr(tangents, return_shape=True)()
    jaxpr, operands = separate(closed)
    outputs = _forward_p.bind(*operands, body=jaxpr, reason=reason)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _raise(*_: Any, reason: str) -> NoReturn:
    raise TypeError(reason)


def _transpose(cotangents: Any, *operands: Any, reason: str, **_: Any) -> list[None]:
    cotangents = cotangents if isinstance(cotangents, list | tuple) else [cotangents]
    if not all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        _raise(reason=reason)
    return [None] * len(operands)


def _run(*operands: Any, body: core.Jaxpr, reason: str) -> list[Any]:
    return jax.core.eval_jaxpr(body, list(operands))


def _map(operands: Any, dims: Any, **params: Any) -> tuple[list[Any], list[int]]:
    mapped = jax.vmap(functools.partial(_run, **params), tuple(dims))
    outputs = forward_only(lambda: mapped(*operands), params["reason"])
    return outputs, [0] * len(outputs)


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    given = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_run, **params), tuple(primals), given)


_neither_p.def_impl(_raise)
_neither_p.def_abstract_eval(lambda operand, reason: operand)
ad.deflinear2(_neither_p, _transpose)
batching.defvectorized(_neither_p)
mlir.register_lowering(_neither_p, _raise)

_forward_p.def_impl(_run)
_forward_p.def_abstract_eval(lambda *_, body, reason: [out.aval for out in body.outvars])
ad.primitive_jvps[_forward_p] = _jvp
ad.primitive_transposes[_forward_p] = _transpose
batching.primitive_batchers[_forward_p] = _map
mlir.register_lowering(_forward_p, mlir.lower_fun(_run, multiple_results=True))
