"""`curve_fit` with no start, against fits from the parameters that made the data."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcg
from jaxcg.fitting.search import start
from scripts.benchmarks import spectra

X = np.linspace(400, 700, 120)
TRUTH = [5, 560, 20, 1]


def peak(x, height, centre, width, base, exp=jnp.exp):
    return height * exp(-(((x - centre) / width) ** 2) / 2) + base


def gaussian(x, height, centre, width, base):
    return peak(x, height, centre, width, base)


def in_numpy(x, height, centre, width, base):
    return peak(x, height, centre, width, base, np.exp)


def sine(x, height, frequency, phase):
    return height * jnp.sin(frequency * x + phase)


def decay(x, height, tau, base):
    return height * jnp.exp(-x / tau) + base


def sigmoid(x, height, middle, width, base):
    return height / (1 + jnp.exp(-(x - middle) / width)) + base


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


Y = in_numpy(X, *TRUTH) + 0.1 * noise(120)


def assert_as_from(truth, model, x, y, p0=None, rtol=1e-4, **options):
    fit, best = (jaxcg.curve_fit(model, x, y, p, **options) for p in (p0, truth))
    assert fit.success and best.success
    np.testing.assert_allclose(fit.x, best.x, rtol=rtol)
    return fit


@settings(max_examples=8)
@given(
    st.sampled_from([gaussian, sigmoid, decay]), st.floats(-4, 4), st.floats(-4, 4), st.booleans()
)
def test_units_do_not_matter(model, x_power, y_power, x64):
    a, b = 10**x_power, 10**y_power
    truth = [-3 * b, 200 * a, 7 * b] if model is decay else [-3 * b, 590 * a, 9 * a, 7 * b]
    y = np.asarray(model(a * X, *truth)) + 0.002 * b * noise(120)
    with jax.enable_x64(x64):
        fit, best = (
            jaxcg.curve_fit(model, jnp.asarray(a * X), jnp.asarray(y), p) for p in (None, truth)
        )
        assert fit.success and fit.cost <= 1.001 * best.cost


def test_the_search_is_counted_reported_and_the_same_each_time():
    fit = assert_as_from(TRUTH, gaussian, X, Y)
    assert fit.nfev > 1000 and "found by a search" in repr(fit)
    assert "search" not in repr(jaxcg.curve_fit(gaussian, X, Y, TRUTH))
    again = jaxcg.curve_fit(gaussian, X, Y)
    assert again.x.tolist() == fit.x.tolist() and again.nfev == fit.nfev


@pytest.mark.parametrize("maxfev", [3, 500, 4000])
def test_maxfev_limits_the_search_too(maxfev):
    fit = jaxcg.curve_fit(gaussian, X, Y, maxfev=maxfev)
    assert fit.nfev <= maxfev and bool(fit.success) == (maxfev == 4000)


def plainly(model, x, y):
    return jaxcg.curve_fit(model, x, y).x


def under_jit(model, x, y):
    return jax.jit(lambda y: plainly(model, x, y))(y)


def in_a_batch(model, x, y):
    return plainly(model, x, np.tile(y, (12, 1)))


def mapped(model, x, y):
    return jax.jit(jax.vmap(lambda y: plainly(model, x, y)))(np.tile(y, (2, 1)))


NARROW = gaussian, np.linspace(-5, 5, 60), [2, 2, 0.3, 1]
ALIASED = sine, 5.0 * np.arange(20), [1, 2 * np.pi / 5 - 1, np.pi - 1]


@pytest.mark.parametrize(
    ("run", "model", "x", "truth"),
    [(run, *NARROW) for run in (plainly, in_a_batch, mapped)]
    + [(run, *ALIASED) for run in (plainly, in_a_batch, under_jit)],
)
def test_a_negative_width_or_an_alias_from_ones_is_left(run, model, x, truth):
    y = np.asarray(model(x, *truth)) + 0.01 * noise(len(x))
    from_ones, best = (jaxcg.curve_fit(model, x, y, p0) for p0 in (np.ones(len(truth)), truth))
    assert from_ones.cost == pytest.approx(best.cost) and not np.allclose(from_ones.x, best.x, 0.1)
    np.testing.assert_allclose(np.divide(run(model, x, y), best.x), 1, rtol=1e-3)


@pytest.mark.parametrize("x64", [False, True])
def test_so_it_is_with_no_noise(x64):
    _, x, truth = ALIASED
    with jax.enable_x64(x64):
        np.testing.assert_allclose(plainly(sine, jnp.asarray(x), sine(x, *truth)), truth, 1e-4)


def test_a_batch_does_not_search_for_values_that_must_be_negative():
    x = np.linspace(-5, 5, 60)
    fits = jaxcg.curve_fit(gaussian, x, in_numpy(x, 2, -0.3, 1.5, -1) + 0.02 * noise(20, 60))
    assert fits.success.all() and fits.nfev.max() < 50


@pytest.mark.parametrize("frequency", [90, 170, 260])
def test_the_lowest_frequency_and_positive_values(frequency):
    x = np.linspace(0, 1, 120)
    assert_as_from(
        [2, frequency, 4], sine, x, np.asarray(sine(x, 2, frequency, 4)) + 0.1 * noise(120)
    )


def test_a_positive_width_goes_before_a_positive_height():
    truth = [-3, 590, 9, 7]
    assert_as_from(truth, sigmoid, X, np.asarray(sigmoid(X, *truth)) + 0.05 * noise(120))


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": ([0, 400, 1, -9], [10, 500, 100, 9])},
        {"p0": {"centre": 455}},
        {"fixed": {"centre": 450}},
        {"sigma": np.where(X < 500, 0.1, 100)},
    ],
)
def test_the_lesser_of_two_peaks_is_found_when_the_call_points_to_it(options):
    y = in_numpy(X, 5, 640, 8, 1) + in_numpy(X, 3, 450, 8, 0) + 0.05 * noise(120)
    fit = jaxcg.curve_fit(gaussian, X, y, **options)
    assert fit.success and fit.params["centre"] == pytest.approx(450, abs=1)


def test_a_fit_from_ones_that_ends_in_a_corner_of_the_bounds_is_left():
    y, bounds = in_numpy(X, 5, 560, 20, 0), ([0, 400, 1, 0], [10, 700, 100, 0])
    np.testing.assert_allclose(jaxcg.curve_fit(gaussian, X, y, bounds=bounds).x, [5, 560, 20, 0])


def test_a_robust_loss_is_not_drawn_to_outliers():
    y = Y + 40 * (np.arange(120) % 11 == 3)
    assert_as_from(TRUTH, gaussian, X, y, loss="soft_l1", f_scale=0.1)


def test_a_numpy_model_is_called_only_within_its_bounds():
    def model(x, height, centre, width, base):
        widths.append(float(width))
        return in_numpy(x, height, centre, width, base)

    widths = []
    assert_as_from(TRUTH, model, X, Y, bounds=([-np.inf, 0, 1, -np.inf], [np.inf, 1e3, 50, 9]))
    assert min(widths) >= 1 and max(widths) <= 50


@pytest.mark.parametrize("model", [gaussian, in_numpy])
def test_a_narrow_peak_survives_the_thinning_of_long_data(model):
    x, truth = np.arange(20_000.0), [5, 13_579, 4, 1]
    assert_as_from(truth, model, x, in_numpy(x, *truth) + 0.1 * noise(20_000))


def test_a_model_of_two_predictors():
    def spot(xy, height, x0, y0, width):
        return height * jnp.exp(-((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) / width**2)

    grid, truth = np.mgrid[100:116, 300:312].astype(float), [9, 104, 308, 1.5]
    assert_as_from(truth, spot, grid, np.asarray(spot(grid, *truth)) + 0.1 * noise(16, 12))


def test_another_length_compiles_nothing(caplog):
    jaxcg.curve_fit(gaussian, X, Y)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert jaxcg.curve_fit(gaussian, X[:101], Y[:101]).success
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("most_on_host", [99, 0])
def test_a_batch_searches_the_rows_that_need_it(most_on_host, monkeypatch):
    monkeypatch.setattr(start, "MOST_ON_HOST", most_on_host)
    x, centres = np.linspace(0, 100, 120), np.r_[np.full(4, 1.2), np.linspace(20, 90, 16)]
    ys = in_numpy(x, 2, centres[:, None], 1.5, 1) + 0.02 * noise(20, 120)
    ys[5] = np.nan
    fits = jaxcg.curve_fit(gaussian, x, ys, nan_policy="omit", checkpoint="fits")
    rows = np.arange(20) != 5
    assert fits.success.tolist() == rows.tolist() and np.all(fits.params["width"][rows] > 0)
    np.testing.assert_allclose(fits.params["centre"][rows], centres[rows], atol=0.1)
    assert fits.nfev[:4].max() < 50 < fits.nfev[6:].min()


def test_under_transformations_it_finds_the_same_and_has_its_derivative():
    def centre(shift):
        fit = jaxcg.curve_fit(gaussian, jnp.float32(X) + shift, jnp.float32(Y))
        return fit.params["centre"]

    with jax.enable_x64(False):
        found, slopes = jax.jit(jax.vmap(jax.value_and_grad(centre)))(jnp.array([0.0, 900]))
        np.testing.assert_allclose(found, centre(0) + np.array([0, 900]), rtol=1e-5)
    np.testing.assert_allclose(slopes, 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("shapes", "peaks", "xp"), [("voigt", 7, jnp), ("mixed", 6, np), ("gaussian", 10, np)]
)
def test_a_spectrum_of_many_peaks(shapes, peaks, xp):
    model, x, y, truth = spectra.draw(shapes, peaks, 0, xp)
    fit, best = (jaxcg.curve_fit(model, x, y, p0) for p0 in (None, truth))
    assert fit.success and fit.cost <= 1.01 * best.cost and fit.nfev < 3000


def three(x, a, b, c, at_a, at_b, at_c, wide_a, wide_b, wide_c, base):
    rows = (a, at_a, wide_a), (b, at_b, wide_b), (c, at_c, wide_c)
    return base + sum(in_numpy(x, *row, 0) for row in rows)


def by_variance(x, a, b, c, d, at_a, at_b, at_c, at_d, variance, base):
    rows = (a, at_a), (b, at_b), (c, at_c), (d, at_d)
    return base - sum(h * np.exp(-((x - at) ** 2) / (2 * variance)) for h, at in rows)


def on_a_decay(x, a, b, c, at_a, at_b, at_c, wide_a, wide_b, wide_c, base, tau):
    return three(x, a, b, c, at_a, at_b, at_c, wide_a, wide_b, wide_c, base * np.exp(-x / tau))


SHAPE = [480, 510, 620, 9, 14, 6]
BOX = [0] * 3 + [400] * 3 + [1] * 3 + [0], [9] * 3 + [700] * 3 + [20] * 3 + [9]


@pytest.mark.parametrize(
    ("model", "truth", "options"),
    [
        (three, [-3, -2, -4, *SHAPE, 9], {}),
        (three, [3, 2, -4, *SHAPE, 9], {}),
        (three, [3, 2, 4, *SHAPE, 1], {"bounds": BOX}),
        (three, [3, 2, 4, *SHAPE, 1], {"fixed": {"base": 1}, "loss": "soft_l1"}),
        (by_variance, [3, 2, 4, 1, 480, 505, 600, 630, 80, 9], {}),
        (on_a_decay, [3, 2, 4, *SHAPE, 30, 250], {}),
    ],
)
def test_peaks_of_any_sign_and_form(model, truth, options):
    y = model(X, *truth) + 0.03 * noise(120)
    fit, best = (jaxcg.curve_fit(model, X, y, p0, **options) for p0 in (None, truth))
    assert fit.success and fit.cost <= 1.001 * best.cost and fit.nfev < 2000


def test_a_given_place_says_which_peak_is_which():
    y = three(X, 3, 2, 4, *SHAPE, 1) + 0.03 * noise(120)
    fit = jaxcg.curve_fit(three, X, y, {"at_a": 615, "at_c": 478})
    np.testing.assert_allclose(fit.x[3:9], [620, 510, 480, 6, 14, 9], atol=0.5)
