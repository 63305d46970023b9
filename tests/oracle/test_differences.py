"""Finite differences against closed forms, in any units."""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.oracle.differences import Differences


def derivative(fun, x, *bounds):
    x = np.array(x, float)
    return Differences(fun, *bounds)(x, fun(x))


@given(
    st.integers(-12, 6),
    st.sampled_from([0, 0.3, 1, 1.7e7]),
    st.integers(-20, 20),
    st.sampled_from([0, 1, 1e3]),
)
def test_any_unit_centre_and_offset(exponent, centre, height, offset):
    width, height = 10.0**exponent, 10.0**height

    def bump(x):
        return height * (offset + np.exp(-(((x[0] - centre * width) / width + 0.5) ** 2)))

    assert_allclose(derivative(bump, [centre * width]), -np.exp(-0.25) * height / width, rtol=1e-4)


@pytest.mark.parametrize("misfit", [0, 1e-9, 1])
def test_a_jacobian_of_residuals_that_may_vanish(misfit):
    t, x = 1.7e9 + np.linspace(-300, 300, 41), np.array([1e-9, 1.7e9, 100, 0])

    def model(x):
        return x[0] * np.exp(-(((t - x[1]) / x[2]) ** 2)) + x[3]

    u, peak = (t - x[1]) / x[2], model(x)
    exact = np.stack([peak / x[0], peak * 2 * u / x[2], peak * 2 * u**2 / x[2], u**0], axis=1)
    found = derivative(lambda p: model(p) - peak * (1 + misfit), x)
    assert np.all(abs(found - exact).max(axis=0) <= 1e-5 * abs(exact).max(axis=0))


@pytest.mark.parametrize("noise", [1e-12, 1e-9, 1e-6])
def test_steps_rise_above_noise(noise):
    rng = np.random.default_rng(0)
    for x in rng.normal(size=(20, 3)):
        found = derivative(lambda x: np.sum(np.exp(x)) * (1 + noise * rng.normal()), x)
        assert abs(found - np.exp(x)).max() <= 300 * noise ** (2 / 3) * np.sum(np.exp(x))


def test_every_point_is_inside_the_bounds_and_is_counted():
    lower, upper = np.array([0, -1, 2, 1, -np.inf]), np.array([1, 0, 2, 1 + 1e-7, np.inf])
    x, points = np.array([0, 0, 2, 1, 1e-9]), []

    def fun(x):
        points.append(x)
        return np.sum(np.exp(x))

    differences = Differences(fun, lower, upper)
    assert_allclose(differences(x, np.sum(np.exp(x))), np.exp(x) * (lower < upper), rtol=1e-5)
    assert np.all((lower <= points) & (points <= upper)) and differences.calls == len(points)
    differences(x, np.sum(np.exp(x)))
    before = differences.calls
    differences(x, np.sum(np.exp(x)))
    assert differences.calls - before == 8  # once the steps have settled


def test_the_edge_of_the_domain_is_a_bound():
    assert_allclose(derivative(lambda x: np.exp(x[0]) if x[0] >= 0 else np.nan, [0]), 1, rtol=1e-8)
    assert np.isnan(derivative(lambda x: np.inf, [0])).all()


def six_digits(value):
    return float(f"{value:.5e}")


@pytest.mark.parametrize("units", [(1, 1e6), (1e8, 1e9), (1e-9, 1e3)])
def test_a_rounded_function_is_minimised_from_zeros_in_any_units(units):
    def rounded(x):
        return six_digits(1 + np.sum((np.asarray(x) / units - [1, 3]) ** 2))

    result = jaxcg.minimize(rounded, np.zeros(2))
    assert result.success and result.fun < 1.001 and "noise" in str(result)


def test_a_small_variable_that_is_hardly_felt_moves_within_its_own_size():
    found = derivative(lambda x: 1e6 + np.sin(x[0] / 1e-9), [1e-9])
    assert_allclose(found, np.cos(1) / 1e-9, rtol=1e-4)


def test_the_likeliest_die_although_its_entropy_is_singular_on_the_bounds():
    faces = np.arange(1.0, 7)
    moments = jaxcg.Constraint(lambda p: np.stack([faces**0, faces]) @ p, [1, 5.5], [1, 5.5])
    result = jaxcg.minimize(
        lambda p: np.sum(scipy.special.xlogy(p, p)),
        np.full(6, 1 / 6),
        bounds=jaxcg.Bounds(0, 1),
        constraints=moments,
    )
    slope = scipy.optimize.brentq(lambda b: scipy.special.softmax(b * faces) @ faces - 5.5, 0, 9)
    assert result.success
    assert_allclose(result.x, scipy.special.softmax(slope * faces), rtol=1e-4)


def test_the_slope_at_a_bound_that_is_reached_from_a_plateau():
    def fun(x):
        return (np.exp(-x[0] / 1e-10) - 0.4) ** 2 + 1e-3 * x[0]

    differences = Differences(fun, 0)
    for x in np.array([[1.0], [0.1], [0.0]]):
        found = differences(x, fun(x))
    assert_allclose(found, -1.2e10, rtol=1e-3)


def test_a_slope_that_lasts_up_to_a_wall_beside_the_bound_is_no_minimum():
    unit, level = 2.6754105503036296e-09, 0.4143136026025682

    def fun(x):
        return (np.exp(-np.asarray(x)[0] / unit) - level) ** 2 + (x[1] - 1) ** 2 + 1e-3 * x[0]

    result = jaxcg.minimize(fun, [1.6214184756022867, 0.0], bounds=jaxcg.Bounds(0))
    assert result.success
    assert_allclose(result.x, [-unit * np.log(level), 1], rtol=1e-6)


def test_a_model_that_is_integrated_at_the_default_tolerance():
    def model(t, rate, limit):
        def slope(_, y):
            return rate * y * (1 - y / limit)

        return scipy.integrate.solve_ivp(slope, (0, 10), [0.1], t_eval=t).y[0]

    def exact(t, rate, limit):
        return limit / (1 + (10 * limit - 1) * np.exp(-rate * t))

    t = np.linspace(0, 10, 30)
    for seed in range(5):
        y = exact(t, 1.3, 2) + 0.02 * np.random.default_rng(seed).normal(size=30)
        fit = jaxcg.curve_fit(model, t, y, [1.0, 1.0])
        best, covariance = scipy.optimize.curve_fit(exact, t, y, [1.3, 2])
        errors = np.diag(covariance) ** 0.5
        assert fit.success and np.all(abs(fit.x - best) < errors / 2)
        assert_allclose(fit.stderr, errors, rtol=0.1)


def blowing_up(t, rate):
    """1 / (1 - rate t), up to its pole."""
    return scipy.integrate.solve_ivp(lambda _, y: rate * y**2, (0, 1), [1], t_eval=t, rtol=1e-9).y[
        0
    ]


def test_a_trial_at_which_the_integration_fails_is_avoided():
    t = np.linspace(0, 1, 12)
    with pytest.warns(RuntimeWarning, match="solve_ivp"):
        fit = jaxcg.curve_fit(blowing_up, t, 1 / (1 - 0.9 * t), [0.6])
    assert fit.success
    assert_allclose(fit.x, 0.9, rtol=1e-5)


def test_an_integration_that_fails_only_at_the_start_is_named():
    t = np.linspace(0, 1, 12)
    with pytest.raises(ValueError, match="failed at the start"):
        jaxcg.curve_fit(blowing_up, t, 1 / (1 - 0.9 * t), [1 + 1e-6])


def test_a_root_of_rounded_values():
    result = jaxcg.root(lambda x: six_digits(np.exp(x / 1e7)) - np.pi, 0.0)
    assert result.success and "noise" in str(result)
    assert_allclose(result.x, 1e7 * np.log(np.pi), rtol=1e-4)
