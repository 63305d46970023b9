"""Seeded random programs give what XLA gives, at each width and in both precisions.

Their numbers are small integers, NaN and infinities, and are kept so. Then no order of a sum
rounds, and the comparison is exact.
"""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxcg import tree
from jaxcg.backend.native import stages
from tests.backend.native.kernels import TARGETS, needs_kernels, run

pytestmark = needs_kernels

MEMBERS = 37
EXTENTS = [1, 2, 3, 5, 9, 16, 19, 40]


def tame(a):
    """Within 8 of zero again, unless it is not finite."""
    return jnp.where(jnp.isfinite(a), a - 8 * jnp.floor(a / 8) - 4, a)


def fit(a, shape):
    """The entries of `a`, cut or repeated to this shape."""
    return a if a.shape == shape else jnp.resize(a, shape)


def places(a, n):
    """Indices, some of them out of range."""
    return jnp.nan_to_num(a, nan=-1, posinf=2**30, neginf=-(2**30)).astype("i4") * n // 3


def scalar(a):
    return a.ravel()[a.size // 2]


def arithmetic(rng, a, b):
    names = ["add", "subtract", "multiply", "maximum", "minimum", "fmax", "less", "not_equal"]
    return getattr(jnp, rng.choice(names))(a, fit(b, a.shape)).astype(a.dtype)


def integers(rng, a, b):
    dtype = rng.choice(["i1", "i4", "i8", "u1", "u4"])
    names = ["div", "rem", "shift_left", "shift_right_logical", "shift_right_arithmetic", "mul"]
    found = getattr(lax, rng.choice(names))(a.astype(dtype), fit(b - 1, a.shape).astype(dtype))
    return (found % 13 + (found > 0)).astype(a.dtype)


def rounding(rng, a, b):
    return rng.choice([jnp.round, lax.round, jnp.ceil, jnp.trunc, jnp.sign, jnp.abs])(a / 2)


def view(rng, a, b):
    first, step = rng.randrange(a.shape[-1]), rng.choice([1, 1, 2, -1])
    options = [a.T, a[..., first::step], a.reshape(a.shape[::-1]), jnp.roll(a, first, 0), a.ravel()]
    return rng.choice(options)


def pad(rng, a, b):
    sides = [
        (rng.randint(-(n > 2), 9), rng.randint(-(n > 2), 3), rng.choice([0, 0, 1])) for n in a.shape
    ]
    return lax.pad(a, scalar(b), sides)


def join(rng, a, b):
    return rng.choice([jnp.concatenate, jnp.stack])([a, fit(b, a.shape), a], rng.randrange(a.ndim))


def outer(rng, a, b):
    return a.ravel()[:19, None] - b.ravel()[None, :11]


def reduction(rng, a, b):
    axis = rng.choice([None, *range(a.ndim)])
    names = ["sum", "max", "min", "argmax", "argmin", "any", "all", "cumsum", "nansum"]
    return getattr(jnp, rng.choice(names))(a, axis).astype(a.dtype)


def sums(rng, a, b):
    b = fit(b, a.shape)
    return jnp.stack([*tree.dots(a, a, b), *tree.summarise([b], [jnp.nan_to_num(a, posinf=9)])])


def product(rng, a, b):
    b = fit(b, (a.shape[-1], rng.choice(EXTENTS)))
    return rng.choice([a @ b, b.T @ a.T, a @ b[:, 0]])


def ordering(rng, a, b):
    return rng.choice([jnp.sort, jnp.argsort])(a[..., :19]).astype(a.dtype)


def window(rng, a, b):
    sizes = tuple(rng.randint(1, n) for n in a.shape)
    starts = [places(b.ravel()[k % b.size], n) for k, n in enumerate(a.shape)]
    if rng.random() < 0.5:
        return lax.dynamic_slice(a, starts, sizes)
    return lax.dynamic_update_slice(a, fit(b, sizes), starts)


def gather(rng, a, b):
    mode = rng.choice(["clip", "fill"])
    return jnp.take(a, places(b.ravel()[: rng.choice(EXTENTS)], len(a)), 0, mode=mode)


def scatter(rng, a, b):
    name = rng.choice(["add", "subtract", "max", "min", "set"])
    at = places(b.ravel()[: 1 if name == "set" else rng.choice(EXTENTS)], len(a))
    values = jnp.nan_to_num(fit(b, (len(at), *a.shape[1:])), posinf=5, neginf=-5)
    return getattr(a.at[at], name)(values, mode=rng.choice(["clip", "drop"]))


def block(rng, count):
    """A function of some arrays that gives others of their shapes, and the same at each call."""
    seed = rng.random()

    def function(*arrays):
        own = random.Random(seed)
        made = program(own, list(arrays), count)
        return tuple(fit(own.choice([a, made[-1], own.choice(made)]), a.shape) for a in arrays)

    return function


def branch(rng, a, b):
    arms = [block(rng, rng.randrange(3)) for _ in range(rng.choice([2, 3]))]
    return lax.switch(places(scalar(b), 2), arms, a, b, a)


def loop(rng, a, b):
    body, limit = block(rng, 2), jnp.clip(places(scalar(b), 3), 0, 4)
    carry = (0, a, b, fit(b, a.shape))
    return lax.while_loop(lambda c: c[0] < limit, lambda c: (c[0] + 1, *body(*c[1:])), carry)[1:]


def scan(rng, a, b):
    body = block(rng, 2)
    if rng.random() < 0.5:
        return lax.fori_loop(0, 3, lambda k, c: body(c[0].at[k].add(c[1].ravel()[k]), c[1]), (a, b))
    return lax.scan(body, a, b.ravel()[:5, None], reverse=rng.random() < 0.5)


OPERATIONS = [
    *[arithmetic, reduction, view, branch, window] * 2,
    *[integers, rounding, pad, join, outer, sums, product, ordering, gather, scatter, loop, scan],
]


def program(rng, arrays, count):
    """The arrays, and more that are made from them."""
    for _ in range(count):
        a, b = rng.choice(arrays[-3:]), rng.choice(arrays)
        for made in jax.tree.leaves(rng.choice(OPERATIONS)(rng, a, b)):
            made = jnp.atleast_1d(made) if made.ndim < 3 else made.reshape(-1, made.shape[-1])
            arrays.append(
                rng.choice([tame, tame, lambda a: jnp.clip(a, -9, 9)])(made[:41][..., :41])
            )
    return arrays


def compare(seed, dtype):
    rng, draws = random.Random(seed), np.random.default_rng(seed)
    shapes = [rng.choices(EXTENTS, k=rng.choice([1, 1, 2])) for _ in range(3)]
    arrays = [draws.integers(-4, 5, (MEMBERS, *shape)).astype(dtype) for shape in shapes]
    for a in arrays:
        a[:9].flat[draws.integers(a[:9].size, size=6)] = [np.nan, np.inf, -np.inf] * 2
    arrays[2] = arrays[2][rng.randrange(MEMBERS)]

    def function(*given):
        return program(random.Random(seed), list(given), 6)[3:]

    expected = jax.jit(lambda a, b, c: lax.map(lambda row: function(*row, c), (a, b)))(*arrays)
    for target in rng.sample(TARGETS, 3):
        found = run(function, arrays, target, [2], rng.choice([stages.COMMON, stages.RARE]))
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_array_equal(ours, theirs, str(target))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@settings(max_examples=30)
@given(st.integers(0, 2**30))
def test_a_random_program(dtype, seed):
    compare(seed, dtype)
