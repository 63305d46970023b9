"""Fixed and shared parameters, counts, complex data and uneven rows, against SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxcg
from jaxcg.fitting import losses

T = np.linspace(0, 5, 20)
NOISE = np.random.default_rng(0).normal(size=(150, 20))
HEIGHTS = np.linspace(1, 4, 150)
YS = HEIGHTS[:, None] * np.exp(-T / 1.5) + 0.7 + 0.03 * NOISE
Y, SIGMA = YS[-1], np.linspace(0.02, 0.06, 20)
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "method": "trf", "jac": "cs"}


def decay(t, height, tau, base):
    return height * jnp.exp(-t / tau) + base


def in_numpy(t, height, tau, base):
    return height * np.exp(-t / tau) + base


def test_a_fixed_parameter_stays_in_x_and_is_not_counted():
    fit = jaxcg.curve_fit(decay, T, Y, sigma=SIGMA, fixed={"base": 0.7})
    popt, pcov = scipy.optimize.curve_fit(lambda t, a, b: in_numpy(t, a, b, 0.7), T, Y, None, SIGMA)
    assert fit.params["base"] == 0.7 and fit.dof == 18 and "-  fixed" in repr(fit)
    np.testing.assert_allclose(fit.x[:2], popt, rtol=1e-6)
    np.testing.assert_allclose(fit.pcov[:2, :2], pcov, rtol=1e-5)
    correlation = pcov[0, 1] / np.sqrt(pcov[0, 0] * pcov[1, 1])
    assert f"correlation of height and tau: {correlation:+.3f}" in repr(fit)
    assert fit.correlation[0, 1] == pytest.approx(correlation, rel=1e-5)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_chisq_is_the_sum_of_the_squared_weighted_residuals(loss):
    y = np.where(T == 0, np.nan, Y)
    fit = jaxcg.curve_fit(decay, T, y, [4, 1, 1], SIGMA, loss=loss, nan_policy="omit")
    expected = (y - in_numpy(T, *np.asarray(fit.x))) / SIGMA
    y[:] = 0
    np.testing.assert_allclose(fit.residuals, expected, atol=1e-10)
    assert fit.chisq == pytest.approx(np.nansum(expected**2))
    assert fit.reduced_chisq == pytest.approx(np.nansum(expected**2) / 16)
    with pytest.raises(AttributeError, match="curve_fit itself"):
        _ = pickle.loads(pickle.dumps(fit)).residuals


def test_the_band_is_that_of_linear_regression():
    fit = jaxcg.curve_fit(lambda t, a, b, c: a + b * t + c, T, Y, fixed={"c": 0})
    truth, at = scipy.stats.linregress(T, Y), np.array([-1, 2, 9.0])
    width = scipy.stats.t(18).ppf(0.95) * truth.stderr * np.sqrt(np.var(T) + (at - T.mean()) ** 2)
    line = truth.intercept + truth.slope * at
    np.testing.assert_allclose(fit.band(at, level=0.9), [line, line - width, line + width])


@pytest.mark.parametrize(("model", "count"), [(decay, 3), (in_numpy, 2), (decay, 150)])
def test_shared_parameters_are_those_of_one_large_fit(model, count):
    ys = YS[-count:]
    p0 = [2, 1, 1] if count > 100 else None
    fits = jaxcg.curve_fit(model, T, ys, p0, SIGMA, shared=["tau"])
    assert fits.success.all() and "shared" in repr(fits)
    height, tau, _ = np.asarray(fits.x).T
    assert np.ptp(tau) == 0 and fits.dof.tolist() == [18 * count - 1] * count

    shape = np.exp(-T / tau[0])
    own = scipy.linalg.block_diag(*[np.c_[shape, np.ones(20)]] * count)
    jacobian = (
        np.c_[own, np.outer(height, shape * T / tau[0] ** 2).ravel()]
        / np.tile(SIGMA, count)[:, None]
    )
    residuals = np.ravel((ys - in_numpy(T, *np.asarray(fits.x).T[..., None])) / SIGMA)
    pcov = np.linalg.inv(jacobian.T @ jacobian) * np.sum(residuals**2) / (18 * count - 1)
    assert np.all(np.abs(np.linalg.lstsq(jacobian, residuals)[0]) < 1e-3 * np.sqrt(np.diag(pcov)))
    for k in (0, count - 1):
        places = [2 * k, -1, 2 * k + 1]
        np.testing.assert_allclose(fits.pcov[k], pcov[places][:, places], rtol=1e-5)
    np.testing.assert_allclose(fits.residuals.ravel(), residuals, atol=1e-9)
    np.testing.assert_allclose(fits.reduced_chisq, np.sum(residuals**2) / (18 * count - 1))


def test_a_shared_fit_flags_what_is_fixed_or_undetermined():
    def model(t, a, b, tau, base):
        return decay(t, a * b, tau, base)

    options = {"shared": ["tau"], "fixed": {"base": [0.7, 0.69, 0.71]}}
    fits = jaxcg.curve_fit(model, T, YS[:3], [1, 1, 1, 1], **options)
    plain = jaxcg.curve_fit(decay, T, YS[:3], [1, 1, 1], **options)
    assert fits.undetermined.tolist() == [[True, True, False, False]] * 3
    assert fits.params["base"].tolist() == [0.7, 0.69, 0.71] and fits.dof[0] == 56
    np.testing.assert_allclose(fits.stderr[:, 2], plain.stderr[:, 1], rtol=1e-6)


@given(st.floats(1e-3, 1e6), st.integers(0, 10**6), st.floats(0.7, 1.4))
def test_deviance_residuals_are_the_roots_of_the_deviance(mean, count, ratio):
    for mu in (mean, ratio * count):
        residual = losses.deviance_residuals(np.float64(mu), np.float64(count), np)
        expected = 2 * scipy.special.kl_div(count, mu)
        assert residual**2 == pytest.approx(expected, rel=1e-9, abs=1e-15 * count)
        assert residual * (mu - count) >= 0


@pytest.mark.parametrize("model", [decay, in_numpy])
def test_counts_are_fitted_by_maximum_likelihood(model):
    t = np.linspace(0, 10, 80)
    counts = np.random.default_rng(1).poisson(in_numpy(t, 20, 1.5, 0.4))
    fit = jaxcg.curve_fit(model, t, counts, loss="poisson")
    height, tau, _ = x = np.asarray(fit.x)
    mean, shape = in_numpy(t, *x), np.exp(-t / tau)
    columns = np.stack([shape, height * shape * t / tau**2, np.ones(80)])
    assert fit.success and fit.absolute_sigma and (counts == 0).sum() > 20
    np.testing.assert_allclose(columns @ (counts / mean - 1) * fit.stderr, 0, atol=1e-3)
    np.testing.assert_allclose(fit.pcov, np.linalg.inv(columns / mean @ columns.T), rtol=1e-5)
    deviance = 2 * scipy.special.kl_div(counts, mean).sum()
    np.testing.assert_allclose([fit.chisq, np.sum(fit.residuals**2)], deviance)


def test_a_background_of_no_counts_ends_on_its_bound():
    t = np.linspace(0, 200, 400)
    counts = np.random.default_rng(1).poisson(in_numpy(t, 50, 1.5, 0))
    with jax.enable_x64(False):
        fit = jaxcg.curve_fit(
            decay, np.float32(t), np.float32(counts), loss="poisson", bounds=(0, np.inf)
        )
    assert fit.success and fit.active.tolist() == [0, 0, -1]
    assert in_numpy(t, *np.asarray(fit.x)).sum() == pytest.approx(counts.sum(), rel=1e-3)


def test_complex_data_is_its_real_and_imaginary_parts():
    def impedance(w, r, tau):
        return r / (1 + 1j * w * tau)

    def parts(w, r, tau):
        return np.r_[r, -r * w * tau][np.r_[np.zeros(20, int), 1:21]] / np.tile(
            1 + (w * tau) ** 2, 2
        )

    w = np.geomspace(10, 1e5, 20)
    z = impedance(w, 50, 1e-3) + NOISE[0] + 1j * NOISE[1]
    fit = jaxcg.curve_fit(impedance, w, z, sigma=SIGMA)
    popt, pcov = scipy.optimize.curve_fit(
        parts, w, np.r_[z.real, z.imag], [50, 1e-3], np.tile(SIGMA, 2), **TIGHT
    )
    assert fit.success and fit.dof == 38
    np.testing.assert_allclose(fit.x, popt, rtol=1e-6)
    np.testing.assert_allclose(fit.pcov, pcov, rtol=1e-5)
    np.testing.assert_allclose(fit.residuals, (z - impedance(w, *popt)) / SIGMA, atol=1e-3)
    np.testing.assert_allclose(fit.band(w).curve, impedance(w, *popt), rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        decay,
        lambda t, a, b, c: decay(t - t.mean(), a, b, c),
        lambda t, a, b, c: in_numpy(t - t.mean(), a, b, c),
    ],
)
def test_rows_of_unequal_length_are_each_their_own_fit(model):
    ts, ys, sigmas = (
        [row[:k] for row, k in zip(rows, (12, 20), strict=False)]
        for rows in ([T, T], YS, [SIGMA] * 2)
    )
    fits = jaxcg.curve_fit(model, ts, ys, [1, 1, 1], sigmas, jit=None if model is decay else False)
    assert fits.dof.tolist() == [9, 17] and np.isnan(fits.residuals[0]).sum() == 8
    for k in range(2):
        alone = jaxcg.curve_fit(model, ts[k], ys[k], [1, 1, 1], sigmas[k])
        np.testing.assert_allclose(fits.x[k], alone.x, rtol=1e-6)
        np.testing.assert_allclose(fits.pcov[k], alone.pcov, rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"p0": {"taus": 2}}, "p0 names 'taus'.*height, tau, base.*mean 'tau'"),
        ({"p0": {"tau": np.nan}}, r"p0\['tau'\] must be finite"),
        ({"fixed": {"c": 2}}, "fixed names 'c'"),
        ({"fixed": ["tau"]}, "map names to values"),
        ({"fixed": {"tau": -1}, "bounds": (0, 9)}, "'tau' is fixed at a value outside"),
        ({"ydata": YS, "shared": ["rate"]}, "shared names 'rate'"),
        ({"ydata": YS, "shared": ["tau"], "fixed": {"tau": 1}}, "'tau' is both fixed and shared"),
        ({"ydata": YS, "shared": ["tau"], "checkpoint": "fits"}, "Drop checkpoint"),
        ({"shared": ["tau"]}, "row for each"),
        ({"ydata": np.r_[Y[1:], -2], "loss": "poisson"}, r"ydata\[19\] is -2.*negative"),
        ({"sigma": SIGMA, "loss": "poisson"}, "no sigma"),
        ({"ydata": [Y, Y[:9]]}, "xdata needs 2 rows"),
        ({"ydata": [Y, Y[:9]], "xdata": [T, T[:8]]}, r"xdata\[1\] has shape"),
        ({"model": lambda t, a: 1j * a * t}, "unless ydata is complex"),
    ],
)
def test_bad_input_is_an_error_that_names_it(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.curve_fit(**{"model": decay, "xdata": T, "ydata": Y} | changes)
