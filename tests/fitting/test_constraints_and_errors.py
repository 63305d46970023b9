"""Fits under constraints, and the errors of every kind of solve, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcg

T = np.linspace(0, 2, 30)
DESIGN = np.stack([T**0, T, T**2], 1)
Y = DESIGN @ [1.0, 2.0, 0.5] + 0.1 * np.random.default_rng(0).normal(size=len(T))
NORMAL, TOTAL = np.ones(3), 3.0
COUNTS = np.array([50.0, 30, 20])
ONE_SIGMA = 2 * stats.norm.cdf(1) - 1


def parabola(t, a, b, c):
    return a + b * t + c * t**2


def in_numpy(t, a, b, c):
    return np.polyval(np.array([c, b, a], float), np.asarray(t))


def regression(y=Y, total=None):
    """The estimate and its covariance: ordinary, or restricted to a sum of `total`."""
    inverse, dof = np.linalg.inv(DESIGN.T @ DESIGN), len(T) - 3
    x = inverse @ DESIGN.T @ y
    if total is not None:
        gain = inverse @ NORMAL / (NORMAL @ inverse @ NORMAL)
        x, inverse = x - gain * (x.sum() - total), inverse - np.outer(gain, NORMAL @ inverse)
        dof += 1
    return x, inverse * np.sum((DESIGN @ x - y) ** 2) / dof


def summing(lower=TOTAL, upper=TOTAL):
    return jaxcg.Constraint(lambda p, *_: p.sum(), lower, upper)


@pytest.mark.parametrize("way", ["plain", "no start", "numpy", "jit", "batch"])
def test_a_constrained_curve_fit_is_the_restricted_regression(way):
    model, p0 = in_numpy if way == "numpy" else parabola, None if way == "no start" else [0, 0, 0]

    def fit(y):
        return jaxcg.curve_fit(model, T, y, p0, constraints=summing(-np.inf))

    if way == "batch":
        found = jax.tree.map(lambda a: a[1], fit(np.stack([Y / 2, Y])))
    else:
        found = jax.jit(fit)(Y) if way == "jit" else fit(Y)
    x, pcov = regression(total=TOTAL)
    assert found.success
    assert found.dof == len(T) - 2
    assert found.multipliers[0] < 0
    np.testing.assert_allclose(found.x, x, atol=2e-3)
    np.testing.assert_allclose(found.pcov, pcov, rtol=1e-2, atol=1e-5)
    assert "violation" in str(found)


def test_a_slack_constraint_changes_no_error():
    fit = jaxcg.curve_fit(parabola, T, Y, [0, 0, 0], constraints=summing(0, 10))
    np.testing.assert_allclose(fit.pcov, regression()[1], rtol=1e-3)


def test_a_constraint_determines_what_the_data_do_not():
    def model(t, a, b):
        return (a + b) * t

    equal = {"type": "eq", "fun": lambda p: p[0] - p[1]}
    fit, whole = jaxcg.curve_fit(model, T, Y, [0, 1], constraints=equal), Y @ T / (T @ T)
    error = np.linalg.norm(Y - whole * T) / np.sqrt((len(T) - 1) * T @ T)
    np.testing.assert_allclose([fit.x, fit.stderr], [[whole / 2] * 2, [error / 2] * 2], rtol=1e-4)


def test_a_constrained_fit_has_profile_intervals_and_derivatives():
    x, pcov = regression(total=TOTAL)
    ends = jaxcg.profile_intervals(jaxcg.curve_fit(parabola, T, Y, x, constraints=summing()))
    reach = stats.t.ppf(0.975, len(T) - 2) * np.sqrt(pcov.diagonal())
    np.testing.assert_allclose(ends, [x - reach, x + reach], atol=1e-4)

    def fitted(total):
        return jaxcg.curve_fit(parabola, T, Y, x, constraints=summing(total, total)).x

    slope = regression(total=TOTAL + 1)[0] - x
    np.testing.assert_allclose(jax.jacfwd(fitted)(TOTAL), slope, atol=1e-3)


def test_constraints_that_no_fit_meets_are_a_status():
    fit = jaxcg.curve_fit(parabola, T, Y, [0, 0, 0], bounds=(0, 0.5), constraints=summing())
    assert fit.status == jaxcg.Status.INFEASIBLE
    assert np.isnan(fit.stderr).all()


@pytest.mark.parametrize("total", [None, TOTAL])
@pytest.mark.parametrize("way", ["plain", "numpy", "jit", "batch"])
def test_least_squares_has_the_errors_of_a_regression(way, total):
    model, limits = in_numpy if way == "numpy" else parabola, summing() if total else ()

    def errors(y, x0=np.zeros(3), **batch):  # noqa: B008
        def residuals(x, y):
            return model(T, *x) - y

        return jaxcg.least_squares(residuals, x0, (y,), constraints=limits, **batch).stderr

    if way == "batch":
        found = errors(np.stack([Y / 2, Y]), np.zeros((2, 3)), multistart=True, args_axes=0)[1]
    else:
        found = jax.jit(errors)(Y) if way == "jit" else errors(Y)
    np.testing.assert_allclose(found, np.sqrt(regression(total=total)[1].diagonal()), rtol=5e-3)


@pytest.mark.parametrize("options", [{}, {"loss": "soft_l1", "f_scale": 0.1}])
def test_the_errors_of_a_pytree_are_those_of_curve_fit(options):
    def residuals(x):
        return parabola(T, x["offset"], *x["slopes"]) - Y

    start, upper = {"offset": 0.0, "slopes": jnp.zeros(2)}, {"offset": 0.5, "slopes": np.inf}
    stderr = jaxcg.least_squares(residuals, start, bounds=(-np.inf, upper), **options).stderr
    fit = jaxcg.curve_fit(parabola, T, Y, [0, 0, 0], bounds={"a": (None, 0.5)}, **options)
    assert np.isnan(stderr["offset"])
    np.testing.assert_allclose(stderr["slopes"], fit.stderr[1:], rtol=2e-3)


def multinomial(p):
    return -jnp.sum(COUNTS * jnp.log(p))


def multinomial_in_numpy(p):
    return -float(COUNTS @ np.log(np.asarray(p)))


@pytest.mark.parametrize("fun", [multinomial, multinomial_in_numpy])
def test_proportions_that_sum_to_one_have_binomial_errors(fun):
    given = {"bounds": jaxcg.Bounds(1e-6, 1), "constraints": summing(1, 1)}
    result, p = jaxcg.minimize(fun, np.ones(3) / 3, **given), COUNTS / 100
    errors = jaxcg.inverse_hessian(fun, result, **given)
    np.testing.assert_allclose(errors.matrix, (np.diag(p) - np.outer(p, p)) / 100, rtol=1e-3)
    assert not errors.undetermined.any()

    def rise(q):
        return stats.binom.logpmf(20, 100, 0.2) - stats.binom.logpmf(20, 100, q) - 0.5

    lower, upper = jaxcg.profile_intervals(fun, result, level=ONE_SIGMA, **given)
    ends = optimize.brentq(rise, 0.01, 0.2), optimize.brentq(rise, 0.2, 0.9)
    np.testing.assert_allclose([lower[2], upper[2]], ends, rtol=1e-4)
    with pytest.raises(ValueError, match="found under 1 constraints, but 0 are given"):
        jaxcg.inverse_hessian(fun, result)


def test_the_curvature_of_a_constraint_counts():
    """The likelihood of a direction is kappa cos(angle), so the angle's variance is 1 / kappa."""

    def fun(x):
        return -25 * x[0] + jnp.sum(x**2)

    circle = jaxcg.Constraint(lambda x: x @ x, 1, 1)
    result = jaxcg.minimize(fun, [0.6, 0.8], constraints=circle)
    errors = jaxcg.inverse_hessian(fun, result, constraints=circle)
    np.testing.assert_allclose(errors.stderr, [0, 0.2], atol=1e-3)


@pytest.mark.parametrize(("xp", "count"), [(np, 1000), (jnp, 1_000_000)])
def test_normal_draws_in_any_number_have_their_textbook_errors(xp, count):
    draws = xp.asarray(np.random.default_rng(0).normal(3e3, 2e2, count))

    def fun(x, draws):
        x = xp.asarray(x)
        return xp.sum(((draws - x[0]) / x[1]) ** 2) / 2 + count * xp.log(abs(x[1]))

    result = jaxcg.minimize(fun, [2.5e3, 3e2], (draws,))
    mean, deviation = np.asarray(draws, float).mean(), np.asarray(draws, float).std()
    stderr = deviation / np.sqrt([count, 2 * count])
    np.testing.assert_allclose(jaxcg.inverse_hessian(fun, result, (draws,)).stderr, stderr, 1e-3)
    lower, upper = jaxcg.profile_intervals(fun, result, (draws,), level=ONE_SIGMA)
    np.testing.assert_allclose([mean - lower[0], upper[0] - mean], stderr[0], rtol=1e-2)


def test_a_fit_of_a_million_points_has_the_interval_of_a_mean():
    y = jnp.asarray(np.random.default_rng(0).normal(size=1_000_000))
    fit = jaxcg.curve_fit(lambda t, mean: mean + 0 * t, y, y, [1.0], 1.0, True)
    lower, upper = jaxcg.profile_intervals(fit, level=ONE_SIGMA)
    np.testing.assert_allclose((upper - lower) / 2, 1e-3, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_differences_find_a_hessian_in_any_units(unit):
    """Its first variable is 0 at the minimum, and only the sum of the last two counts."""

    def fun(x):
        a, b, c = np.asarray(x) / unit
        return 100 + np.cosh(2 * a) + (b + c - 1) ** 2

    errors = jaxcg.inverse_hessian(fun, np.array([1e-12, 0.3, 0.7]) * unit)
    np.testing.assert_allclose(errors.stderr, [unit / 2, np.inf, np.inf], rtol=1e-4)


def test_a_long_monotone_fit_is_the_isotonic_regression():
    y = np.linspace(0, 3, 1500) + np.random.default_rng(0).normal(size=1500)
    rising = jaxcg.Constraint(jnp.diff, lower=0)
    fit = jaxcg.least_squares(lambda x: x - y, np.zeros(len(y)), constraints=rising)
    assert fit.success
    np.testing.assert_allclose(fit.x, optimize.isotonic_regression(y).x, atol=1e-3)


@pytest.mark.parametrize("change", [lambda y: y.__setitem__((2, 7), 0), lambda y: y.sort(axis=1)])
def test_a_batch_computes_nothing_from_data_that_was_changed_in_place(change):
    t = np.linspace(0, 1, 20, dtype=np.float32)
    y = (2 * t + np.random.default_rng(0).normal(size=(4, 20))).astype(np.float32)
    solves = jaxcg.least_squares(
        lambda a, y: a * t - y, np.ones(4, np.float32), (y,), multistart=True, args_axes=(0,)
    )
    fits = jaxcg.curve_fit(lambda t, a: a * t, t, y, [1.0])
    np.testing.assert_allclose(solves.stderr, fits.stderr[:, 0], rtol=1e-4)
    np.testing.assert_allclose(solves.fun, -fits.residuals, atol=1e-4)
    change(y)
    for result, name in ((solves, "stderr"), (solves, "fun"), (fits, "residuals")):
        with pytest.raises(ValueError, match="changed in place"):
            getattr(result, name)
