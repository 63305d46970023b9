"""Arithmetic on vectors that are pytrees of real arrays of one dtype."""

import functools
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Vector = Any
T = TypeVar("T")

# Below this length a product and a sum fuse into one kernel, and vectorise across a batch.
# Above it XLA's dot kernel is the faster.
SHORT = 128


def size(u: Vector) -> int:
    """The number of entries."""
    return sum(leaf.size for leaf in jax.tree.leaves(u))


def dtype(u: Vector) -> jnp.dtype:
    """The dtype that all leaves share."""
    return jax.tree.leaves(u)[0].dtype


def is_sharded(leaf: Array) -> bool:
    """Whether the type of `leaf` says that it is split over a mesh (explicit sharding)."""
    return any(axis is not None for axis in jax.typeof(leaf).sharding.spec)


def _leaf_dot(a: Array, b: Array) -> Array:
    if a.size <= SHORT or is_sharded(a):
        return jnp.sum(a * b)
    return jnp.tensordot(a, b, a.ndim, precision=lax.Precision.HIGHEST)


def dot(u: Vector, v: Vector) -> Array:
    """The inner product u'v, at full precision on every device."""
    return functools.reduce(operator.add, jax.tree.leaves(jax.tree.map(_leaf_dot, u, v)))


def max_norm(u: Vector) -> Array:
    """The largest magnitude of an entry."""
    largest = (jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(u))
    return functools.reduce(jnp.maximum, largest)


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


def where(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of the same structure by one scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
