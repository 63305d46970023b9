"""Without gtol, a success is a minimum and a minimum is a success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.spatial
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcg
from jaxcg import Status
from scripts.benchmarks import everyday, families

seeds = st.integers(0, 2**31)
few = settings(max_examples=10)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def tail(p, rate=1.0, offset=0.0):
    return 1 + (p[0] - 1) ** 2 + jnp.exp(offset - rate * p[1])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("rate", "offset"), [(1, 0), (0.01, 5), (-30, -2)])
def test_a_minimum_at_infinity_is_a_success(dtype, rate, offset):
    with jax.enable_x64(dtype == "float64"):
        result = jaxcg.minimize(tail, jnp.zeros(2), (float(rate), float(offset)), jit=False)
    assert result.status == Status.CONVERGED
    assert float(result.fun) == pytest.approx(1, abs=1e-6 if dtype == "float32" else 1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("seed", [1, 4, 13, 14])
def test_a_variance_whose_best_value_is_zero(dtype, seed):
    model = families.random_effects(np.random.default_rng(seed)).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        result = jaxcg.minimize(model.loss, model.x0, model.data, jit=False)
    (y,) = model.data
    assert result.success
    assert float(result.fun) == pytest.approx(y.size * (1 + np.log(y.var())) / 2, rel=1e-5)


def decay_on_a_plateau(seed, depth):
    fit = everyday.decay(np.random.default_rng(seed))
    return fit._replace(x0=fit.x0 * [1, depth, 1]).astype("float32")


@few
@given(seed=seeds, decades=st.floats(2, 4))
def test_a_plateau_is_left_or_is_no_success(seed, decades):
    fit = decay_on_a_plateau(seed, 10**decades)
    result = jaxcg.minimize(fit.loss, fit.x0, fit.data, jit=False)
    assert result.success == (fit.excess(result.x) <= everyday.TOLERANCES["float32"])


@pytest.mark.parametrize("jit", [False, True])
def test_a_solve_finds_the_way_off_a_plateau_whole_or_padded(jit):
    fit = decay_on_a_plateau(0, 1e4)
    assert jax.jit(jax.grad(fit.loss))(fit.x0, *fit.data)[1] == 0
    result = jaxcg.minimize(fit.loss, fit.x0, fit.data, jit=jit)
    assert result.success
    assert fit.excess(result.x) <= everyday.TOLERANCES["float32"]


def test_a_peak_that_lies_outside_the_data_is_no_success():
    t = np.linspace(400, 700, 80)
    y = 5 * np.exp(-(((t - 570) / 20) ** 2) / 2) + 1 + 0.1 * np.sin(t**2)

    def squares(p):
        return jnp.sum((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] - y) ** 2)

    result = jaxcg.minimize(squares, [1, 200, 13, 0.5], jit=False)
    # A flat line leaves the variance. Any real minimum, even on the wrong feature, is lower.
    assert not result.success or result.fun < 0.9 * y.size * y.var()


def test_a_variable_that_is_never_read_is_no_plateau():
    result = jaxcg.minimize(lambda p: jnp.cosh(p[0] - 2), [0.0, 5.0], jit=False)
    assert result.success
    assert result.x == pytest.approx([2, 5], abs=1e-3)


def test_total_variation_succeeds_promptly():
    y = 200 + 15 * np.sin(np.arange(200) ** 2)

    def fun(x):
        return jnp.sum((x - y) ** 2) / 2 + 20 * jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.01))

    result = jaxcg.minimize(fun, y, jit=False)
    model = families.Model(fun, y, (), np.full(200, 200.0))
    assert result.success and result.nfev < 300
    assert model.excess(result.x, np.asarray(result.x, float)) < 1e-6


@few
@given(seed=seeds)
def test_a_normalised_quaternion(seed):
    model = families.pose(np.random.default_rng(seed)).astype("float32")
    result = jaxcg.minimize(model.loss, model.x0, model.data, jit=False)
    points, seen = (a - a.mean(0) for a in model.astype(float).data)
    _, distance = scipy.spatial.transform.Rotation.align_vectors(seen, points)
    assert result.success
    assert model.value_and_grad(result.x)[0] == pytest.approx(distance**2, rel=1e-4)


@few
@given(seed=seeds)
def test_non_negative_least_squares_with_correlated_columns(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(60, 1)) + 0.1 * rng.normal(size=(60, 15))
    y = design @ np.maximum(rng.normal(size=15), 0) + 0.1 * rng.normal(size=60)
    result = jaxcg.minimize(
        lambda w, design, y: jnp.sum((design @ w - y) ** 2),
        np.zeros(15),
        (design, y),
        bounds=jaxcg.Bounds(0, None),
        jit=False,
    )
    least = scipy.optimize.nnls(design, y)[1] ** 2
    assert result.success
    assert np.sum((design @ np.asarray(result.x) - y) ** 2) == pytest.approx(least, rel=2e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_true_minimum_is_kept_though_zero_is_lower(dtype):
    def rastrigin(x):
        return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))

    with jax.enable_x64(dtype == "float64"):
        for wells in np.random.default_rng(0).integers(1, 5, (10, 6)):
            result = jaxcg.minimize(rastrigin, 0.995 * wells + 0.02, jit=False)
            assert result.success
            np.testing.assert_allclose(result.x, 0.995 * wells, atol=1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_sigmoid_that_has_become_a_step_is_no_minimum(dtype):
    with jax.enable_x64(dtype == "float64"):
        for seed in range(60):
            model = families.growth(np.random.default_rng(seed)).astype(dtype)
            result = jaxcg.minimize(model.loss, model.x0, model.data, jit=False)
            assert not result.success or result.fun <= model.loss(model.truth, *model.data), seed


def test_the_message_says_which_test_was_met():
    assert "no appreciable decrease" in jaxcg.minimize(tail, jnp.zeros(2)).message
    assert "at most gtol" in jaxcg.minimize(tail, jnp.zeros(2), gtol=1e-3).message


def test_the_message_names_a_variable_that_is_not_finite_or_whose_derivative_is_not():
    def fun(p):
        return p["a"] ** 2 + jnp.sum(jnp.sqrt(p["w"]))

    result = jaxcg.minimize(fun, {"a": 1.0, "w": np.array([1.0, 0.0])})
    assert result.status == Status.NON_FINITE_START
    assert "derivative in x['w'][1] is inf" in result.message
    assert "x0['a'] is nan" in jaxcg.minimize(fun, {"a": np.nan, "w": np.ones(2)}).message
