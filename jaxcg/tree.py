"""Arithmetic on vectors that are pytrees of real arrays of one dtype."""

import functools
import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Vector = Any
T = TypeVar("T")

# XLA's CPU backend sums a vector of up to this length one entry at a time. Folding it into ROWS
# rows and adding those first uses the vector units, and is six times as fast.
SHORT, ROWS = 2048, 8
# From this length, it stores each term before a library sums it. Folding first stores an eighth.
LONG = 2**13
# XLA copies arrays into a branch, but works in place in a loop. Beyond this many entries a loop of
# one pass stands for a branch, which saves four vectors.
IN_PLACE = 2**17
# The names of two jitted functions, for which a native kernel has rules of its own.
SUMS, BASIS = "jaxcg_sums", "jaxcg_basis"


def size(u: Vector) -> int:
    """The number of entries."""
    return sum(leaf.size for leaf in jax.tree.leaves(u))


def dtype(u: Vector) -> jnp.dtype:
    """The dtype that all leaves share."""
    return jax.tree.leaves(u)[0].dtype


def is_sharded(leaf: Array) -> bool:
    """Whether the type of `leaf` says that it is split over a mesh (explicit sharding)."""
    return any(axis is not None for axis in jax.typeof(leaf).sharding.spec)


def mesh_of(u: Vector) -> AbstractContextManager[Any]:
    """A context in which new arrays belong to the mesh that `u` is explicitly sharded over."""
    for leaf in jax.tree.leaves(u):
        if is_sharded(leaf):
            return jax.sharding.use_abstract_mesh(jax.typeof(leaf).sharding.mesh)
    return nullcontext()


def _named(name: str, function: Callable[..., Any], **options: Any) -> Any:
    function.__name__ = name
    return jax.jit(function, **options)


def basis(n: int, dtype: Any) -> Array:
    """The unit vectors, as tangents. A native kernel leaves out all products with their zeros."""
    return _basis(n, np.dtype(dtype))  # type: ignore[no-any-return]


_basis = _named(BASIS, lambda n, dtype: jnp.eye(n, dtype=dtype), static_argnums=(0, 1))


def _sums(terms: list[Array]) -> list[Array]:
    """The sum of each of several arrays of one shape, in a single pass where that gains."""
    return _apart(*terms) if is_sharded(terms[0]) else _together(terms)  # type: ignore[no-any-return]


@functools.partial(_named, SUMS)
def _together(terms: list[Array]) -> list[Array]:
    if terms[0].size >= LONG and jax.device_count() == 1:  # folding would mix up shards
        return lax.platform_dependent(*terms, cpu=_folded, default=_apart)  # type: ignore[no-any-return]
    if terms[0].ndim != 1 or terms[0].size > SHORT:
        return _apart(*terms)
    while terms[0].size > ROWS**2:
        padding = -terms[0].size % ROWS
        terms = _add_rows([jnp.pad(term, (0, padding)).reshape(ROWS, -1) for term in terms])
    return _add_rows(terms)


def _apart(*terms: Array) -> list[Array]:
    return [jnp.sum(term) for term in terms]


def _folded(*terms: Array) -> list[Array]:
    even = terms[0].size // ROWS * ROWS
    rows = _add_rows([term.ravel()[:even].reshape(ROWS, -1) for term in terms])
    return [jnp.sum(a) + jnp.sum(b.ravel()[even:]) for a, b in zip(rows, terms, strict=True)]


def _add_rows(terms: list[Array]) -> list[Array]:
    zeros = [np.zeros((), term.dtype) for term in terms]
    return list(lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (0,)))


def dots(u: Vector, *others: Vector) -> list[Array]:
    """The inner product of u with each of the others, at full precision on every device."""
    leaves = zip(*map(jax.tree.leaves, (u, *others)), strict=True)
    parts = [_sums([a * b for b in rest]) for a, *rest in leaves]
    return [functools.reduce(operator.add, terms) for terms in zip(*parts, strict=True)]


def dot(u: Vector, v: Vector) -> Array:
    """The inner product u'v."""
    return dots(u, v)[0]


def max_norm(u: Vector) -> Array:
    """The largest magnitude of an entry."""
    largest = (jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(u))
    return functools.reduce(jnp.maximum, largest)


def summarise(sums: Sequence[Vector] = (), maxima: Sequence[Vector] = ()) -> list[Array]:
    """The sum of each of some vectors, then the largest entry of each of the others.

    A sum of booleans counts them. It is one pass, for which XLA stores none of the vectors. It
    adds in order, so it is slower and less exact than `dots`.
    """
    joins = [lax.add] * len(sums) + [lax.max] * len(maxima)

    def join(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        return [f(left, right) for f, left, right in zip(joins, a, b, strict=True)]

    def of_leaves(*leaves: Array) -> list[Array]:
        terms = [a.astype(jnp.int32) if a.dtype == bool else a for a in leaves]
        firsts = [
            np.asarray(0 if f is lax.add else -np.inf, a.dtype)
            for f, a in zip(joins, terms, strict=True)
        ]
        if any(map(is_sharded, terms)):
            pairs = zip(joins, terms, strict=True)
            return [a.sum(dtype=a.dtype) if f is lax.add else a.max() for f, a in pairs]
        return list(lax.reduce(terms, firsts, join, tuple(range(terms[0].ndim))))

    return functools.reduce(join, map(of_leaves, *map(jax.tree.leaves, (*sums, *maxima))))


def norm(u: Vector) -> Array:
    """The 2-norm, even where its square would overflow or underflow."""
    info, largest = jnp.finfo(dtype(u)), max_norm(u)
    unit = 1 / jnp.clip(largest, info.tiny, 1 / info.tiny)
    return jnp.sqrt(dot(scale(unit, u), scale(unit, u))) / unit


def scale(factor: Any, u: Vector) -> Vector:
    """factor * u."""
    return jax.tree.map(lambda a: factor * a, u)


def add(u: Vector, factor: Any, v: Vector) -> Vector:
    """u + factor * v."""
    return jax.tree.map(lambda a, b: a + factor * b, u, v)


def subtract(u: Vector, v: Vector) -> Vector:
    """u - v."""
    return jax.tree.map(operator.sub, u, v)


def zeros_like(u: Vector) -> Vector:
    """A zero vector with the shapes and sharding of `u`."""
    return jax.tree.map(jnp.zeros_like, u)


def multiply(u: Vector, v: Vector) -> Vector:
    """The product, entry by entry."""
    return jax.tree.map(operator.mul, u, v)


def total(u: Vector) -> Array:
    """The sum of all entries."""
    return functools.reduce(operator.add, (_sums([leaf])[0] for leaf in jax.tree.leaves(u)))


def least(u: Vector) -> Array:
    """The smallest entry."""
    smallest = (jnp.min(leaf, initial=jnp.inf) for leaf in jax.tree.leaves(u))
    return functools.reduce(jnp.minimum, smallest)


def where(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of the same structure by one scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(condition: Array, change: Callable[[T], T], operand: T) -> T:
    """``change(operand)`` if `condition` holds, and else `operand`, at no cost."""
    if size(operand) <= IN_PLACE:
        return lax.cond(condition, change, lambda same: same, operand)

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.zeros_like(carry[0]), change(carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (condition, operand))[1]


def library(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is JAX's, or else NumPy: for code that serves both."""
    return jnp if any(isinstance(a, jax.Array) for a in arrays) else np


def is_traced(*values: Any) -> bool:
    """Whether any leaf of these pytrees is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def branch(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, or Python's own choice if `condition` is on the host."""
    if isinstance(condition, jax.Array):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def pad(vector: Any, size: int, fill: float = 0) -> Any:
    """A vector lengthened to `size`, in NumPy or in JAX."""
    xp = library(vector)
    return xp.concatenate([vector, xp.full(size - len(vector), fill, vector.dtype)])
