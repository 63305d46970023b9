"""Residuals and their Jacobian, as a stepwise fit reads them from Python."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.backend import cache, cost, host, interpreter, pointwise
from jaxcg.inputs import call
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space
from jaxcg.oracle import untraced
from jaxcg.oracle.differences import EPS, Differences
from jaxcg.oracle.residuals import Residuals, as_arrays

# Data is padded to a power of two points between these. Below, the call costs more than the points.
LEAST_POINTS, MOST_POINTS = 512, 2**16
# The rounding unit of a function that runs in Python is the first of these that covers the error
# of its derivative. Each is a solver of its own to compile.
GRADES = (2.0**-52, 2.0**-34, 2.0**-23, 2.0**-13)

_padded = cache.Recent()


class Source(NamedTuple):
    """Residuals as a function of a flat NumPy vector.

    Attributes:
        read: From x to an array whose rows are the Jacobian's columns, and then the residuals.
        count: How many residuals there are.
        eps: The rounding unit of the narrowest variable or residual, or the error of differences.
        traced: `read` as JAX can trace it, or None.
    """

    read: Callable[[np.ndarray], np.ndarray]
    count: int  # type: ignore[assignment]
    eps: float
    traced: Callable[[Any], Any] | None = None


class Program:
    """The small program that reads a captured function. `of` finds it.

    Attributes:
        closed: The trace of `values`, of a flat x and the leaves of the args.
        narrows: Whether the function itself rounds a float64 to fewer digits.
    """

    def __init__(
        self, fun: Any, _: Options, space: Space, part: str | None, structure: Any, *types: Any
    ) -> None:
        x = jax.ShapeDtypeStruct((space.size,), space.dtype)
        operands, epsilons = (x, *types), []

        def residuals(x: Any, *leaves: Any) -> Residuals:
            def chosen(u: Any) -> Any:
                returned = fun(u, *structure.unflatten(leaves))
                return returned if part is None else getattr(returned, part)

            return Residuals.of(chosen, space, x)

        def values(x: Any, *leaves: Any) -> Any:
            found = residuals(x, *leaves)
            epsilons.append(found.eps)
            return found.function(x)

        def reading(x: Any, *leaves: Any) -> Any:
            r, columns = residuals(x, *leaves).jacobian(x)
            return jnp.concatenate([columns, r[None]])

        self.values, self._stepped = jax.jit(values), host.Stepped(reading)
        self.reading = self._stepped.jitted
        closed = interpreter.pruned(self.values.trace(*operands).jaxpr)
        self.count, self.eps = closed.out_avals[0].size, epsilons[0]
        self.narrows = any(_narrows(equation) for equation, _ in cost.equations(closed.jaxpr))
        self.closed, self._operands = closed, operands

    @classmethod
    def of(cls, now: call.Call, space: Space, part: str | None = None) -> "Program":
        """The program of `now`, or of one field of what it returns, on a flat `space`."""
        leaves, structure = jax.tree.flatten(now.args)
        return call.helper(cls, now, space, part, structure, *map(jax.typeof, leaves))

    @functools.cached_property
    def _shared(self) -> tuple[Any, int] | None:
        """A program that serves other numbers of points too, and how many it takes."""
        points, closed = self.count, self.closed
        if not self._operands[0].size + 1 < points <= MOST_POINTS:
            return None
        if (key := pointwise.key(closed, points)) is None:
            return None
        length = max(1 << (points - 1).bit_length(), LEAST_POINTS)

        def lengthen() -> Any:
            reading = interpreter.pruned(self.reading.trace(*self._operands).jaxpr)
            if pointwise.key(reading, points) is None:
                return None
            longer = pointwise.lengthened(reading, points, length)
            return host.Stepped(lambda *arrays: longer(*arrays)[0]), length

        return _padded.get((key, length), lengthen)  # type: ignore[no-any-return]

    def source(self, args: tuple[Any, ...]) -> Source:
        """The residuals for these args of a `Call`."""
        given, count = jax.tree.leaves(args), self.count
        program, leaves = self._stepped, given
        if self._shared:
            program, length = self._shared
            leaves = [pointwise.pad(leaf, count, length) for leaf in given]
        read = program.on(self._operands[0], *leaves)
        return Source(
            lambda x: read(x)[:, :count], count, self.eps, lambda x: self.reading(x, *given)
        )


def _narrows(equation: Any) -> bool:
    if equation.primitive.name != "convert_element_type":
        return False
    given, made = equation.invars[0].aval, equation.outvars[0].aval
    is_wide = given.dtype in (np.float64, np.complex128) and not given.weak_type
    return is_wide and jnp.issubdtype(made.dtype, jnp.inexact) and jnp.finfo(made.dtype).bits < 64


def in_python(
    fun: Callable[..., Any],
    jac: Callable[..., Any] | None,
    args: Any,
    space: Space,
    x0: np.ndarray,
    bounds: Any,
    relative_step: Any = None,
) -> tuple[Source, Space]:
    """The source of a function that JAX cannot trace, and the space of what it returns.

    Args:
        space: That of `x0`, from `untraced.flatten`.
        bounds: From `untraced.bounds`.
    """
    function, sides = untraced.Function(fun, space, args), untraced.sides(bounds, space)
    x0 = np.clip(x0, *sides)
    first = as_arrays(function(x0), np)
    image, eps = Space.flat([np.asarray(a, np.result_type(a, float)) for a in first]), GRADES[0]
    if any(np.finfo(leaf.dtype).bits < 64 for leaf in first):
        eps = GRADES[2]

    def values(x: np.ndarray) -> np.ndarray:
        found = as_arrays(function(x), np)
        image.check(found, "What the function returns", like="what it returned at the start")
        return image.pack(found)  # type: ignore[no-any-return]

    if jac is None:
        steps = None if relative_step is None else lambda x: relative_step * np.maximum(abs(x), 1)
        derivative: Any = Differences(values, *sides, steps=steps)
    else:
        given = untraced.Function(jac, space, args)
        derivative = lambda x, _: as_jacobian(given(x), image.size, len(x), np)  # noqa: E731

    def linearised(x: np.ndarray, r: np.ndarray) -> np.ndarray:
        return np.vstack([derivative(x, r).T, r])

    pending = [linearised(x0, image.pack(first))]
    if jac is None:
        eps = max(eps, max(derivative.roughness, EPS) ** (2 / 3))

    def read(x: np.ndarray) -> np.ndarray:
        is_start = pending and np.array_equal(x, x0)
        return pending.pop() if is_start else linearised(x, values(x))

    return Source(read, image.size, next((g for g in GRADES if g >= eps), GRADES[-1])), image


def as_jacobian(returned: Any, count: int, size: int, library: Any) -> Any:
    """What a user's `jac` returned, as a real matrix with a row for each residual."""
    matrix = library.asarray(returned.toarray() if hasattr(returned, "toarray") else returned)
    if matrix.dtype.kind == "c":
        matrix = library.concatenate([matrix.real, matrix.imag])
    if matrix.size != count * size or (matrix.ndim > 1 and matrix.shape[-1] != size):
        raise ValueError(
            f"jac must return a row for each of the {count} residuals and a column for each of the "
            f"{size} variables, but returned shape {np.shape(returned)}."
        )
    return matrix.reshape(count, size)


def through(
    inner: Source, image: Space, size: int, outer: Callable[..., Any], data: tuple[Any, ...]
) -> Source:
    """``outer(values, *data)`` of a source in Python of `size` variables, such as a robust loss.

    `outer` is written with JAX, which applies the chain rule. It gets a list of arrays.
    """

    def moved(step: Any, rows: Any, *data: Any) -> Any:
        return outer(image.unpack(rows[-1] + jnp.sum(step[:, None] * rows[:-1], 0)), *data)

    zero = np.zeros(size)
    with jax.enable_x64(True):
        now = call.capture(moved, Options(), zero, (np.zeros((size + 1, inner.count)), *data))
        program = Program.of(now, Space.flat(zero))

    def read(x: np.ndarray) -> np.ndarray:
        rows = inner.read(x)
        broken = ~np.isfinite(rows[:-1])
        rows = np.vstack([np.where(broken, 0, rows[:-1]), rows[-1]])
        with jax.enable_x64(True):
            found = program.source((rows, *now.args[1:])).read(zero)
        if not broken.any():
            return found
        # A residual that is left out has no derivative to spoil.
        broken = broken if broken.shape == found[:-1].shape else broken.any(1, keepdims=True)
        return np.vstack([np.where(broken & (found[-1] != 0), math.nan, found[:-1]), found[-1]])

    return Source(read, program.count, inner.eps)
