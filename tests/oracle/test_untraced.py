"""Objectives that JAX cannot trace, in plain calls and with JAX's default float32."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg import Status

START = np.array([-1.2, 1.0])


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def counting(function):
    def counted(x, *args):
        counted.points.append(np.array(x))
        return function(x, *args)

    counted.points = []
    return counted


def in_place(x):
    x[0] -= 1
    x[1:] -= 1
    return x @ x


def catching(x):
    try:
        return math.cosh(x[0] - 1) + (x[1] - 1) ** 2
    except Exception:
        return 1e10


OBJECTIVES = {
    "numpy": rosen,
    "special": lambda x: np.sum(
        special.gammaln(np.asarray(x) ** 2 / 9 + 1.3505210338572512 + (x < 0))
    ),
    "in place": in_place,
    "catching": catching,
    "if": lambda x: jnp.sum(jnp.cosh(x - 1)) if x[0] < 5 else jnp.inf,
    "float": lambda x: float(jnp.sum(jnp.cosh(x.at[0].add(0) - 1))),
}


@pytest.mark.parametrize("fun", OBJECTIVES.values(), ids=OBJECTIVES)
def test_it_is_solved_in_float64_and_says_so(fun):
    fun = counting(fun) if fun is not catching else fun
    result = jaxcg.minimize(fun, [0.5, 2.0])
    assert result.success and type(result.x) is np.ndarray and result.x.dtype == np.float64
    assert_allclose(result.x, 1, atol=1e-6)
    assert "finite differences" in " ".join(str(result).split())
    assert fun is catching or result.nfev == len(fun.points)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("jac", [rosen_der, True])
def test_the_users_gradient_replaces_differences(jac):
    fun = counting(lambda x: (rosen(x), list(rosen_der(x))) if jac is True else rosen(x))
    result = jaxcg.minimize(fun, START, jac=jac)
    assert result.success and result.nfev == len(fun.points) < 70
    assert_allclose(result.x, 1, atol=1e-10)


def test_many_variables_and_an_if_get_jaxs_gradient():
    result = jaxcg.minimize(OBJECTIVES["if"], np.zeros(40))
    assert result.success and result.nfev < 40
    assert_allclose(result.x, 1, atol=1e-9)


def test_pytrees_complex_numbers_args_and_aux():
    def fun(p, target, power):
        assert type(p["z"]) is np.ndarray and p["z"].dtype == np.complex128
        return np.sum(abs(p["z"] - target) ** power) + (p["a"] - 3) ** 2, {"twice": 2 * p["a"]}

    result = jaxcg.minimize(fun, {"a": 0, "z": jnp.zeros(1, complex)}, (1 + 2j, 2), has_aux=True)
    assert result.success
    assert_allclose([result.x["a"], *result.x["z"], result.aux["twice"]], [3, 1 + 2j, 6], 1e-9)


@settings(max_examples=10)
@given(st.integers(-9, 6), st.integers(-9, 6), st.integers(-20, 20), st.booleans())
def test_any_units(first, second, height, from_zero):
    units = 10.0 ** np.array([first, second])
    result = jaxcg.minimize(
        lambda x: 10.0**height * (rosen(np.asarray(x) / units) + 1), START * units * (not from_zero)
    )
    assert result.success
    assert_allclose(result.x / units, 1, atol=1e-5)


def test_a_narrow_peak_at_a_late_time():
    t = 1.7e9 + np.linspace(-300, 300, 40)

    def model(p):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2))

    truth = np.array([2, 1.7e9 + 20, 100])
    result = jaxcg.minimize(lambda p: np.sum((model(p) - model(truth)) ** 2) + 1, [1, 1.7e9, 80])
    assert result.success
    assert_allclose(result.x, truth, rtol=0, atol=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_is_confirmed_among_nearly_collinear_columns(seed):
    columns = np.vander(np.linspace(0, 1, 40), 6)
    y = columns @ np.arange(6) + np.random.default_rng(seed).normal(0, 0.1, 40)
    result = jaxcg.minimize(lambda p: np.sum((columns @ np.asarray(p) - y) ** 2), np.zeros(6))
    assert result.success and result.fun == pytest.approx(np.linalg.lstsq(columns, y)[1][0], 1e-9)


@pytest.mark.parametrize("noise", [1e-13, 1e-10, 1e-8, 1e-6, 1e-4])
def test_success_is_true_of_a_noisy_function(noise):
    def fun(x):
        return (rosen(x) + 1) * (1 + noise * math.sin(1e3 * np.sum(np.sin(1e13 * x))))

    result = jaxcg.minimize(fun, START)
    assert result.success or noise > 1e-7
    assert not result.success or rosen(result.x) <= max(7e-5, 3 * noise)


def test_a_plateau_is_no_success():
    assert (
        jaxcg.minimize(lambda x: 1 - np.exp(-np.sum((x - 6) ** 2)), [0, 0]).status == Status.STALLED
    )


def test_every_point_is_inside_the_bounds_as_given():
    fun = counting(rosen)
    result = jaxcg.minimize(fun, [-3, 6], bounds=[(-2, 0.3), (None, 5)])
    assert result.success and result.x[0] == 0.3 and result.active.tolist() == [1, 0]
    assert np.all((np.array(fun.points) >= [-2, -np.inf]) & (np.array(fun.points) <= [0.3, 5]))


@pytest.mark.parametrize("most", [1, 3, 60, 61])
def test_maxfev_counts_the_calls_for_differences(most):
    fun = counting(rosen)
    result = jaxcg.minimize(fun, START, maxfev=most)
    assert result.status == Status.MAX_EVALUATIONS and result.nfev == len(fun.points) <= most
    assert result.fun == rosen(result.x) and (most < 9 or result.fun < rosen(START))


def test_the_callback_and_the_history_count_them_too():
    fun, seen = counting(rosen), []

    def callback(iterate):
        assert iterate.nfev == len(fun.points) and iterate.fun == rosen(iterate.x)
        seen.append(iterate.nfev)
        return iterate.nit == 3

    result = jaxcg.minimize(fun, START, callback=callback, history=4)
    assert result.status == Status.CALLBACK and result.history.nfev[1:3].tolist() == seen[:2]


@pytest.mark.parametrize("error", [KeyError("mine"), TypeError("mine"), StopIteration()])
@pytest.mark.parametrize("call", [1, 3, 40])
def test_a_real_error_arrives_as_it_is(error, call):
    def failing(x):
        if len(fun.points) == call:
            raise error
        return rosen(x)

    fun = counting(failing)
    with pytest.raises(type(error)) as caught:
        jaxcg.minimize(fun, START)
    assert caught.value is error and error.__context__ is None


@pytest.mark.parametrize(
    "solve",
    [
        lambda fun: jaxcg.minimize(fun, START, jit=True),
        lambda fun: jax.jit(lambda x: jaxcg.minimize(fun, x))(START),
        lambda fun: jax.vmap(lambda x: jaxcg.minimize(fun, x))(START[None]),
        lambda fun: jax.grad(lambda x: jaxcg.minimize(fun, x).fun)(START),
        lambda fun: jaxcg.multistart(fun, START[None]),
    ],
    ids=["jit=True", "jit", "vmap", "grad", "sweep"],
)
def test_where_it_must_be_compiled_the_error_stays(solve):
    with pytest.raises(TypeError, match=r"NumPy.*`if`.*jax.numpy.*jnp.where.*plain call"):
        solve(lambda x: np.sum(np.exp(x)))


def test_random_numbers_from_jax_are_not_changed_by_float64():
    def fun(x):
        return float(jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2))

    drawn = jax.random.normal(jax.random.key(0), (2,))
    assert_allclose(jaxcg.minimize(fun, START).x, drawn, atol=1e-3)
