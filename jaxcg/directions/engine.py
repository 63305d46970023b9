"""The protocol of a method that keeps state. A rule is its simplest case: see `conjugate`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcg.directions.products import Products
from jaxcg.tree import Vector

Preconditioner = Callable[[Vector], Vector] | None


class Move(NamedTuple):
    """The step just made, if any.

    A batch runs `Engine.update` for all its members at once, so it also runs for those that are
    in the middle of a search. For them `moved` and `forget` are false, `g` is `p`, `products` may
    hold anything, and the memory must come back fit for use.
    """

    g: Vector  # the gradient where the next search starts
    p: Vector  # the gradient where the last one started
    d: Vector  # the direction of the last one
    products: Products  # of these three; `dd` is the one that the last Heading gave
    moved: Array  # whether a step along d led from p to g
    forget: Array  # whether to drop all that is stored and go along -g


class Heading(NamedTuple):
    """The scalars that go with the next direction."""

    slope: Array  # g'd
    dd: Array  # handed back in the next Move
    step: Array  # the first trial, unless there is nothing to base it on (`steepest`)
    steepest: Array  # d is -g, preconditioned, with no step behind it
    skewed: Array  # d is far from conjugate to the last direction, so an exact step buys little
    restarted: Array
    fell_back: Array


def unit_step(slope: Array, *, steepest: Array) -> Heading:
    """The heading of a direction that stored curvature has scaled. Its length is not needed."""
    one, no = jnp.ones_like(slope), jnp.asarray(False)
    return Heading(slope, one * jnp.inf, one, steepest, no, no, no)


class Engine(Protocol):
    """Turns moves into directions."""

    @property
    def aim(self) -> float:
        """How far a first trial must cut the slope for the next direction to be good."""

    def init(self, x: Vector, preconditioned: bool) -> Any:
        """The memory, as a pytree, for vectors like `x`. The first move forgets."""

    def update(
        self, memory: Any, move: Move, precondition: Preconditioner
    ) -> tuple[Vector, Heading, Any]:
        """The next direction, its scalars and the new memory."""
