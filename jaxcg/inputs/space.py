"""Between the user's variables and the real vectors that the iteration works on."""

import dataclasses
import functools
import itertools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.tree import Vector

# Up to this many variables are joined into one array: the cost is then in the number of kernels,
# not in the copy. More stay in their own leaves, and so keep their sharding.
JOIN_LIMIT = 2048


def _is_number(value: Any) -> bool:
    """Whether this is a number, or what one becomes under `jit`."""
    if isinstance(value, jax.core.Tracer):
        return value.ndim == 0 and jax.typeof(value).weak_type
    return isinstance(value, numbers.Number)


def _holds_numbers(value: Any) -> bool:
    return type(value) is list and all(_is_number(v) or _holds_numbers(v) for v in value)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, (jax.Array, int, float, complex)):
        return True
    return isinstance(leaf, (np.ndarray, np.generic)) and leaf.dtype.kind in "biufcV"


def as_start(x0: Any, name: str = "x0") -> Any:
    """A pytree of arrays and numbers. A list of numbers becomes one array."""
    if _is_numeric(x0):
        return x0
    if _holds_numbers(x0):
        traced = any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(x0))
        try:
            return jnp.asarray(x0) if traced else np.asarray(x0)
        except (TypeError, ValueError):
            raise ValueError(f"The rows of {name} differ in length. Pass a pytree.") from None
    if all(map(_is_numeric, jax.tree.leaves(x0))):
        return x0
    path, leaf = next(pair for pair in jax.tree.leaves_with_path(x0) if not _is_numeric(pair[1]))
    raise TypeError(
        f"{name}{jax.tree_util.keystr(path)} is of type {type(leaf).__name__}, but {name} may hold "
        f"only arrays and numbers. Convert it with jnp.asarray, or move it out of {name} and into "
        "args (equinox.partition and flax.nnx.split do that for a model)."
    )


def on_host(x: Any) -> Any:
    """Like `as_inexact`, but in NumPy's arrays, which compiles nothing."""

    def convert(leaf: Any) -> np.ndarray:
        dtype = jnp.result_type(leaf)
        inexact = dtype.kind in "fc" or jnp.issubdtype(dtype, jnp.inexact)
        return np.asarray(leaf, dtype if inexact else jnp.result_type(float))

    return jax.tree.map(convert, x)


def in_float64(x0: Any) -> "tuple[Space, np.ndarray]":
    """The float64 space of a start from `as_start`, and the start as a flat vector of it."""
    wide = jax.tree.map(lambda a: np.array(a, complex if np.iscomplexobj(a) else float), x0)
    space = Space.flat(wide)
    return space, space.pack(wide)


def _complex(real: Any, imaginary: Any) -> Any:
    is_on_host = isinstance(real, np.ndarray)
    return np.asarray(real + 1j * imaginary) if is_on_host else lax.complex(real, imaginary)


def as_inexact(x: Any) -> Any:
    """Every leaf as an array of floats, unless it is complex already."""

    def convert(leaf: Any) -> Array:
        dtype = jnp.result_type(leaf)
        return jnp.asarray(leaf, dtype if jnp.issubdtype(dtype, jnp.inexact) else float)

    return jax.tree.map(convert, x)


@dataclasses.dataclass(frozen=True)
class Space:
    """The structure of x. A complex leaf counts as two real ones, and all share one dtype."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    joined: bool

    @classmethod
    def of(cls, x: Any) -> "Space":
        """The space of a pytree of inexact arrays."""
        leaves, structure = jax.tree.flatten(x)
        if tree.size(x) == 0:
            raise ValueError("x0 is empty, so there is nothing to minimise over. Give it a value.")
        joined = tree.size(x) <= JOIN_LIMIT and not any(map(tree.is_sharded, leaves))
        return cls(
            structure, tuple(a.shape for a in leaves), tuple(a.dtype for a in leaves), joined
        )

    @classmethod
    def flat(cls, x: Any) -> "Space":
        """The space in which `x`, however large, is one vector."""
        return dataclasses.replace(cls.of(x), joined=True)

    @functools.cached_property
    def size(self) -> int:
        """The number of real variables."""
        return sum(map(math.prod, self._real_shapes))

    @functools.cached_property
    def _real_shapes(self) -> list[tuple[int, ...]]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [shape for shape, dtype in pairs for _ in range(2 if dtype.kind == "c" else 1)]

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The working dtype: that of the widest leaf, and at least float32."""
        wide = any(jnp.finfo(dtype).bits == 64 for dtype in self.dtypes)
        return np.dtype(np.float64 if wide else np.float32)

    @property
    def eps(self) -> float:
        """The rounding unit of the narrowest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def pack(self, x: Any, *, conjugate: bool = False) -> Vector:
        """The real vector for `x`. Use `conjugate` for a gradient as `jax.grad` gives it."""
        parts, leaves = [], self.structure.flatten_up_to(x)
        library = np if all(type(leaf) is np.ndarray for leaf in leaves) else jnp
        for leaf, dtype in zip(leaves, self.dtypes, strict=True):
            parts.append(library.real(leaf).astype(self.dtype))
            if dtype.kind == "c":
                imaginary = library.imag(leaf).astype(self.dtype)
                parts.append(-imaginary if conjugate else imaginary)
        return library.concatenate([part.ravel() for part in parts]) if self.joined else parts

    def unpack(self, vector: Vector, *, conjugate: bool = False) -> Any:
        """The inverse of `pack`."""
        parts = iter(self._split(vector) if self.joined else vector)
        leaves = []
        for dtype in self.dtypes:
            leaf = next(parts)
            if dtype.kind == "c":
                leaf = _complex(leaf, -next(parts) if conjugate else next(parts))
            leaves.append(leaf.astype(dtype))
        return self.structure.unflatten(leaves)

    def unpack_flags(self, vector: Vector) -> Any:
        """Small integers, one for each variable, as int8 in the structure of a real x."""
        leaves = self._split(vector) if self.joined else vector
        return self.structure.unflatten([leaf.astype(np.int8) for leaf in leaves])

    def _split(self, vector: Array) -> list[Array]:
        shapes = self._real_shapes
        edges = itertools.accumulate(map(math.prod, shapes), initial=0)
        pieces = [vector[a:b] for a, b in itertools.pairwise(edges)]
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def check(self, like_x: Any, source: str, like: str = "x0") -> None:
        """Refuse what the user's function `source` returned unless it is shaped like x."""
        leaves, structure = jax.tree.flatten(like_x)
        shapes = tuple(np.shape(leaf) for leaf in leaves)
        if (structure, shapes) != (self.structure, self.shapes):
            raise ValueError(
                f"{source} must have the structure and shapes of {like}, {self.structure} with "
                f"{self.shapes}, but has {structure} with {shapes}."
            )
