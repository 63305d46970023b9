"""`profile_intervals` against closed forms, and by how often they hold the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxcg

T = np.linspace(0, 5, 12)
NOISE = np.random.default_rng(0).normal(size=(400, 12))
Y = 1 + 0.5 * T + 0.3 * NOISE[0]


def test_a_line_has_students_intervals_also_through_a_change_of_variable():
    fit = jaxcg.curve_fit(lambda t, a, b: a + np.exp(b) * t, T, Y, [1, 0])
    truth, reach = scipy.stats.linregress(T, Y), scipy.stats.t(10).ppf([0.05, 0.95])
    expected = (
        truth.intercept + reach * truth.intercept_stderr,
        np.log(truth.slope + reach * truth.stderr),
    )
    np.testing.assert_allclose(
        np.transpose(jaxcg.profile_intervals(fit, level=0.9)), expected, rtol=1e-6
    )


def test_an_end_that_the_cost_does_not_reach_is_a_bound_or_infinite():
    def model(t, a, b, c):
        return a + jnp.exp(b) * t + c

    y = 1 + 0.01 * T + 0.3 * (NOISE[0] - np.polyval(np.polyfit(T, NOISE[0], 1), T))
    bounds = ([0.9, -np.inf, 0], np.inf)
    fit = jaxcg.curve_fit(model, T, y, [1, -4, 0], fixed={"c": 0}, bounds=bounds, jit=False)
    lower, upper = jaxcg.profile_intervals(fit)
    assert lower.tolist() == [0.9, -np.inf, 0] and upper[2] == 0
    assert np.isfinite(upper).all() and (upper[:2] > fit.x[:2]).all()


def test_a_failed_fit_has_none():
    fit = jaxcg.curve_fit(lambda t, a: jnp.exp(a * t), T, Y, [3], maxfev=2, jit=False)
    assert np.isnan(jaxcg.profile_intervals(fit)).all()


def test_a_local_minimum_is_found_out():
    def model(t, a):
        return jnp.stack([a**2 - 1, 0.5 * (a - 1)])

    fit = jaxcg.curve_fit(model, T[:2], np.zeros(2), [-1], np.ones(2), True, jit=False)
    with pytest.warns(UserWarning, match="local"):
        jaxcg.profile_intervals(fit, level=0.9)


def test_they_hold_the_truth_as_often_as_they_say():
    def decay(t, height, tau):
        return height * jnp.exp(-t / tau)

    with jax.enable_x64(False):
        fits = jaxcg.curve_fit(decay, T, 3 * np.exp(-T / 2) + 0.5 * NOISE, [3, 2])
        lower, upper = jaxcg.profile_intervals(fits, level=0.9)
    above, below = np.mean(lower > np.array([3, 2]), 0), np.mean(upper < np.array([3, 2]), 0)
    assert np.isfinite(lower).all()
    np.testing.assert_allclose([above, below], 0.05, atol=3 * np.sqrt(0.05 * 0.95 / 400))


def test_a_normal_sample_has_the_likelihood_ratio_intervals():
    def fun(p, sample):
        return jnp.sum(jnp.log(p["sd"]) + ((sample - p["mean"]) / p["sd"]) ** 2 / 2)

    sample = NOISE[0, :5]
    result = jaxcg.minimize(fun, {"mean": 0.0, "sd": 1.0}, (sample,))
    found = jaxcg.profile_intervals(fun, result, (sample,))
    rise, sd = scipy.stats.chi2(1).ppf(0.95) / 5, sample.std()
    width = sd * np.sqrt(np.expm1(rise))
    for side, sign, far in zip(found, (-1, 1), (0.1, 10), strict=True):
        ratio = scipy.optimize.brentq(lambda r: 2 * np.log(r) + r**-2 - 1 - rise, 1, far)
        assert side["mean"] == pytest.approx(sample.mean() + sign * width, rel=1e-5)
        assert side["sd"] == pytest.approx(sd * ratio, rel=1e-5)


def test_bad_input_is_an_error_that_names_it():
    fit = jaxcg.curve_fit(lambda t, a: a * t, T, Y, [1])
    with pytest.raises(ValueError, match="level"):
        jaxcg.profile_intervals(fit, level=95)
    with pytest.raises(TypeError, match="what minimize returned"):
        jaxcg.profile_intervals(jnp.square)
    with pytest.raises(ValueError, match="same bounds"):
        jaxcg.profile_intervals(jnp.square, jaxcg.minimize(jnp.square, 1.0, bounds=jaxcg.Bounds(0)))
