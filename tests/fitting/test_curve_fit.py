"""`curve_fit` against SciPy's and against the closed forms of linear regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import jaxcg
from jaxcg.plots.fitting import plot_curve_fit

T = np.linspace(0, 5, 20)
NOISE = np.random.default_rng(0).normal(size=(70, 20))
YS = 3 * np.exp(-0.7 * T) + 0.05 * NOISE
Y = YS[0]
SIGMA = np.linspace(0.02, 0.1, 20)
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(T, T) / T[1])


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def line(t, intercept, slope):
    return intercept + slope * t


def assert_scipys(fit, t, y, **options):
    def model(t, height, rate):
        return height * np.exp(-rate * t)

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "method": "trf", "jac": "cs"}
    for ours, theirs in zip(
        fit, scipy.optimize.curve_fit(model, t, y, **tight, **options), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def row(fits, k):
    return jax.tree.map(lambda a: a[k], fits)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": SIGMA, "absolute_sigma": True},
        {"sigma": COVARIANCE},
        {"loss": "soft_l1", "f_scale": 0.03},
    ],
)
def test_one_fit_is_scipys(options):
    fit = jaxcg.curve_fit(decay, T, Y, **options)
    assert fit.success and fit.dof == 18
    assert_scipys(fit, T, Y, **options)
    np.testing.assert_allclose(fit.stderr**2, np.diag(fit[1]))


def test_lists_columns_and_integers_are_arrays():
    popt, _ = jaxcg.curve_fit(decay, list(T), pd.Series(Y, index=range(5, 25)), (1, 1))
    np.testing.assert_array_equal(popt, jaxcg.curve_fit(decay, T, Y).popt)


def test_the_table_shows_the_digits_that_the_errors_warrant():
    fit = jaxcg.curve_fit(decay, T, Y)
    name, value, error = repr(fit).splitlines()[2].split()
    assert (name, value, error) == ("height", f"{fit.x[0]:.4f}", f"{fit.stderr[0]:.4f}")


def test_a_batch_has_a_status_for_each_fit_and_resumes_from_a_checkpoint():
    ys, p0, sigma = YS.copy(), np.ones((70, 2)), SIGMA * (1 + np.abs(NOISE))
    ys[1, 4], ys[2], p0[3, 1] = np.nan, np.nan, -1e3
    ts = T * np.linspace(1, 2, 70)[:, None]
    ts[4, 6] = np.nan

    def fit_all(ys):
        return jaxcg.curve_fit(decay, ts, ys, p0, sigma, nan_policy="omit", checkpoint="fits")

    fits = fit_all(ys)
    assert np.flatnonzero(~fits.success).tolist() == [2, 3]
    assert np.isnan(fits.stderr[2:4]).all() and "68 of 70: Converged" in repr(fits)
    for k in (0, 1, 4, 69):
        kept = np.isfinite(ts[k] + ys[k])
        assert_scipys(row(fits, k), ts[k, kept], ys[k, kept], sigma=sigma[k, kept])
    np.testing.assert_array_equal(fit_all(ys).pcov, fits.pcov)
    with pytest.raises(ValueError, match="other"):
        fit_all(2 * ys)


def test_a_batch_of_images_shares_its_grid():
    grid = np.mgrid[:4, :5].astype(float)
    images = np.arange(1.0, 4)[:, None, None] * grid[0] - grid[1]
    fits = jaxcg.curve_fit(lambda xy, a, b: a * xy[0] + b * xy[1], grid, images, lanes=1)
    np.testing.assert_allclose(fits.x, [[1, -1], [2, -1], [3, -1]])


def test_a_point_is_left_out_of_a_covariance():
    y, kept = np.where(np.arange(20) == 5, np.nan, Y), np.arange(20) != 5
    fit = jaxcg.curve_fit(decay, T, y, sigma=COVARIANCE, nan_policy="omit")
    assert_scipys(fit, T[kept], Y[kept], sigma=COVARIANCE[kept][:, kept])


def test_a_parameter_on_a_bound_has_no_error_bar_and_the_rest_take_it_as_fixed():
    for bounds in [([-9, 0], 9), ([-9, 0], [9, 0])]:
        fit = jaxcg.curve_fit(line, T, Y, bounds=bounds)
        assert fit.success and fit.active.tolist() == [0, -1] and "lower bound" in repr(fit)
        assert fit.x.tolist() == [pytest.approx(Y.mean()), 0]
        assert np.isnan(fit.stderr[1]) and fit.stderr[0] == pytest.approx(scipy.stats.sem(Y))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("model", "flags"),
    [
        (lambda t, a, b, c: a * b * t + c, [True, True, False]),
        (lambda t, a, b, c: a * t + 0 * b + c, [False, True, False]),
    ],
)
def test_undetermined_parameters_are_flagged_and_the_rest_are_right(model, flags, x64):
    truth = scipy.stats.linregress(T, Y)
    with jax.enable_x64(x64):
        fit = jaxcg.curve_fit(model, T, Y, [1, 2, 3])
        assert fit.success and fit.undetermined.tolist() == flags and "not determined" in repr(fit)
        assert np.isinf(fit.stderr).tolist() == flags and fit.dof == 18
        assert fit.stderr[2] == pytest.approx(truth.intercept_stderr, rel=1e-4)


def test_float32_gives_the_error_bars_of_a_line_in_its_own_units():
    for t in (np.linspace(2e4, 2e5, 20), np.arange(2000, 2020), 1e-15 * T):
        truth = scipy.stats.linregress(t, Y)
        with jax.enable_x64(False):
            fit = jaxcg.curve_fit(line, t, Y)
            assert fit.success
        np.testing.assert_allclose(fit.x, [truth.intercept, truth.slope], rtol=1e-3)
        np.testing.assert_allclose(fit.stderr, [truth.intercept_stderr, truth.stderr], rtol=1e-3)


def test_with_no_points_to_spare_the_noise_is_unknown():
    fit = jaxcg.curve_fit(line, [0, 1], [1, 3])
    assert fit.success and np.isinf(fit.stderr).all() and "absolute_sigma" in repr(fit)


def test_the_derivative_of_a_fit_in_its_data():
    slopes = jax.jit(jax.grad(lambda y: jaxcg.curve_fit(line, T, y).x[1]))(Y)
    np.testing.assert_allclose(slopes, (T - T.mean()) / np.sum((T - T.mean()) ** 2), atol=1e-10)


def spoilt(values, place, value):
    values = values.copy()
    values[place] = value
    return values


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ydata": spoilt(YS, (7, 3), np.nan)}, r"ydata\[7, 3\] is nan.*omit"),
        ({"xdata": spoilt(T, 2, np.nan)}, r"xdata\[2\] is nan"),
        ({"ydata": spoilt(Y, 2, np.inf), "nan_policy": "omit"}, r"ydata\[2\] is inf"),
        ({"sigma": spoilt(SIGMA, 4, 0)}, r"sigma\[4\] is 0"),
        ({"sigma": SIGMA[1:]}, "sigma has shape"),
        ({"sigma": -COVARIANCE}, "positive definite"),
        ({"sigma": np.tril(COVARIANCE)}, "symmetric"),
        ({"ydata": Y[1:]}, "same points"),
        ({"ydata": YS.T}, "transpose"),
        ({"ydata": []}, "at least one point"),
        ({"ydata": Y + 1j}, "least_squares"),
        ({"p0": [1, 2, 3]}, "p0 has 3 values"),
        ({"ydata": YS, "p0": np.ones((3, 2))}, "3 rows"),
        ({"model": lambda t, *p: t}, "Give p0"),
        ({"model": lambda t, a: np.exp(a * t), "jit": True}, "jax.numpy"),
        ({"nan_policy": "drop"}, "omit"),
    ],
)
def test_bad_data_is_an_error_that_names_the_place(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.curve_fit(**{"model": decay, "xdata": T, "ydata": Y} | changes)


def test_the_band_is_that_of_linear_regression():
    figure = plot_curve_fit(jaxcg.curve_fit(line, T, Y), line, T, Y)
    x, half_width = figure.axes[1].collections[-1].get_paths()[0].vertices.T
    truth = scipy.stats.linregress(T, Y)
    spread = truth.stderr * np.sqrt(np.var(T) + (x - T.mean()) ** 2)
    np.testing.assert_allclose(np.abs(half_width), scipy.stats.t(18).ppf(0.975) * spread)
