"""The default method: what it stores, and the kinds of problem that defeat a simpler one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import cg

import jaxcg
from jaxcg.directions.auto import MAX_BYTES, default_memory

pytestmark = pytest.mark.optimised


@given(st.integers(1, 10**8), st.floats(1, 1e6), st.sampled_from([4, 8]))
def test_stored_curvature_keeps_to_its_cap(n, cost_per_variable, itemsize):
    steps = default_memory(n, n * cost_per_variable, itemsize)
    entries = n * n if steps == n else 2 * steps * n
    assert 0 <= entries * itemsize <= MAX_BYTES
    assert default_memory(n, 2 * n * cost_per_variable, itemsize) >= steps


@pytest.mark.parametrize(
    ("n", "cost_per_variable", "steps"),
    [(64, 1, 64), (65, 1, 5), (1000, 1000, 1000), (1000, 10, 5), (5000, 99, 0), (5000, 100, 3),
     (10**5, 399, 0), (10**5, 500, 10), (10**6, 1e6, 8), (10**7, 1e6, 0)],
)  # fmt: skip
def test_memory_is_what_the_manual_says(n, cost_per_variable, steps):
    assert default_memory(n, n * cost_per_variable, 8) == steps


@pytest.mark.parametrize(("method", "price"), [(jaxcg.Method(memory=0), 1.5), ("hs", 3)], ids=str)
def test_ill_conditioned_quadratic_costs_little_more_than_linear_cg(method, price):
    # A rule makes two evaluations a step. The offset hides the last changes of the value.
    curvature, products = np.geomspace(1, 1e5, 400), []
    cg(np.diag(curvature), np.ones(400), rtol=0, atol=1e-7, callback=products.append)
    result = jaxcg.minimize(
        lambda x: 1e9 + jnp.sum(curvature * x**2 / 2 - x), np.zeros(400), method=method, gtol=1e-7
    )
    assert result.success
    assert result.nfev <= price * len(products)


def _cancelling(a, b):
    """The value is a small difference of large terms, so it is far noisier than it looks."""
    large = 1e11 * (1 + jnp.tanh(a - b) ** 2)
    noise = jax.lax.optimization_barrier(large + (a - 1) ** 2) - large - (a - 1) ** 2
    return 100 * (b - a**2) ** 2 + (a - 1) ** 2 + jax.lax.stop_gradient(noise)


def _coarse(a, b):
    """The value does not change at all over a short step."""
    value = 100 * (b - a**2) ** 2 + (a - 1) ** 2
    return value + jax.lax.stop_gradient(jnp.round(value, 7) - value)


def _brown(a, b):
    return (a - 1e6) ** 2 + (b - 2e-6) ** 2 + (a * b - 2) ** 2


def _powell(a, b):
    return (1e4 * a * b - 1) ** 2 + (jnp.exp(-a) + jnp.exp(-b) - 1.0001) ** 2


def _cliff(a, b):
    return (0.01 * a - 0.03) ** 2 - a + b + jnp.exp(20 * (a - b))


# The last three are from More, Garbow and Hillstrom (1981) and from CUTEst, with their minimisers.
HARD = {
    _cancelling: ([-1.2, 1], [1, 1]),
    _coarse: ([-1.2, 1], [1, 1]),
    _brown: ([1, 1], [1e6, 2e-6]),
    _powell: ([0, 1], [1.098159e-5, 9.106146]),
    _cliff: ([0, -1], [3, 3 + np.log(20) / 20]),
}


def _hard(x, index):
    return jax.lax.switch(index, list(HARD), *x)


@pytest.mark.parametrize("fun", HARD)
def test_noisy_values_and_bad_scales(fun):
    x0, solution = HARD[fun]
    index = list(HARD).index(fun)
    result = jaxcg.minimize(_hard, np.array(x0, float), index, gtol=1e-9, jit=True)
    assert result.success
    np.testing.assert_allclose(result.x, solution, rtol=1e-3)
    assert result.nfev < 500
