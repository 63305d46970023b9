"""The iteration within bounds, against SciPy's exact solver of bounded least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import jaxcg
from jaxcg import Bounds, Status
from tests import zoo

N = 6


def problem(seed):
    """A matrix, its targets, and bounds of which some are infinite and some are close."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(12, N)) + rng.uniform(0, 2)
    lower = rng.normal(size=N)
    upper = lower + 10 ** rng.uniform(-3, 1, N)
    lower[rng.random(N) < 0.2], upper[rng.random(N) < 0.3] = -np.inf, np.inf
    return matrix, 3 * rng.normal(size=12), lower, upper


def squares(x, matrix, y, lower, upper, units):
    """NaN outside the box, and counted there."""
    outside = jnp.any((x < lower) | (x > upper))
    jax.debug.callback(OUTSIDE.append, outside)
    return jnp.sum((matrix @ (x / units) - y) ** 2)


OUTSIDE = []


def solve(seed, method, dtype, decades=0, **options):
    matrix, y, lower, upper = problem(seed)
    exact = lsq_linear(matrix, y, (lower, upper), "bvls", tol=1e-14)
    units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, N)
    args = tuple(a.astype(dtype) for a in (matrix, y, lower * units, upper * units, units))
    OUTSIDE.clear()
    result = jaxcg.minimize(
        squares, np.zeros(N, dtype), args, method=method, bounds=Bounds(*args[2:4]), **options
    )
    jax.effects_barrier()
    assert len(OUTSIDE) == result.nfev
    assert not np.any(OUTSIDE)
    assert result.success
    np.testing.assert_array_equal(result.active, exact.active_mask)
    return result, np.asarray(result.x) / units - exact.x, args


@pytest.mark.parametrize("method", [*zoo.METHODS.values(), "beale"], ids=str)
@given(seed=st.integers(0, 9999))
def test_gtol_limits_the_projected_gradient(method, seed):
    result, error, (_, _, lower, upper, _) = solve(seed, method, float, gtol=1e-8)
    projected = result.x - np.clip(result.x - result.jac, lower, upper)
    assert result.grad_norm == pytest.approx(np.linalg.norm(projected), abs=1e-14)
    assert error == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("method", zoo.METHODS)
@given(seed=st.integers(0, 9999))
def test_the_default_test_in_float32_and_any_units(method, seed):
    decades = 0 if method == "ttrmil+" else 8
    _, error, _ = solve(seed, zoo.METHODS[method], np.float32, decades)
    assert error == pytest.approx(0, abs=2e-3)


@jax.jit
def within(x0, lower, upper):
    return jaxcg.minimize(zoo.rosenbrock, x0, bounds=Bounds(lower, upper))


def test_a_start_outside_and_a_fixed_variable():
    result = within(jnp.array([9.0, 9.0]), jnp.array([0.5, -np.inf]), jnp.array([0.5, 2.0]))
    assert result.success
    assert result.x == pytest.approx([0.5, 0.25], abs=1e-8)


@pytest.mark.parametrize("lower", [3.0, np.nan])
def test_traced_bounds_that_hold_no_point(lower):
    result = within(jnp.zeros(2), jnp.array([0, lower]), jnp.array([1.0, 2.0]))
    assert (result.status, result.nit) == (Status.INVALID_BOUNDS, 0)
