"""Patterns and coloured entries, against the dense Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxcg.inputs.options import Options
from jaxcg.oracle import sparsity
from jaxcg.oracle.capture import capture
from jaxcg.oracle.function import Function

N = 12
PICKS = np.array([3, 3, 0, 11, -2, 7, 5, 5, 1, 9, 4, 8])
BEYOND = np.array([3, 40, 0, 11, 2, 7, 12, 5, 1, 9, 4, 8])


@jax.custom_jvp
def through(x):
    return jnp.zeros_like(x)


through.defjvp(lambda x, v: (through(*x), v[0][::-1]))


def blocks(x):
    matrices = 3 * jnp.eye(2)[None] + 0.1 * jnp.sin(x.reshape(3, 2, 2))
    return jnp.linalg.solve(matrices, x.reshape(3, 2, 2)).ravel()


def convolved(x):
    kernel, config = jnp.arange(1.0, 9).reshape(2, 2, 1, 2), ((1, 1), (0, 1))
    y = lax.conv_general_dilated(x.reshape(1, 2, 2, 3), kernel, (2, 1), config, (1, 2), (1, 3))
    return y.ravel()


# Each maps 12 numbers to 12, and its pattern is to be found exactly.
EXACT = {
    "elementwise": lambda x: jnp.sin(x) * x / (2 + x**2),
    "roll": lambda x: x * jnp.roll(x, 2),
    "difference": lambda x: jnp.diff(jnp.pad(x, 1), 2),
    "strides": lambda x: lax.pad(x[1::2], x[0], [(-1, 2, 1)]),
    "transpose": lambda x: x.reshape(2, 3, 2).transpose(2, 0, 1)[:, ::-1].ravel(),
    "stack": lambda x: jnp.stack(jnp.split(x, 3)[::-1], 1).ravel(),
    "tile": lambda x: jnp.tile(x[2:6], 3) + jnp.repeat(x[:6], 2),
    "gather": lambda x: x[PICKS],
    "fill": lambda x: x.at[BEYOND].get(mode="fill", fill_value=0),
    "clip": lambda x: jnp.take(x, BEYOND, mode="clip"),
    "rows": lambda x: x.reshape(4, 3)[jnp.arange(4) * 3 % 4].ravel(),
    "along": lambda x: jnp.take_along_axis(x.reshape(4, 3), PICKS.reshape(4, 3) % 3, 1).ravel(),
    "scatter": lambda x: x.at[BEYOND].add(x**2),
    "segments": lambda x: jax.ops.segment_sum(x.reshape(6, 2), PICKS[:6] % 6, 6).ravel(),
    "window": lambda x: jnp.tile(lax.dynamic_slice(x, (jnp.int32(10),), (4,)), 3),
    "sums": lambda x: (x.reshape(4, 3) ** 2 * x.reshape(4, 3).sum(1, keepdims=True)).ravel(),
    "product": lambda x: jnp.einsum("bij,bkj->kbi", *[x.reshape(3, 2, 2)] * 2).ravel(),
    "matrix": lambda x: (np.arange(1.0, 10).reshape(3, 3) @ x.reshape(3, 4)).ravel(),
    "stencil": lambda x: jnp.convolve(x, jnp.array([1.0, -2, 3]), "same"),
    "convolution": convolved,
    "map": lambda x: lax.map(lambda i: x[i] ** 2, PICKS),
    "steps": lambda x: lax.fori_loop(0, 2, lambda _, u: u + jnp.sin(jnp.roll(u, 1)), x),
    "rule": through,
    "checkpoint": jax.checkpoint(lambda x: x[::-1] ** 2),
    "complex": lambda x: jnp.tile(jnp.exp(x[:6] + 1j * x[6:]).imag, 2),
    "constant": lambda x: lax.stop_gradient(x) + jnp.floor(x),
}
COVERED = {
    "where": lambda x: jnp.where(x > 0, x[::-1], jnp.roll(x, 1)),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.flip, lambda u: jnp.roll(u, 3), x),
    "set": lambda x: x.at[PICKS[:5]].set(x[7:]),
    "update": lambda x: lax.dynamic_update_slice(x, x[:3], (jnp.argmax(x),)),
    "moving window": lambda x: jnp.tile(lax.dynamic_slice(x, (jnp.argmax(x),), (4,)), 3),
    "moving scatter": lambda x: jnp.zeros(N).at[jnp.argsort(x)[:2]].add(x[:2]),
    "sort": lambda x: jnp.sort(x.reshape(3, 4), 1).ravel(),
    "cumsum": lambda x: jnp.cumsum(x.reshape(3, 4), 1).ravel(),
    "scan": lambda x: lax.scan(lambda c, u: (u + c[::-1], c), x[:2], x.reshape(6, 2))[1].ravel(),
    "while": lambda x: lax.while_loop(
        lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1].at[s[0]].add(s[1][s[0] + 4])), (0, x)
    )[1],
    "fft": lambda x: jnp.fft.fft(x).real,
    "blocks": blocks,
    "long row": lambda x: x.at[4].set(x @ x),
}
STEPS = EXACT | COVERED


def point(seed, size=N):
    return np.random.default_rng(seed).normal(size=size)


def checked(function, *points):
    """The pattern, and the Jacobian at the last point, which its entries must equal."""
    found = sparsity.find(function, points[0])
    both = jax.jit(lambda x: (found.evaluate(function, x)[1], jax.jacfwd(function)(x)))
    for x in points:
        entries, truth = both(x)
        matrix = np.zeros(found.shape)
        matrix[found.rows, found.columns] = entries
        np.testing.assert_allclose(matrix, truth, rtol=1e-9, atol=1e-12 * abs(truth).max())
    return found, np.asarray(truth)


@pytest.mark.parametrize("name", STEPS)
def test_the_pattern_of_each_operation(name):
    found, truth = checked(STEPS[name], point(1), -point(1))
    if name in EXACT:
        np.testing.assert_array_equal([found.rows, found.columns], truth.nonzero())


@settings(max_examples=20)
@given(st.lists(st.sampled_from(sorted(STEPS)), min_size=2, max_size=4), st.booleans())
def test_the_entries_of_a_random_program_are_its_jacobians(names, is_hessian):
    def program(x):
        for name in names:
            x = jnp.tanh(STEPS[name](x))
        return x

    is_hessian &= "while" not in names
    gradient = jax.grad(lambda x: jnp.sum(program(x) ** 3))
    checked(gradient if is_hessian else program, point(2), point(3))


def test_small_systems_that_are_solved_side_by_side_stay_apart():
    assert sparsity.find(blocks, point(0)).products == 4


def test_a_hessian_of_many_variables_takes_three_products():
    slope = jax.grad(lambda x, y: jnp.sum(y * (x[1:] - x[:-1] ** 2) ** 2))
    found = sparsity.find(slope, np.ones(100_000), np.ones(99_999))
    assert (found.products, len(found.rows)) == (3, 299_998)


def test_a_long_row_and_a_long_column_take_a_product_each():
    function = lambda x: jnp.append(jnp.diff(x[1:]) * x[0], x @ x)  # noqa: E731
    found, truth = checked(function, x := point(0, 400))
    assert found.products == 4
    entries, y = found.evaluate(function, x)[1], point(1, 399)
    np.testing.assert_allclose(found.times(entries, x), truth @ x)
    np.testing.assert_allclose(found.transposed_times(entries, y), y @ truth)


@pytest.mark.parametrize("function", [lambda x: x - x.mean(), jnp.cumsum, jnp.sort, jnp.fft.hfft])
def test_a_dense_jacobian_has_no_pattern(function):
    assert sparsity.find(function, np.ones(1_000_000)) is None


def test_an_index_that_is_a_tracer_may_point_anywhere():
    x, found = np.ones(1000), []
    jax.eval_shape(lambda i: found.append(sparsity.find(lambda x: x[i], x)), np.arange(1000))
    assert found == [None]


def test_only_the_indices_of_a_sparse_function_are_pinned():
    def pins(fun, edges, row, can_use=bool):
        x, args = np.ones(1000), (edges, jnp.ones((5, 1000)), jnp.array(row))
        return sparsity.pinned(capture((Function(fun),), Options(), x, args), x, can_use).pins

    def sparse(x, edges, table, row):
        return x[edges] - table[row]

    edges = jnp.arange(1000)
    assert list(pins(sparse, edges, 0).arrays) == [0]
    assert pins(sparse, edges, 0) == pins(sparse, edges + 0, 1) != pins(sparse, edges[::-1], 0)
    assert not pins(lambda x, *args: jnp.cumsum(sparse(x, *args)), edges, 0).arrays
    assert not pins(sparse, edges, 0, lambda _: False).arrays
