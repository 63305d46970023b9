"""Calls written for SciPy's fitters run unedited."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxcg

T = np.linspace(0, 5, 30)
Y = 3 * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(0).normal(size=30)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(t, a, k):
    return a * jnp.exp(-k * t)


def residuals(p, t=T, xp=np):
    return p[0] * xp.exp(-p[1] * t) - Y


def jacobian(p, t=T, xp=np):
    return xp.stack([xp.exp(-p[1] * t), -p[0] * t * xp.exp(-p[1] * t)], 1)


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "lm", "x_scale": "jac"},
        {"jac": jacobian, "max_nfev": 50, "tr_solver": "exact", "x_scale": [1, 9]},
        {"jac": "3-point", "bounds": (0, [9, 0.6]), "method": "dogbox"},
    ],
)
def test_least_squares_has_scipys_keywords_and_fields(options, xp):
    given = {"fun": residuals, "x0": [1, 0.5], "args": (T,), **options}
    ours = jaxcg.least_squares(**given, kwargs={"xp": xp})
    theirs = scipy.optimize.least_squares(**given, **TIGHT)
    for name in ("x", "cost", "fun", "jac", "grad", "optimality", "active_mask"):
        assert np.allclose(getattr(ours, name), theirs[name], 1e-6, 1e-6), name
    assert np.array_equal(pickle.loads(pickle.dumps(ours)).x, ours.x)


def test_fun_is_before_the_loss_and_only_of_a_single_call():
    def solve(x0):
        return jaxcg.least_squares(residuals, x0, (T, jnp), loss="cauchy", f_scale=0.01)

    found = solve(np.ones(2))
    assert np.allclose(found.fun, residuals(np.asarray(found.x)))
    assert jax.eval_shape(lambda x0: solve(x0).jac, np.ones(2)).shape == (30, 2)
    assert not hasattr(jax.tree.map(lambda a: a, found), "fun")


def test_a_given_jacobian_is_used_and_its_result_has_derivatives():
    def solve(t, factor=1.0):
        return jaxcg.least_squares(
            residuals, [1.0, 1.0], (t, jnp), jac=lambda *a: factor * jacobian(*a)
        )

    assert not solve(T, -1.0).success
    slope = jax.jvp(lambda s: solve(s * T).x[1], (1.0,), (1.0,))
    assert slope[1] == pytest.approx(-float(slope[0]), rel=1e-6)  # the rate goes with 1 / s


@pytest.mark.parametrize("name", ["ftol", "xtol"])
def test_a_loose_tolerance_ends_sooner(name):
    full, loose = (jaxcg.least_squares(residuals, [1, 1], **{name: tol}) for tol in (1e-15, 1e-2))
    assert loose.success and loose.nfev < full.nfev and np.allclose(loose.x, full.x, 1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Dfun": print}, "as jac"),
        ({"method": "newton"}, "dogbox"),
        ({"x_scale": -1}, "positive"),
        ({"ftol": -1}, "at least 0"),
        ({"jac": "4-point"}, "3-point"),
        ({"jac": lambda p: np.ones((2, 30))}, "a row for each"),
        ({"maxfev": 5, "max_nfev": 5}, "Drop one"),
        ({"tolerance": 1}, "unexpected keyword"),
    ],
)
def test_what_cannot_be_honoured_is_refused_with_a_remedy(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.least_squares(residuals, [1, 1], **options)


def test_a_list_of_args_is_one_argument():
    assert jaxcg.least_squares(lambda x, pair: x - pair[1], 0.0, args=[1.0, 2.0]).x == 2
    with pytest.raises(TypeError, match="tuple"):
        jaxcg.least_squares(lambda x, a, b: x - a * b, 0.0, args=[1.0, 2.0])


def test_the_third_argument_is_jac_only_if_it_cannot_be_args():
    found = jaxcg.least_squares(lambda x: np.exp(x) - 9, [1.0], lambda x: np.exp(x)[None], (0, 2))
    assert found.x == 2 and "finite differences" not in repr(found)
    assert jaxcg.least_squares(lambda x, f: f(x) - 1, 1.0, jnp.log).x == pytest.approx(np.e)


def test_curve_fit_gives_full_output():
    options = {"f": decay, "xdata": T, "ydata": Y, "p0": [1, 1], "sigma": 0.1 + T}
    ours = jaxcg.curve_fit(**options, method="lm", check_finite=False, full_output=True)
    theirs = scipy.optimize.curve_fit(**options, full_output=True, **TIGHT)
    assert np.allclose(ours[0], theirs[0]) and ours[4] in (1, 2, 3, 4)
    assert np.allclose(ours[2]["fvec"], theirs[2]["fvec"], atol=1e-6)


def test_an_infinite_sigma_is_a_weight_of_zero():
    kept = T[4] != T
    fit = jaxcg.curve_fit(decay, T, np.where(kept, Y, 99), [1, 1], np.where(kept, 1, np.inf))
    assert np.allclose(fit.pcov, jaxcg.curve_fit(decay, T[kept], Y[kept], [1, 1]).pcov, 1e-6, 0)


def test_xdata_reaches_the_model_as_it_needs_it():
    group = np.arange(30) % 2
    y, table = (1 + group) * T, pd.DataFrame({"t": T, "group": group})
    for model, x in [
        (lambda x, a, b: jnp.stack([a, b])[x[1]] * x[0], (T, group)),
        (lambda x, a, b: np.array([a, b])[x["group"]] * x["t"], table),
        (lambda x, a, b: jnp.where(x[:, 1] > 0, b, a) * x[:, 0], table),
    ]:
        assert np.allclose(jaxcg.curve_fit(model, x, y, [0.5, 0.5]).x, [1, 2])


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_loss_given_as_a_function(xp):
    def scaled_cauchy(z, factor=3):
        return factor * np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])

    t = np.linspace(0, 4, 11)
    y = 2 * np.exp(-t) + 0.05 * np.cos(9 * t) + 3 * (t == 2)

    def fit(module, loss, **how):
        return module.least_squares(
            lambda p: p[0] * xp.exp(-p[1] * t) - y, [1.0, 0.5], loss=loss, f_scale=0.1, **how
        )

    ours, theirs = fit(jaxcg, scaled_cauchy), fit(scipy.optimize, scaled_cauchy, ftol=1e-14)
    assert ours.success
    np.testing.assert_allclose([*ours.x, ours.cost], [*theirs.x, theirs.cost], rtol=1e-5)
    np.testing.assert_allclose(ours.stderr, fit(jaxcg, "cauchy").stderr, rtol=1e-5)
    assert fit(jaxcg, lambda z: scaled_cauchy(z, 6)).cost == pytest.approx(2 * theirs.cost)
    with pytest.raises(ValueError, match="first two derivatives"):
        fit(jaxcg, np.log1p)
