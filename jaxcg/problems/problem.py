"""A benchmark problem, and the register of the functions that problems are made from."""

import dataclasses
import difflib
import functools
import math
import numbers
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxcg import Bounds, Constraint
from jaxcg.inputs.bounds import check_bounds
from jaxcg.inputs.constraints import gather

Objective = Callable[[jax.Array], jax.Array]

# A pattern repeated to length n, or a function of the indices 1, ..., n that gives one.
Start = float | Sequence[float] | Callable[[np.ndarray], ArrayLike]

# Large enough to be a real test, small enough to be instant, and a multiple of every block size.
DEFAULT_SIZE = 120
# A value this near the best known one, absolutely or relatively, has reached it.
NEAR_BEST = 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective and a starting point.

    Attributes:
        number: The row in its suite, counted from 1; 0 outside a suite.
        name: The function's name.
        n: The number of variables.
        fun: The objective. Problems of one name share this object, and so their compiled code.
        start: The starting point, or a function of no arguments that makes it.
        bounds: A `jaxcg.Bounds`, if it has any. The test is then on the projected gradient.
        constraints: Each a `jaxcg.Constraint`. The test is then on violation and value.
        best: The least value known under those constraints, or NaN.
    """

    number: int
    name: str
    n: int
    fun: Objective = dataclasses.field(repr=False)
    start: ArrayLike | Callable[[], ArrayLike] = dataclasses.field(repr=False)
    bounds: Bounds | None = dataclasses.field(default=None, repr=False)
    constraints: Sequence[Constraint] = dataclasses.field(default=(), repr=False)
    best: float = dataclasses.field(default=math.nan, repr=False)

    @property
    def x0(self) -> jax.Array:
        """The starting point, made on each access so that a suite holds no vectors."""
        start = self.start() if callable(self.start) else self.start
        return jax.device_put(np.asarray(start, float))  # jnp.asarray would compile for each size

    def projected(self, x: ArrayLike, gradient: ArrayLike) -> np.ndarray:
        """``x - clip(x - gradient)``, without losing a small gradient in the rounding of x."""
        x, box = np.asarray(x), check_bounds(self.bounds, np.asarray(x))
        return np.asarray(
            gradient if box is None else np.clip(gradient, x - box.upper, x - box.lower)
        )

    def violation(self, x: ArrayLike) -> float:
        """The most by which `x` violates a bound or a constraint, or NaN."""
        x = np.asarray(x)
        limited = [(jax.jit(c.fun)(x), c.lower, c.upper) for c in gather(self.constraints)]
        limited.append((x, *(check_bounds(self.bounds, x) or Bounds())))
        excess = (np.asarray(v) - np.clip(np.asarray(v), low, high) for v, low, high in limited)
        return float(np.max([np.max(abs(part), initial=0) for part in excess]))

    def is_solved(self, value: float, violation: float, tolerance: float) -> bool:
        """Whether a point is feasible, and as low as `best`, if that is known."""
        is_higher = value > self.best + NEAR_BEST * (1 + abs(self.best))
        return bool(violation <= tolerance and np.isfinite(value) and not is_higher)

    def perturbed(self, scale: float, *, seed: int = 0) -> "Problem":
        """This problem with each x0[i] moved at random by up to ``scale * max(1, abs(x0[i]))``.

        The move depends only on ``seed`` and the problem's number.
        """

        def start() -> np.ndarray:
            x0 = np.asarray(self.x0)
            noise = np.random.default_rng([seed, self.number]).uniform(-1, 1, x0.shape)
            return x0 + scale * np.maximum(1, np.abs(x0)) * noise

        return dataclasses.replace(self, start=start)


@dataclasses.dataclass(frozen=True)
class _Definition:
    fun: Objective
    start: Start
    size: int | None
    block: int
    least: int


_DEFINITIONS: dict[str, _Definition] = {}


def benchmark(
    start: Start = 1, *, size: int | None = None, block: int = 1, least: int = 1
) -> Callable[[Objective], Objective]:
    """Register a function under its own name, and return it unchanged.

    Args:
        start: Its standard start; all ones where the literature has none.
        size: The only n that it takes, if it has one.
        block: n must be a multiple of this.
        least: The smallest n.
    """

    def register(fun: Objective) -> Objective:
        _DEFINITIONS[fun.__name__] = _Definition(fun, start, size, block, max(least, block))
        return fun

    return register


def indices(x: jax.Array) -> jax.Array:
    """The subscripts 1, ..., n of ``x``, in its dtype."""
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def neighbours(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The vectors x[i-1] and x[i+1], with zeros beyond the ends."""
    return jnp.pad(x[:-1], (1, 0)), jnp.pad(x[1:], (0, 1))


def names() -> tuple[str, ...]:
    """The names that :func:`get` knows, in alphabetical order."""
    return tuple(sorted(_DEFINITIONS))


def get(
    name: str, n: int | None = None, *, start: float | Sequence[float] | None = None
) -> Problem:
    """A benchmark function at a chosen size.

    Args:
        name: One of :func:`names`, in any letter case.
        n: The number of variables. By default the function's only size, or else 120.
        start: A number or a list, repeated to length n. By default the standard start, or all
            ones for a function that has none.

    Examples:
        >>> import jaxcg.problems
        >>> problem = jaxcg.problems.get("ext_rosenbrock", 4)
        >>> problem.x0.tolist(), round(float(problem.fun(problem.x0)), 1)
        ([-1.2, 1.0, -1.2, 1.0], 48.4)
    """
    return make(0, name, n, start)


def make(number: int, name: str, n: int | None, start: Start | None) -> Problem:
    """Check the name, size and start, and build the problem."""
    key = str(name).lower()
    if key not in _DEFINITIONS:
        nearest = difflib.get_close_matches(key, _DEFINITIONS)
        hint = f"Did you mean {', '.join(nearest)}? " if nearest else ""
        raise ValueError(f"Unknown problem {name!r}. {hint}jaxcg.problems.names() lists them all.")
    definition = _DEFINITIONS[key]
    n = _checked_size(key, definition, n)
    if start is None:
        start = definition.start
    elif not callable(start) and not 1 <= np.size(start) <= n:
        raise ValueError(f"The start has {np.size(start)} numbers; give between 1 and n = {n}.")
    return Problem(number, key, n, definition.fun, functools.partial(_expand, start, n))


def _checked_size(name: str, definition: _Definition, n: int | None) -> int:
    if n is None:
        return definition.size or DEFAULT_SIZE
    if not isinstance(n, numbers.Integral):
        raise TypeError(f"n must be a whole number, not {n!r}.")
    if definition.size and n != definition.size:
        raise ValueError(f"{name} has exactly {definition.size} variables, not {n}.")
    if n < definition.least:
        raise ValueError(f"{name} needs n of at least {definition.least}, not {n}.")
    if n % definition.block:
        raise ValueError(f"{name} needs n to be a multiple of {definition.block}, not {n}.")
    return int(n)


def _expand(start: Start, n: int) -> np.ndarray:
    values = start(np.arange(1.0, n + 1)) if callable(start) else start
    pattern = np.ravel(np.asarray(values, dtype=float))
    return np.tile(pattern, -(-n // pattern.size))[:n]
