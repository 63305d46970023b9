"""Fits that once claimed a wrong answer or failed at the right one, stepwise and whole."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import OptimizeWarning

import jaxcg
from jaxcg import Status

NOISE = np.random.default_rng(0).normal(size=201)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "method": "trf"}
DOSES = np.array([0, 0.1, 0.3, 1, 3, 10])


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Data of this dtype is fitted in it."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def fit(model, x, y, p0, dtype, **options):
    return jaxcg.curve_fit(model, x.astype(dtype), y.astype(dtype), p0, **options)


def growth(t, a, b):
    return a * jnp.exp(b * t)


def decay(t, a, k, c):
    return a * jnp.exp(-k * t) + c


def lifetime(t, a, tau, c):
    return a * jnp.exp(-t / tau) + c


@pytest.mark.parametrize("step", [1, 2, 5, 25, 30])
def test_a_cost_that_has_fallen_greatly_may_still_be_no_minimum(step, dtype):
    t = step * (2.5 + np.arange(10))
    found = fit(growth, t, 770 * np.exp(-0.5 * t / step), [1, 1], dtype)
    assert not found.success or np.allclose(found.x, [770, -0.5 / step], rtol=1e-3)


@pytest.mark.parametrize("model", [decay, lifetime])
@pytest.mark.parametrize("span", [2e-2, 2e-3, 2e-5, 2e-9])
def test_a_curved_valley_is_no_redundancy(model, span, dtype):
    t = np.linspace(0, span, 21)
    found = fit(model, t, 1e-6 * (1 - np.exp(-8 * t / span)), [1, 1, 1], dtype)
    assert not found.success or np.allclose(found.x[::2], [-1e-6, 1e-6], rtol=1e-3, atol=0)


def test_a_column_that_vanishes_on_a_bound_is_reviewed(dtype):
    def solve(start, offset):
        return jaxcg.least_squares(lambda c: c**2 + offset, np.full(1, start), bounds=(0, 5))

    for start in (0.0, 3.0):
        at_a_maximum, at_a_minimum = solve(start, -1.0), solve(start, 1.0)
        assert not at_a_maximum.success or at_a_maximum.x == pytest.approx(1)
        assert at_a_minimum.success and at_a_minimum.cost == pytest.approx(0.5)


def test_a_model_that_responds_to_nothing_is_no_success(dtype):
    def box(x, left, right):
        return jnp.where((x > left) & (x < right), 1.0, 0.0)

    x = np.arange(20.0)
    for model in (box, lambda x, a, b: 0 * x, lambda x, a, b: a * jnp.exp(-((x + 1e3 * b) ** 2))):
        found = fit(model, x, 1.0 * (abs(x - 10) < 3), [1, 2], dtype)
        assert found.status == Status.STALLED and "does not respond" in found.message


@pytest.mark.parametrize("bounds", [None, ([0, 400, 1], [10, 700, 100])])
def test_a_peak_whose_height_has_gone_to_zero_beside_the_data_is_no_success(bounds, dtype):
    def peak(x, a, m, w):
        return a * jnp.exp(-(((x - m) / w) ** 2) / 2)

    x = np.linspace(400, 700, 200)
    for p0 in ([1, 400, 1], [1, 420, 3], [1, 690, 2]):
        found = fit(peak, x, 5 * np.exp(-(((x - 560) / 20) ** 2) / 2), p0, dtype, bounds=bounds)
        assert not found.success or np.allclose(abs(found.x), [5, 560, 20])


def test_residuals_near_overflow_are_not_taken_for_zero(dtype):
    found = jaxcg.least_squares(lambda x: x * float(np.finfo(dtype).max / 2), 1.0)
    assert found.status == Status.NON_FINITE_START


def test_a_minimum_at_infinity_along_one_variable_is_a_success(dtype):
    x = np.linspace(0, 1, 30)
    y = 2 - x + 0.01 * NOISE[:30]
    found = fit(lambda x, c, s: c + jnp.exp(s) * x, x, y, [0, 0], dtype)
    assert found.success and found.x[0] == pytest.approx(y.mean(), rel=1e-4)
    found = fit(lambda x, a, tau: a * jnp.exp(-x / tau), x, 3 - y, [1, 1], dtype)
    assert not found.success or found.cost <= 1.0001 * 15 * np.var(y)


def clock(t, a, tau, c):
    return a * jnp.exp(-(t - 1_700_000_000) / tau) + c


def test_data_is_not_rounded_to_float32_in_silence():
    t = 1_700_000_000 + np.arange(0, 600, 10)
    y = 5 * np.exp(-(t - t[0]) / 120) + 1
    with jax.enable_x64(False):
        found = jaxcg.curve_fit(clock, t, y, [4, 100, 0])
        assert found.x.dtype == jnp.float32 and np.allclose(found.x, [5, 120, 1])

        def fit_both(model):
            return jax.jit(lambda: jaxcg.curve_fit(model, t, np.stack([y, y]), [4, 100, 0]))

        assert np.allclose(fit_both(clock)().x, [5, 120, 1], 1e-4)
        with pytest.warns(UserWarning, match="xdata.*float64"):
            jax.eval_shape(fit_both(lambda t, *p: clock(jnp.array(t), *p)))
        found = jaxcg.least_squares(lambda p, t: clock(t, *p) - y, [4, 100, 0], (1.0 * t,))
        assert np.allclose(found.x, [5, 120, 1], 1e-4)
        with pytest.warns(UserWarning, match=r"args\[0\].*float64"):
            jaxcg.least_squares(lambda p, t: clock(jnp.array(t), *p) - y, [4, 100, 0], (1.0 * t,))


def test_parameters_are_not_rounded_to_float32_in_silence():
    t = 1_700_000_000.0 + np.arange(0, 600, 10)
    y = np.exp(-(((t - t[0] - 333) / 50) ** 2))
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float64"):
        found = jaxcg.curve_fit(lambda t, c, w: jnp.exp(-(((t - c) / w) ** 2)), t, y, [t[30], 80])
    assert found.success and found.x - [t[0], 0] == pytest.approx([333, 50])


def test_a_list_of_masked_rows_keeps_its_masks():
    t = np.arange(8.0)
    rows = [np.ma.masked_greater(np.where(t == k, 1e3, k * t), 100) for k in (2, 3)]
    fits = jaxcg.curve_fit(lambda t, a: a * t, t, rows, [1], nan_policy="omit", lanes=1)
    assert np.allclose(fits.x, [[2], [3]]) and fits.dof.tolist() == [6, 6]


def test_unpacking_a_failed_fit_warns():
    failed = jaxcg.curve_fit(decay, DOSES, DOSES**2, [1, 1, 1], maxfev=2)
    for unpack in (tuple, lambda found: found[0]):
        with pytest.warns(OptimizeWarning, match="Out of evaluations"):
            unpack(failed)
    with warnings.catch_warnings(action="error"):
        assert failed.x.shape == (3,)


LIMITS = {
    "hill": (lambda xp, x, top, e, n: top / (1 + (x / e) ** n), DOSES, [3, 2, 0.7], [1, 1, 1]),
    "inverse": (lambda xp, x, top, e, n: top / (1 + (e / x) ** n), DOSES, [3, 2, 0.7], [1, 1, 1]),
    "root": (lambda xp, x, d, c: xp.sqrt(d * x) + c, DOSES, [2, 1], [1, 0]),
    "logistic": (
        lambda xp, x, r, m: 1 / (1 + xp.exp(-r * (x - m))),
        np.arange(201.0),
        [1, 100],
        [0.5, 95],
    ),
}


@pytest.mark.parametrize(("name", "jit"), [*((name, False) for name in LIMITS), ("hill", True)])
def test_a_finite_residual_whose_derivative_is_a_limit(name, jit, dtype):
    model, x, truth, p0 = LIMITS[name]
    with np.errstate(all="ignore"):
        y = model(np, x, *truth) + 0.01 * NOISE[: len(x)]
        popt, pcov = scipy.optimize.curve_fit(lambda *a: model(np, *a), x, y, truth, **TIGHT)
    found = fit(lambda *a: model(jnp, *a), x, y, p0, dtype, jit=jit)
    assert found.success and np.allclose(found.x, popt, rtol=1e-4)
    assert np.allclose(found.stderr, np.sqrt(np.diag(pcov)), rtol=1e-3)


def test_a_derivative_that_is_truly_infinite_is_named():
    found = jaxcg.curve_fit(lambda x, c, d: jnp.sqrt(d * x) + c, DOSES, DOSES, [1, 0])
    assert found.status == Status.NON_FINITE_START
    assert "derivative in d is not finite at the point ydata[1]" in found.message
    found = jaxcg.least_squares(lambda x: [x[0], x[1], jnp.sqrt(x[1])], [1.0, 0.0])
    assert "residual 2 in x[1]" in found.message


def test_a_point_that_is_left_out_may_have_no_covariance():
    x, kept = np.arange(6.0), np.arange(6) != 2
    sigma, y = 0.5 ** abs(np.subtract.outer(x, x)), 2 * x + NOISE[:6]
    expected = scipy.optimize.curve_fit(np.multiply, x[kept], y[kept], [1], sigma[kept][:, kept])
    sigma[2], sigma[:, 2], y[2] = np.nan, np.nan, np.nan
    found = jaxcg.curve_fit(lambda x, a: a * x, x, y, [1], sigma, nan_policy="omit")
    assert np.allclose(found.x, expected[0]) and np.allclose(found.pcov, expected[1])


@pytest.mark.parametrize("jit", [False, True])
def test_strict_promotion(jit):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        y, options = 3 * np.exp(-DOSES), {"bounds": (-9, 9), "loss": "huber", "jit": jit}
        found = fit(growth, DOSES, y, [2.0, -2.0], "float32", **options)
        assert found.success and np.allclose(found.x, [3, -1])
        for solver in ["cg"] if jit else ["direct"]:
            found = jaxcg.least_squares(lambda x: x**2 - 4, [1.0, 3.0], solver=solver, jit=jit)
            assert found.success and np.allclose(found.x, 2)


@pytest.mark.parametrize("step", [5, 25])
def test_a_curve_that_meets_only_the_last_point_is_no_success(step, dtype):
    t = step * (2.5 + np.arange(10))
    for noise in abs(NOISE[:200].reshape(20, 10)):
        found = fit(growth, t, 770 * np.exp(-0.5 * t / step) + np.sort(noise)[::-1], [1, 1], dtype)
        assert not found.success or np.allclose(found.x, [770, -0.5 / step], rtol=0.1)


def test_a_height_that_the_data_push_against_its_bound_is_a_success(dtype):
    found = fit(growth, DOSES, -np.exp(-DOSES), [1, -1], dtype, bounds=([0, -5], [9, 0]))
    assert found.success and found.x[0] == 0


@pytest.mark.parametrize("x0", [[3.0], [1.0, -2.0], [0.3, 1.0, 2.0]])
def test_a_minimum_where_every_column_vanishes_is_a_success(x0, dtype):
    found = jaxcg.least_squares(lambda x: x**2 + 5, np.array(x0, dtype))
    assert found.success and found.cost == pytest.approx(12.5 * len(x0), rel=1e-5)


@pytest.mark.parametrize("jit", [False, True])
def test_a_start_on_the_edge_of_the_domain_moves_inside(jit, dtype):
    def root(x, d, c):
        return jnp.sqrt(d * x) + c

    for d in (1e-4, 3.0, 1e4):
        y = root(DOSES, d, d**0.5)
        found = fit(root, DOSES, y, [0, 0], dtype, bounds=(0, np.inf), jit=jit)
        assert found.success and np.allclose(found.x, [d, d**0.5], rtol=1e-4, atol=0)


def test_cg_confirms_a_line_far_from_the_origin_or_claims_nothing(dtype):
    def line(p, t, y):
        return p[0] + p[1] * t - y

    u = NOISE[:100]
    y = (2 * u + NOISE[100:200]).astype(dtype)
    for mean in (100, 1e3, 0.01 / np.finfo(dtype).eps, 0.1 / np.finfo(dtype).eps):
        t = (u + mean).astype(dtype)
        found = jaxcg.least_squares(line, np.zeros(2, dtype), (t, y), solver="cg")
        slope = np.polyfit(t - t.mean(), y, 1)[0]
        assert found.x[1] == pytest.approx(slope, rel=0.02) if found.success else mean > 1e3


def test_differences_do_not_take_a_saddle_on_a_bound_for_a_minimum():
    def hyperbola(x, left, right, centre, height, c):
        root = np.sqrt((x - centre) ** 2 + c**2 / 4)
        return height + (right - left) / 2 * (x - centre) + (left + right) / 2 * root

    x = np.array([-32, -16, -8, 4, 4, 8, 16, 32.0])
    y, saddle = hyperbola(x, -2, 0.4, -1, -5, 9.5), [-1.9659788, 0.4436973, -1.180186, -6.636717, 0]
    for shift in np.linspace(1, 1.1, 8):
        fit = jaxcg.curve_fit(hyperbola, x, y, np.multiply(saddle, shift), bounds={"c": (0, 10)})
        assert fit.cost < 1e-12 or not fit.success
