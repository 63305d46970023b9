"""A JAX objective as a small program of its own, for a stepwise solve."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.backend import host
from jaxcg.inputs import call
from jaxcg.inputs.options import Iterate, Options
from jaxcg.inputs.space import Space
from jaxcg.minimising.plain import Source
from jaxcg.oracle import objective
from jaxcg.solvers.minimiser.state import Point


def source(now: call.Call, space: Space) -> Source:
    """The captured objective, on its present data."""
    program, x = call.helper(_Program, now, space), jax.ShapeDtypeStruct((space.size,), space.dtype)

    def point(joined: Any, aux: Any) -> Point:
        return Point(None, joined[0], joined[1:], aux)

    read, traced = program.stepped.on(x, now.args), program.stepped.jitted
    cost, eps = program.traits(x, now.args)
    return Source(
        space, lambda x: point(*read(x)), lambda x: point(*traced(x, now.args)), cost, eps
    )


def callback(now: call.Call) -> Callable[[Iterate], Any] | None:
    """The captured callback, compiled alone."""
    if now.options.callback is None:
        return None
    return functools.partial(call.helper(_callback, now), now.args)


def _callback(_: Any, options: Options) -> Any:
    return jax.jit(lambda args, iterate: call.bind(options, args).callback(iterate))  # type: ignore[misc]


class _Program:
    """The value and the gradient in one array, and aux, from a flat x and the args of a `Call`."""

    def __init__(self, fun: Any, options: Options, space: Space) -> None:
        traits: dict[Any, tuple[float, float]] = {}
        self._traits = traits

        def reading(x: Any, args: tuple[Any, ...]) -> Any:
            found, data = objective.trace(fun, options.jac, options.has_aux, space, x, args)
            traits[_types(args)] = found.cost, found.eps
            point = found(x, data)
            return jnp.concatenate([point.fun[None], point.jac]), point.aux

        self.stepped = host.Stepped(reading)

    def traits(self, x: Any, args: tuple[Any, ...]) -> tuple[float, float]:
        """The objective's cost and rounding unit."""
        if _types(args) not in self._traits:
            self.stepped.jitted.trace(x, args)
        return self._traits[_types(args)]


def _types(args: tuple[Any, ...]) -> Any:
    leaves, structure = jax.tree.flatten(args)
    return structure, *((kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))
