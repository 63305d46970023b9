"""Finite differences against closed forms, in any units."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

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
