"""Bounds by name, a stack of images as a batch, and the remark on a pattern in the residuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.fitting.pattern import has_pattern

T = np.linspace(0, 4, 40)


def decay(t, a, k):
    return a * jnp.exp(-k * t)


def line(t, a, b):
    return a + b * t


def noise(*shape):
    return np.random.default_rng(0).normal(size=(*shape, len(T)))


@pytest.mark.parametrize("p0", [None, [1.0, 0.2]])
def test_a_bound_by_name_leaves_the_others_free(p0):
    y, shape = -3 * np.exp(-0.8 * T), np.exp(-0.5 * T)
    fit = jaxcg.curve_fit(decay, T, y, p0, bounds={"k": (0, 0.5)})
    np.testing.assert_allclose(fit.x, [y @ shape / (shape @ shape), 0.5], rtol=1e-5)
    assert fit.active.tolist() == [0, 1]


def test_a_bound_by_name_may_be_open_traced_or_one_for_each_fit():
    y = 3 * np.exp(-0.8 * T)

    def rate(low):
        return jaxcg.curve_fit(decay, T, y, [1.0, 2.0], bounds={"k": (low, None)}).x[1]

    np.testing.assert_allclose(jax.jit(rate)(1.25), 1.25)
    fits = jaxcg.curve_fit(decay, T, np.stack([y, y]), [1.0, 0.1], bounds={"k": (0, [0.3, 2])})
    np.testing.assert_allclose(fits.params["k"], [0.3, 0.8], rtol=1e-4)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"kk": (0, 1)}, "Did you mean 'k'"),
        ({"k": 1}, r"bounds\['k'\] must be \(low, high\)"),
        ({"k": (1, 0)}, "low end must be at most"),
    ],
)
def test_a_bad_bound_is_named(bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.curve_fit(decay, T, T, bounds=bounds)


def test_each_pixel_of_a_stack_has_its_own_regression():
    y, sigma = 2 + T + noise(3, 4), 1 + np.arange(3.0)[:, None, None]
    fits = jaxcg.curve_fit(line, T, y, np.ones((3, 4, 2)), sigma, absolute_sigma=True)
    design = np.stack([np.ones_like(T), T], 1)
    x = y @ np.linalg.pinv(design).T
    errors = sigma * np.sqrt(np.diag(np.linalg.inv(design.T @ design))) * np.ones((3, 4, 1))
    np.testing.assert_allclose(fits.x, x, atol=1e-4)
    np.testing.assert_allclose(fits.stderr, errors, rtol=1e-4)
    np.testing.assert_allclose(fits.residuals, (y - x @ design.T) / sigma, atol=1e-3)
    np.testing.assert_allclose(fits.band(T).curve, x @ design.T, atol=1e-3)
    np.testing.assert_allclose(jaxcg.profile_intervals(fits).upper, x + 1.96 * errors, atol=2e-3)
    assert fits.success.shape == (3, 4)
    assert "12 of 12" in str(fits)


def test_a_stack_takes_maps_by_name():
    slopes = np.arange(6.0).reshape(2, 3)
    y = 2 + slopes[..., None] * T
    fits = jaxcg.curve_fit(line, T, y, {"a": 1}, fixed={"b": slopes}, bounds={"a": (slopes, None)})
    np.testing.assert_allclose(fits.params["a"], np.maximum(slopes, 2), rtol=1e-5)


def test_a_fault_in_a_stack_is_named_by_its_pixel():
    y = noise(2, 3)
    with pytest.raises(ValueError, match=r"p0 has shape \(3, 2, 2\), but the fits have"):
        jaxcg.curve_fit(line, T, y, np.ones((3, 2, 2)))
    y[1, 2, 5] = np.nan
    with pytest.raises(ValueError, match=r"ydata\[1, 2, 5\] is nan"):
        jaxcg.curve_fit(line, T, y)


def test_only_a_fit_that_misses_something_reports_a_pattern():
    order = np.random.default_rng(1).permutation(len(T))
    t, y = T[order], (3 * np.exp(-T) + 0.01 * noise())[order]
    assert "pattern" in str(jaxcg.curve_fit(line, t, y))
    assert "pattern" not in str(jaxcg.curve_fit(decay, t, y))
    assert "pattern" not in str(jaxcg.curve_fit(decay, t, 3 * np.exp(-t)))


def test_noise_has_no_pattern():
    assert not any(has_pattern(T, row, row) for row in noise(2000))
