"""With default options the answer and the verdict hold in any units, and in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcg
from jaxcg import Method, Status
from scripts.benchmarks import everyday, workloads

NOISE = np.random.default_rng(6).normal(size=200)
RISE = np.linspace(20, 50, 200)
STORES = {"matrix": "auto", "pairs": Method(memory=3), "nothing": Method(memory=0)}


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def line(p, t, y):
    return jnp.mean((p[0] + p[1] * t - y) ** 2)


def fit_line(t, y, method="auto"):
    """The result, and its float64 value over the least."""
    result = jaxcg.minimize(line, jnp.zeros(2), (jnp.asarray(t), jnp.asarray(y)), method=method)
    t, y = (np.asarray(jnp.asarray(column), float) for column in (t, y))
    a, b = np.asarray(result.x, float)
    least = np.mean((np.polynomial.Polynomial.fit(t, y, 1)(t) - y) ** 2)
    return result, np.mean((a + b * t - y) ** 2) / least


@given(seed=st.integers(0, 999))
def test_a_line_through_large_abscissae(seed):
    t, y = np.linspace(2e4, 2e5, 200), RISE + np.random.default_rng(seed).normal(size=200)
    result, _ = fit_line(t, y)
    assert result.success
    assert result.x == pytest.approx(np.polyfit(t, y, 1)[::-1], rel=1e-4)


def test_a_day_of_unix_times_in_float64():
    with jax.enable_x64(True):
        result, ratio = fit_line(1.7e9 + np.linspace(0, 86400, 200), RISE + NOISE)
    assert result.success
    assert ratio == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("method", ["auto", "ttrmil+"])
@given(decades=st.floats(0, 4.3), unit=st.integers(-6, 6), seed=st.integers(0, 999))
def test_nearly_collinear_columns_never_give_a_false_success(method, decades, unit, seed):
    t = 10.0**unit * (10**decades + np.linspace(0, 1, 200))
    result, ratio = fit_line(t, RISE + np.random.default_rng(seed).normal(size=200), method)
    if result.success:
        assert ratio < 1.001
    elif method == "auto":
        assert decades > 2
        assert "float64" in result.message


# Misra1a, from NIST's Statistical Reference Datasets (D. Misra, 1978).
PRESSURE = [77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8, 378.4, 434.8, 477.3, 536.8, 593.1,
            689.1, 760.0]  # fmt: skip
VOLUME = [10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02, 44.82, 50.76, 55.05, 61.01, 66.40,
          75.47, 81.78]  # fmt: skip


def misra(b):
    return jnp.sum((b[0] * (1 - jnp.exp(-b[1] * jnp.array(PRESSURE))) - jnp.array(VOLUME)) ** 2)


@pytest.mark.parametrize("x0", [[500, 1e-4], [250, 5e-4]])
def test_misra1a(x0):
    result = jaxcg.minimize(misra, x0)
    assert result.success
    assert result.x == pytest.approx([238.94213, 5.501564e-4], rel=2e-4)
    assert result.fun == pytest.approx(0.124551, rel=1e-3)


def test_a_plateau_is_no_success():
    """At this rate the exponential is lost in rounding, and then underflows."""
    result = jaxcg.minimize(misra, [40, 0.9])
    assert not result.success or result.fun < 0.125


@pytest.mark.optimised
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_decays_that_go_astray_are_no_success(dtype):
    """Some starts end in an endless valley where the decay is a line, and some cross a plateau."""
    rng = np.random.default_rng(5)
    fits = [everyday.decay(rng).astype(dtype) for _ in range(1200)]
    starts, data = np.array([fit.x0 for fit in fits]), np.array([fit.data for fit in fits])
    with jax.enable_x64(dtype == "float64"):
        result = jax.vmap(lambda x0, ty: jaxcg.minimize(fits[0].loss, x0, (*ty,)))(starts, data)
    x, success = jax.device_get((result.x, result.success))
    excess = np.array([fit.excess(found) for fit, found in zip(fits, x, strict=True)])
    astray = excess > everyday.TOLERANCES[dtype]
    assert astray.sum() < 30 and success[~astray].mean() > 0.995
    assert not success[astray].any()


def test_a_normal_likelihood():
    draws = np.random.default_rng(0).normal(5e4, 1.5e4, 1000)
    result = jaxcg.minimize(
        lambda p: jnp.sum(p[1] + ((draws - p[0]) / jnp.exp(p[1])) ** 2 / 2), jnp.zeros(2)
    )
    assert result.success
    assert [result.x[0], np.exp(result.x[1])] == pytest.approx([draws.mean(), draws.std()], 1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_atoms_with_one_close_pair_end_as_a_cluster(seed):
    x0 = np.random.default_rng(seed).uniform(0, 2.5, (13, 3))
    x0[1] = x0[0] + 0.04
    result = jaxcg.minimize(workloads.lennard_jones, x0)
    assert workloads.lennard_jones(x0) > 1e14
    assert result.success
    assert result.fun < -30


def test_a_gaussian_process_with_little_noise():
    t = np.linspace(0, 10, 60)
    y = np.sin(t) + 0.003 * NOISE[:60]

    def likelihood(p):
        height, width, noise = jnp.exp(p)
        kernel = height * jnp.exp(-((t[:, None] - t[None]) ** 2) / width) + noise * jnp.eye(60)
        factor = jnp.linalg.cholesky(kernel)
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    result = jaxcg.minimize(likelihood, jnp.zeros(3))
    assert result.fun < -200
    assert result.success or "float64" in result.message


def chain(x, units, factor):
    """Strictly convex and coupled, with its minimum where x / units is 1."""
    u = x / units - 1
    return factor * (1 + jnp.mean(u**2 + u**4 / 10) + jnp.mean(jnp.diff(u) ** 2))


@pytest.mark.parametrize("store", STORES)
@given(seed=st.integers(0, 999), exponent=st.integers(-20, 20), start=st.sampled_from([0, 3]))
def test_any_units_and_any_factor(store, seed, exponent, start):
    units = 10 ** np.random.default_rng(seed).uniform(-8, 8, 6)
    args = (units, np.float32(10.0**exponent))
    result = jaxcg.minimize(chain, start * units, args, method=STORES[store])
    assert result.success
    assert result.x / units == pytest.approx(1, abs=2e-3)


@pytest.mark.optimised
@pytest.mark.parametrize("odd_ones", [1, 100_000])
def test_any_units_of_many_variables(odd_ones):
    units = np.ones(100_000)
    units[:odd_ones] = 10 ** np.random.default_rng(0).uniform(-8, 8, odd_ones)
    units[0] = 1e8
    result = jaxcg.minimize(chain, jnp.zeros(units.size), (units, np.float32(1)))
    assert result.success
    assert np.abs(result.x / units - 1).max() < 0.01
    assert result.nfev < 300


def test_with_gtol_bad_units_are_rescaled():
    units = np.geomspace(1, 1e7, 300)
    with jax.enable_x64(True):
        result = jaxcg.minimize(chain, np.ones(300), (units, 1.0), gtol=1e-13, maxfev=1000)
    assert result.success
    assert np.asarray(result.x) / units == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("driver", ["jac", "multistart", "stepper"])
def test_other_drivers_find_the_units_too(driver):
    units = np.geomspace(1e-8, 1e8, 6)
    args = (units, np.float32(1))
    if driver == "jac":

        def gradient(x, *args):
            return jax.lax.stop_gradient(jax.grad(chain)(x, *args))

        result = jaxcg.minimize(chain, jnp.zeros(6), args, jac=gradient)
    elif driver == "multistart":
        result = jaxcg.multistart(chain, np.linspace(-1, 3, 5)[:, None] * units, args)
    else:
        stepper = jaxcg.Stepper(chain)
        state = stepper.init(jnp.zeros(6), args)
        while not state.done:
            state = stepper.step(state, args)
        result = stepper.result(state)
    assert result.success.all()
    assert np.asarray(result.x) / units == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("method", [Method(memory=0), "ttrmil+"], ids=str)
def test_a_minimum_at_zero_is_not_chased_to_underflow(method):
    result = jaxcg.minimize(lambda x: jnp.arange(1, 51) @ x**2, jnp.ones(50), method=method)
    assert result.status == Status.CONVERGED
    assert 1e-16 < np.abs(result.x).max() < 1e-8


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: everyday.linear(rng, 5),
        lambda rng: everyday.logistic(rng, 5),
        lambda rng: everyday.poisson(rng, 5),
        everyday.weibull,
        everyday.decay,
    ],
    ids=["linear", "logistic", "Poisson", "Weibull", "decay"],
)
@given(seed=st.integers(0, 2**31))
def test_everyday_fits(make, seed):
    fit = make(np.random.default_rng(seed)).astype("float32")
    result = jaxcg.minimize(fit.loss, fit.x0, fit.data)
    assert result.success
    assert fit.excess(result.x) <= everyday.TOLERANCES["float32"]
