"""A plain fit: what it compiles, that it agrees with the whole solve, and models in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import jaxcg
from jaxcg.backend import pointwise
from tests.compiling import compilations

TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "method": "trf"}
T = np.linspace(0, 5, 30)
Y = 3 * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(0).normal(size=30)


def decay(t, a, k, xp=jnp):
    return a * xp.exp(-k * t)


def in_numpy(t, a, k):
    return decay(t, a, k, np)


def data(model, points):
    t = np.linspace(0.1, 5, points)
    return t, model(t, 3, 0.7, np) + 0.01 * np.random.default_rng(points).normal(size=points)


POINTWISE = {
    "decay": decay,
    "by length": lambda t, a, k, xp=jnp: a * xp.exp(-k * t) + 9 / len(t),
    "softplus": lambda t, a, k, xp=jnp: a * xp.logaddexp(0, -k * t) + xp.where(t > 2, k, 0),
    "mean": lambda t, a, k, xp=jnp: a * xp.exp(-k * (t - xp.mean(t))),
    "normalised": lambda t, a, k, xp=jnp: a * xp.exp(-k * t) / xp.exp(-k * t).sum(),
    "columns": lambda t, a, k, xp=jnp: xp.stack([t, t**2], 1) @ xp.stack([a, k]),
}
OTHERS = {
    "last": lambda t, a, k, xp=jnp: a * xp.exp(-k * t / xp.asarray(t)[-1]),
    "reversed": lambda t, a, k, xp=jnp: a * xp.exp(-k * xp.flip(t)),
    "cumulative": lambda t, a, k, xp=jnp: a * xp.cumsum(xp.exp(-k * t)),
    "smoothed": lambda t, a, k, xp=jnp: a * xp.convolve(xp.exp(-k * t), xp.ones(3), "same"),
}


@pytest.mark.parametrize("name", POINTWISE | OTHERS)
def test_any_number_of_points_is_right_and_a_pointwise_model_compiles_once(name):
    model = (POINTWISE | OTHERS)[name]
    for points in (23, 24, 301):
        t, y = data(model, points)
        with compilations() as compiled:
            fit = jaxcg.curve_fit(model, t, y, [2.0, 1.0], np.full(points, 0.01))
        assert points == 23 or bool(compiled) == (name in OTHERS)
        popt, pcov = scipy.optimize.curve_fit(lambda *a: model(*a, np), t, y, [3, 0.7], **TIGHT)
        assert np.allclose(fit.x, popt, 1e-6) and np.allclose(fit.pcov, pcov, 1e-4, 0)


def test_residuals_that_close_over_their_data_compile_once():
    def solve(t, y):
        return jaxcg.least_squares(lambda p: decay(t, *p) - y, [1.0, 1.0]).x

    solve(*data(decay, 40))
    with compilations() as compiled:
        assert np.allclose(solve(*data(decay, 41)), [3, 0.7], atol=0.05)
    assert not compiled


STEPS = [
    jnp.sin,
    jnp.flip,
    jnp.cumsum,
    jnp.sort,
    lambda a: a - a.max(),
    lambda a: a * a[0],
    lambda a: a - a.sum(),
    jax.nn.softplus,
    lambda a: a * jnp.arange(len(a)),
    lambda a: jnp.stack([a, a * a]).sum(0),
    lambda a: (a[:, None] * a[None]).sum(0),
    lambda a: jnp.concatenate([a[1:], a[:1]]),
    lambda a: jnp.concatenate([a[None], -a[None]])[1],
    lambda a: jnp.tile(a, 2).reshape(-1, 2)[:, 0],
    lambda a: jnp.stack([a, -a]).reshape(-1, 2).T[1],
]


@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=3), st.sampled_from([2, 7]))
def test_what_counts_as_pointwise_ignores_its_padding(steps, points):
    def function(a):
        for step in steps:
            a = step(a)
        return a

    a = np.random.default_rng(0).normal(size=points)
    closed = jax.make_jaxpr(function)(a)
    if pointwise.key(closed, points, sums=True) is not None:
        padded = np.append(a, np.full(9 - points, 50))
        (longer,) = pointwise.lengthened(closed, points, 9)(padded, count=points)
        assert np.allclose(longer[:points], function(jnp.asarray(a)))


@pytest.mark.optimised
def test_stepwise_and_whole_agree_as_users_run_them():
    with jax.enable_x64(False):
        options = {"bounds": (0, [9, 0.65]), "loss": "soft_l1", "f_scale": 0.05}
        arrays = T.astype("f"), Y.astype("f"), [1, 0.1]
        first, second = (jaxcg.curve_fit(decay, *arrays, jit=j, **options) for j in (False, True))
        assert first.success and first.active.tolist() == [0, 1] and first.x.dtype == jnp.float32
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert (type(a), a.shape, a.dtype) == (type(b), b.shape, b.dtype)
        assert np.allclose(a, b, 1e-3, 2 * (a.dtype == jnp.int32), equal_nan=True)


SIGMA = np.linspace(0.02, 0.1, 30)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": np.outer(SIGMA, SIGMA) * 0.5 ** abs(np.subtract.outer(T, T) / T[1])},
        {"sigma": SIGMA, "loss": "huber", "bounds": (0, 10)},
        {"jac": lambda t, a, k: np.stack([np.exp(-k * t), -a * t * np.exp(-k * t)], 1)},
    ],
)
def test_a_numpy_model_is_fitted_in_float64_as_scipy_does(options):
    with jax.enable_x64(False):
        fit = jaxcg.curve_fit(in_numpy, T, Y, [1, 1], **options)
    popt, pcov = scipy.optimize.curve_fit(in_numpy, T, Y, [1, 1], **TIGHT, **options)
    assert fit.success and fit.x.dtype == float and "not traced" in repr(fit)
    assert np.allclose(fit.x, popt, 1e-6) and np.allclose(fit.pcov, pcov, 1e-5, 0)


def test_differences_stay_inside_the_bounds_in_any_units():
    def residuals(p):
        assert 0 <= p[1] <= 0.5e9
        return 1e9 * p[0] * scipy.special.erfc(1e-9 * p[1] * T) - 3 * scipy.special.erfc(0.7 * T)

    fit = jaxcg.least_squares(residuals, [1e-9, 1e8], bounds=(0, [1, 0.5e9]))
    shape = scipy.special.erfc(0.5 * T)
    height = 3e-9 * (shape @ scipy.special.erfc(0.7 * T)) / (shape @ shape)
    assert fit.success and fit.x[1] == 0.5e9 and fit.x[0] == pytest.approx(height, 1e-8, 0)


def test_a_numpy_model_with_a_redundant_parameter_or_a_missing_point():
    y = np.where(np.arange(30) == 3, np.nan, Y)
    fit = jaxcg.curve_fit(
        lambda t, a, k, b: a * np.exp(b - k * t), T, y, [1, 1, 1], nan_policy="omit"
    )
    plain = jaxcg.curve_fit(decay, T, y, [1, 1], nan_policy="omit")
    assert fit.success and fit.undetermined.tolist() == [True, False, True]
    assert np.allclose([fit.x[1], fit.stderr[1]], [plain.x[1], plain.stderr[1]], 1e-5)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_models_own_error_is_raised_as_it_is(xp):
    def model(t, a, k):
        return a * xp.exp(-k * t) + {}["missing"]

    with pytest.raises(KeyError, match="missing"):
        jaxcg.curve_fit(model, T, Y, [1, 1])
    with pytest.raises(KeyError, match="missing"):
        jaxcg.least_squares(lambda p: model(T, *p), [1, 1])
