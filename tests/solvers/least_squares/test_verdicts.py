"""Success means a minimum, in float32 and in any units."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcg
from jaxcg import Status
from scripts.benchmarks import poor_starts

SOLVERS = ["direct", "cg"]
ROWS = 200
T = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(0).normal(size=ROWS)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def linear(p, matrix, y):
    return jnp.sum(matrix * p[None], 1) - y


def excess(fit, matrix, y):
    """By what share the float64 cost is above the least one."""
    basis = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0))[0]
    least = np.sum((y - basis @ (basis.T @ y)) ** 2)
    return np.sum((matrix @ np.asarray(fit.x, float) - y) ** 2) / least - 1


def powers(t, degree=3):
    """Four columns, of which those above `degree` are unrelated to t."""
    others = np.random.default_rng(1).normal(size=(ROWS, 3 - degree))
    return np.column_stack([np.vander(t, degree + 1, increasing=True), others])


@pytest.mark.parametrize("solver", SOLVERS)
@given(st.lists(st.integers(-8, 8), min_size=4, max_size=4), st.integers(-20, 15), st.booleans())
def test_units_change_nothing(solver, exponents, size, from_zero):
    matrix = powers(np.linspace(2, 20, ROWS), 1)
    y = (matrix @ [3, 2, -1, 1] + NOISE) * 10.0**size
    matrix = matrix * 10.0 ** np.array(exponents)
    fit = jaxcg.least_squares(linear, np.full(4, 1.0 - from_zero), (matrix, y), solver=solver)
    assert fit.success
    assert excess(fit, matrix, y) < 1e-5


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_nearly_collinear_columns_are_solved_or_refused(solver, degree):
    u = np.linspace(0, 1, ROWS)
    y, solved = 20 + 30 * u**degree + NOISE, []
    # CG takes columns that agree to a few rounding errors for equal.
    for offset in np.geomspace(0.1, 3e6 if solver == "direct" else 3e5, 40):
        matrix = powers(offset + u, degree)
        fit = jaxcg.least_squares(linear, np.zeros(4), (matrix, y), solver=solver)
        if fit.success:
            assert excess(fit, matrix, y) < 3e-3, offset
            solved.append(offset)
        else:
            assert fit.status == Status.STALLED and "float64" in fit.message
        assert fit.success or offset**degree > (100 if solver == "direct" else 30)
    assert len(solved) < 40


def test_a_bound_is_released_though_a_collinear_column_hides_its_gradient():
    matrix = powers(3e3 + np.linspace(0, 1, ROWS), 1)
    y = 50 - 30 * np.linspace(0, 1, ROWS) + NOISE
    for slope in (0, 0.01, 0.02, 1):
        bounds = ([0, -np.inf, -np.inf, -np.inf], np.inf)
        fit = jaxcg.least_squares(linear, [0, slope, 0, 0], (matrix, y), bounds=bounds)
        assert fit.success and excess(fit, matrix, y) < 1e-3


def saturation(p, y):
    return p[0] * (1 - jnp.exp(-p[1] * (T + 1))) - y


def peak(p, y):
    return p[0] * jnp.exp(-(((T - p[1]) / p[2]) ** 2) / 2) + p[3] - y


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_success_on_a_plateau(solver):
    y = 200 * (1 - np.exp(-0.5 * (T + 1))) + NOISE[:40]
    fits = [
        jaxcg.least_squares(saturation, [1, rate], (y,), solver=solver)
        for rate in (1, 5, 10, 15, 20, 30, 50, 80, 200, 1e4)
    ]
    assert fits[0].success and not fits[-1].success
    for fit in fits:
        assert not fit.success or abs(fit.x[1] - 0.5) < 0.01


def is_dip(p):
    """Whether this is a true local minimum: a dip in one of the data's tails."""
    return -6 < p[0] < -5 and abs(abs(p[1] - 2.5) - 2.25) < 0.01


def test_no_success_for_a_peak_that_misses_the_data():
    y = 10 * np.exp(-((T - 2.5) ** 2) / 2) + 1
    for centre in (7, 9, 12, 15, 18, 30, 1000):
        for width in (0.01, 0.3, 1):
            fit = jaxcg.least_squares(peak, [1, centre, width, 0], (y,))
            assert not fit.success or fit.cost < 1e-6 or is_dip(fit.x), (centre, width)
    assert jaxcg.least_squares(peak, [1, 2, 1, 0], (y,)).success


@pytest.mark.parametrize("seed", [105, 123])
def test_no_success_for_a_sigmoid_that_has_left_the_data(seed):
    cases = poor_starts.cases(range(seed, seed + 1), "float32")
    case = next(case for case in cases if case.name.startswith("logistic"))
    fit = jaxcg.curve_fit(functools.partial(case.model, jnp), case.x, case.y, case.p0)
    assert not fit.success or 2 * fit.cost <= case.cost(case.truth)


@pytest.mark.parametrize("solver", SOLVERS)
def test_two_exponentials_that_merge_and_cancel_are_no_success(solver):
    def decays(t, floor, a, b, slow, fast):
        return floor + a * jnp.exp(-slow * t) + b * jnp.exp(-fast * t)

    t, truth = jnp.linspace(0, 320, 33), (0.4, 2.0, -1.5, 0.013, 0.022)
    y = decays(t, *truth) + 1e-3 * NOISE[:33]
    height = np.geomspace(100, 400, 64)
    gap = 0.0075 / height
    starts = np.stack([0.4 + 0 * gap, height, 0.5 - height, 0.017 - gap, 0.017 + gap], 1)

    def solve(p0):
        if solver == "direct":
            return jaxcg.curve_fit(decays, t, y, p0)
        return jaxcg.least_squares(lambda p: decays(t, *p) - y, p0, solver=solver)

    fits = jax.vmap(solve)(starts)
    trapped = np.asarray(fits.cost > np.sum((1e-3 * NOISE[:33]) ** 2) / 2)
    assert trapped.sum() > 8
    assert np.sum(fits.success & trapped) <= 2


@pytest.mark.parametrize("x64", [False, True])
def test_no_success_for_a_peak_whose_tail_meets_only_empty_bins(x64):
    def peak(t, height, centre, width):
        return height * jnp.exp(-(((t - centre) / width) ** 2) / 2)

    with jax.enable_x64(x64):
        counts = jnp.round(peak(T, 100, 2.5, 0.3))
        starts = np.stack([np.full(40, 80.0), np.linspace(6.5, 14, 40), np.full(40, 0.6)], 1)
        fits = jax.vmap(lambda p0: jaxcg.curve_fit(peak, T, counts, p0))(starts)
        missed = np.asarray(fits.cost > jnp.sum(counts**2) / 4)
        assert missed.sum() > 20
        assert not np.any(fits.success & missed)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_slope_far_below_the_noise_is_a_success(solver):
    y = NOISE[:40] - T * (T @ NOISE[:40]) / (T @ T) + 1e-3 * T
    result = jaxcg.least_squares(linear, jnp.ones(1), (T[:, None], jnp.asarray(y)), solver=solver)
    assert result.success
    np.testing.assert_allclose(result.x, 1e-3, rtol=1e-2)


@pytest.mark.parametrize("n", [5, 40])
def test_a_heavy_ridge_is_a_success(n):
    generator = np.random.default_rng(n)
    columns, y = generator.normal(size=(200, n)), generator.normal(size=200)
    stacked = jnp.vstack([columns, 3e3 * np.eye(n)]), jnp.append(y, np.zeros(n))
    result = jaxcg.least_squares(linear, jnp.zeros(n), stacked)
    assert result.success
    truth = np.linalg.solve(columns.T @ columns + 9e6 * np.eye(n), columns.T @ y)
    np.testing.assert_allclose(result.x, truth, atol=1e-3 * np.abs(truth).max())


def test_no_success_at_a_saddle():
    fit = jaxcg.least_squares(lambda p: p[0] * p[1] * T - T, [0.0, 0.0])
    assert fit.status == Status.STALLED


def freudenstein_roth(x):
    return [x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1]]


def jennrich_sampson(x):
    i = np.arange(1, 11)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def powell_singular(x):
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("residuals", "x0", "least"),  # from Moré, Garbow and Hillstrom (1981)
    [
        (freudenstein_roth, [0.5, -2], 48.9842),
        (jennrich_sampson, [0.3, 0.4], 124.362),
        (brown_dennis, [25, 5, -5, -1], 85822.2),
        (powell_singular, [3, -1, 0, 1], 0),
    ],
)
def test_a_minimum_with_large_residuals_or_a_singular_jacobian_is_a_success(
    residuals, x0, least, x64
):
    with jax.enable_x64(x64):
        fit = jaxcg.least_squares(residuals, x0)
        assert fit.success
        assert 2 * float(fit.cost) == pytest.approx(least, rel=1e-5, abs=1e-20)
        assert jaxcg.least_squares(residuals, np.asarray(fit.x)).success or not least


def test_a_minimum_where_two_columns_are_exactly_equal_is_a_success():
    with jax.enable_x64(False):
        assert jaxcg.least_squares(jennrich_sampson, [0.25782523, 0.25782523]).success


def test_a_solve_does_not_run_on_towards_a_root_at_zero():
    fit = jaxcg.least_squares(lambda x: x**2, 1.0)
    assert fit.success and fit.x == 0 and fit.nfev < 60


def test_rounding_that_the_jacobian_does_not_show():
    def residuals(p, floor, y):
        return floor + p[0] * jnp.exp(-p[1] * T) - y

    for floor in (0.0, 1e2, 1e3):
        for noise in (0, 0.01):
            y = floor + 3 * np.exp(-0.7 * T) + noise * NOISE[:40]
            fit = jaxcg.least_squares(residuals, [1, 1], (floor, y))
            assert fit.success and np.allclose(fit.x, [3, 0.7], rtol=1e-3 + noise)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_wrong_derivative_is_no_success(solver):
    def residuals(x):
        return 2 * jax.lax.stop_gradient(x) - x - jnp.array([1.0, 2.0])

    fit = jaxcg.least_squares(residuals, [3.0, 3.0], solver=solver)
    assert fit.status == Status.STALLED and fit.nfev < 100
    assert fit.cost == pytest.approx(2.5, rel=1e-4)


def graded(rows, columns, condition, seed):
    """A matrix with singular values from 1 down to 1 / `condition`, and noisy data in float32."""
    generator, rank = np.random.default_rng(seed), min(rows, columns)
    u, v = (np.linalg.qr(generator.normal(size=(k, rank)))[0] for k in (rows, columns))
    matrix = u * np.geomspace(1, 1 / condition, rank) @ v.T
    y = matrix @ generator.normal(size=columns) + 1e-3 * generator.normal(size=rows) / rows**0.5
    return matrix.astype(np.float32), y.astype(np.float32)


def by_product(p, matrix, y):
    """Unlike `linear`, it rounds as a long running sum does."""
    return matrix @ p - y


def fit_by_cg(matrix, y):
    """The verdict, and whether it is the least sum of squares."""
    result = jaxcg.least_squares(by_product, jnp.zeros(matrix.shape[1]), (matrix, y), solver="cg")
    matrix, y = matrix.astype(float), y.astype(float)
    ends = np.asarray(result.x), np.linalg.lstsq(matrix, y)[0]
    found, least = (np.sum((matrix @ x - y) ** 2) for x in ends)
    return bool(result.success), found <= 1.002 * least + 1e-10 * (y @ y)


@pytest.mark.parametrize("shape", [(300, 100), (40, 60)])
def test_cg_confirms_a_dense_fit_in_float32(shape):
    for seed in range(4):
        assert fit_by_cg(*graded(*shape, 100, seed)) == (True, True)


def test_cg_claims_nothing_from_a_rough_solve():
    for seed in range(8):
        success, is_least = fit_by_cg(*graded(100, 20, 1e7, seed))
        assert is_least or not success
