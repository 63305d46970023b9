"""`root`, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status


def circle_and_line(x, radius=5.0):
    return [x[0] ** 2 + x[1] ** 2 - radius**2, x[0] - x[1] - 1]


def freudenstein_roth(x):
    """The root is (5, 4), and from (0.5, -2) the norm falls to a minimum at (11.41, -0.897)."""
    return (
        x[0]
        + jnp.array([-13, -29])
        + jnp.array([(5 - x[1]) * x[1] - 2, (1 + x[1]) * x[1] - 14]) * x[1]
    )


def in_units(function, x, units, factors):
    return factors * function(x / units)


# name: the function, the start, the root, and how near to it float32 can tell
ROOTS = {
    "double at zero": (lambda x: x**2, 1, 0, 0),
    "tiny": (lambda x: x**2 - 1e-12, 1, 1e-6, 1e-12),
    "triple": (lambda x: (x - 1.1) ** 3, 5, 1.1, 1e-5),
    "far start": (lambda x: x**2 - 1, 1e8, 1, 1e-6),
    "flat start": (lambda x: x**2 - 1, 0, 1, 1e-6),
    "newton diverges": (lambda x: jnp.arctan(x - 1), 10, 1, 1e-6),
    "edge of the domain": (lambda x: jnp.log(x) + 5, 10, np.exp(-5), 1e-8),
    "hidden constant": (lambda x: jnp.sin(x + np.pi), 0, 0, 1e-6),
    "large constant": (lambda x: jnp.exp(x + 10) / np.exp(10) - 1.0001, 0, 1e-4, 2e-6),
}
# name: the function and the start
NO_ROOTS = {
    "far start": (lambda x: x**2 + 1, 1e8),
    "near miss": (lambda x: x**2 + 1e-12, 1),
    "offset": (lambda x: (x - 1000) ** 2 + 0.1, 0),
    "asymptote": (lambda x: jnp.exp(-x), 0),
    "leap to an underflow": (lambda x: jnp.exp(-(x**2)), 0.01),
    "leap to coarse x": (lambda x: jnp.sin(x) + 2, np.pi / 2),
    "ripples": (lambda x: x**2 + 2 + jnp.sin(5 * x), 1e4),
    "jump": (lambda x: x - 50 + jnp.where(x > 50, 0.5, -0.5), 1000),
    "constant": (lambda x: 1 + 0 * x, 1),
}
UNITS = [(1.0, 1.0), (1e-5, 1e9), (1e4, 1e-9)]


@pytest.mark.parametrize("name", ROOTS)
def test_awkward_roots_in_float32_and_any_units(name):
    function, start, root, error = ROOTS[name]
    with jax.enable_x64(False):
        for unit, factor in UNITS:
            result = jaxcg.root(functools.partial(in_units, function), start * unit, (unit, factor))
            assert result.success and result.x.dtype == np.float32
            assert abs(float(result.x) / unit - root) <= error


@pytest.mark.parametrize("name", NO_ROOTS)
@pytest.mark.parametrize("x64", [False, True])
def test_no_false_success_in_any_units(name, x64):
    function, start = NO_ROOTS[name]
    with jax.enable_x64(x64):
        for unit, factor in UNITS:
            scaled = functools.partial(in_units, function)
            assert not jaxcg.root(scaled, start * unit, (unit, factor), maxfev=1000).success


def test_a_minimum_that_is_no_root_is_reported_as_such():
    result = jaxcg.root(lambda x: [x[0] ** 2 + x[1] ** 2 - 1, x[0] + x[1] - 3], [2.0, 0.0])
    assert result.status == Status.NO_ROOT and "minimum" in str(result)
    assert_allclose(result.x, 0.75 ** (1 / 3), rtol=1e-5)  # where the norm is stationary
    assert_allclose(result.fun, [2 * result.x[0] ** 2 - 1, result.x.sum() - 3], rtol=1e-5)


def test_it_crosses_the_ridge_beyond_a_minimum():
    assert_allclose(jaxcg.root(freudenstein_roth, [0.5, -2.0]).x, [5, 4])


def test_variables_that_a_descent_leaves_just_above_underflow_are_at_their_root():
    def helix(x):
        turn = jnp.arctan2(x[1], x[0]) / (2 * np.pi)
        return [10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]]

    with jax.enable_x64(False):
        for start in ([-1.0, 0, 0], [1, 1e-33, 3e-33]):
            result = jaxcg.root(helix, start)
            assert result.success
            assert_allclose(result.x, [1, 0, 0], atol=1e-6)


def monotone(x, matrix, root):
    return matrix @ (x - root) + jnp.sinh(x) - jnp.sinh(root)


@given(seed=st.integers(0, 2**32 - 1))
def test_random_systems_in_random_units_in_float32(seed):
    random = np.random.default_rng(seed)
    a, root = random.normal(size=(6, 6)), random.normal(size=6) * (random.random(6) < 0.7)
    units, factors = 10 ** random.uniform(-6, 6, (2, 6))
    data = (units, factors, a - a.T + np.eye(6), root)

    def scaled(x, units, factors, *data):
        return factors * monotone(x / units, *data)

    with jax.enable_x64(False):
        result = jaxcg.root(scaled, 4 * random.normal(size=6) * units, data)
    assert result.success
    assert_allclose(result.x / units, root, atol=1e-5)


def test_pytrees_and_complex_numbers():
    def equations(p):
        return {"cube": p["z"] ** 3 + 8, "rest": (p["r"] - abs(p["z"]) * jnp.arange(2.0),)}

    result = jaxcg.root(equations, {"z": 1 + 1j, "r": np.ones(2)})
    assert (
        result.success and abs(result.fun["cube"]) < 1e-14 and result.fun["rest"][0].shape == (2,)
    )
    assert_allclose([result.x["z"], *result.x["r"]], [1 + 3**0.5 * 1j, 0, 2], atol=1e-14)


def test_bounds_choose_the_root_and_are_never_left():
    seen = []

    def noted(x):
        seen.append(np.array(x))
        return np.array(circle_and_line(x))

    assert_allclose(jaxcg.root(noted, [5.0, 1.0], bounds=(-9, -1)).x, [-3, -4])
    assert np.min(seen) >= -9 and np.max(seen) <= -1
    outside = jaxcg.root(circle_and_line, [1.0, 1.0], bounds=(0, 2))
    assert outside.status == Status.NO_ROOT and outside.x.tolist() == [2, 2]
    assert jaxcg.root(circle_and_line, [1.0, 1.0], bounds=(0, 4)).success  # on the bound


def test_scipys_call_forms():
    def fun(x, level):
        return [scipy.special.erf(x[0]) - level, x[0] * x[1] - 1]

    def jac(x, level):
        return np.array([[2 * np.exp(-(x[0] ** 2)) / np.pi**0.5, 0], [x[1], x[0]]])

    expected = scipy.optimize.root(fun, [1, 1], (0.5,), tol=1e-14).x
    for result in (
        jaxcg.root(fun, [1, 1], (0.5,), method="hybr", options={"maxfev": 99, "disp": False}),
        jaxcg.root(fun, [1, 1], (0.5,), jac=jac, method="lm"),
        jaxcg.root(lambda *given: (fun(*given), jac(*given)), [1, 1], (0.5,), jac=True),
    ):
        assert result.success and result.fun.shape == (2,) and "Python" in str(result)
        assert_allclose(result.x, expected, rtol=1e-13)


def test_a_traced_jac_is_used_and_a_wrong_one_gives_no_success():
    def cube(x):
        return jax.lax.stop_gradient(x**3 - 8)

    assert_allclose(jaxcg.root(cube, [1.0], jac=lambda x: jnp.diag(3 * x**2)).x, 2)
    assert_allclose(jaxcg.root(lambda x: ([cube(x[0])], [[3 * x[0] ** 2]]), [1.0], jac=True).x, 2)
    assert not jaxcg.root(lambda x: jnp.tanh(x) + 2, [0.0], jac=lambda x: jnp.eye(1)).success


def test_tolerances_and_budgets():
    solve = functools.partial(jaxcg.root, freudenstein_roth, [6.0, 30.0])
    full, loose, target = solve(), solve(tol=1e-2), solve(options={"fatol": 1.0})
    assert loose.success and loose.nfev < full.nfev
    assert_allclose(loose.x, [5, 4], rtol=1e-2)
    assert target.status == Status.TARGET_REACHED and 0 < abs(target.fun).max() <= 1
    assert not jaxcg.root(lambda x: (x - 1000) ** 2 + 0.1, 0.0, tol=1e-2).success
    for budget in range(1, 12):
        short = jaxcg.root(freudenstein_roth, [0.5, -2.0], maxfev=budget)
        assert short.status == Status.MAX_EVALUATIONS and short.nfev <= budget
        assert_allclose(short.fun, freudenstein_roth(short.x))
    assert solve(maxiter=2).status == Status.MAX_ITERATIONS


@pytest.mark.parametrize(
    ("error", "words", "options"),
    [
        (ValueError, "returns 3 for the 2", {"fun": lambda x: [x[0], x[1], x[0]]}),
        (ValueError, "returns 1 for the 2", {"fun": lambda x: np.sum(np.asarray(x))}),
        (ValueError, "returns 1 for the 2", {"fun": jnp.sum, "jit": True}),
        (TypeError, "at least one entry", {"fun": lambda x: None}),
        (TypeError, "must be a function", {"fun": 3}),
        (ValueError, "above", {"bounds": (2, 1)}),
        (ValueError, "row for each", {"jac": lambda x: x}),
        (TypeError, "must return a pair", {"fun": jnp.sin, "jac": True}),
        (ValueError, "Drop factor", {"options": {"factor": 1}}),
        (ValueError, "method", {"method": "newton"}),
        (ValueError, "tol must", {"tol": -1}),
        (ValueError, "multistart=True", {"lanes": 2}),
    ],
)
def test_bad_input_is_named(error, words, options):
    with pytest.raises(error, match=words):
        jaxcg.root(**{"fun": circle_and_line, "x0": [1.0, 2.0]} | options)


def test_a_non_finite_start_is_a_status():
    assert jaxcg.root(jnp.log, -1.0).status == Status.NON_FINITE_START
    assert jaxcg.root(jnp.sin, np.nan).status == Status.NON_FINITE_START


def test_a_batch_agrees_with_plain_calls_and_has_derivatives():
    def solve(x0, t, upper):  # the root is sqrt(t)
        return jaxcg.root(lambda x: jnp.arctan(x**2 - t), x0, bounds=(0, upper))

    def total(t):
        result = jax.vmap(solve)(starts, t, uppers)
        return jnp.sum(jnp.where(result.success, result.x, 0)), result

    starts, t = jnp.array([2.1, 9, 1, np.nan, 1]), jnp.array([4.0, 4, -1, 4, 4])
    uppers = jnp.array([10.0, 10, 10, 10, -1])
    slopes, batch = jax.jit(jax.grad(total, has_aux=True))(t)
    failures = [Status.NO_ROOT, Status.NON_FINITE_START, Status.INVALID_BOUNDS]
    assert batch.status.tolist() == [Status.CONVERGED] * 2 + failures and "1 of 5" in str(batch)
    assert_allclose(slopes, [0.25, 0.25, 0, 0, 0])
    for k in range(2):
        alone = solve(starts[k], t[k], uppers[k])
        assert alone.x == pytest.approx(batch.x[k]) and abs(alone.nfev - batch.nfev[k]) <= 1


def test_second_derivatives_of_many_starts():
    def first_entries(radius):  # (1 +- sqrt(2 radius**2 - 1)) / 2
        starts = jnp.array([[5.0, 1], [-5, -1]])
        return jaxcg.root(circle_and_line, starts, (radius,), multistart=True).x[:, 0]

    first, second = jax.jit(lambda r: jax.jvp(jax.jacrev(first_entries), (r,), (1.0,)))(5.0)
    assert_allclose([first, second], [[5 / 7, -5 / 7], [-1 / 343, 1 / 343]])


@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_a_large_system_and_its_derivative_take_linear_memory(solver):
    n = 5000
    random = np.random.default_rng(0)
    units, factors = 10 ** random.uniform(-3, 3, (2, n))
    root = np.cos(np.arange(n))

    def chain(x):
        return 3 * x + x**3 - jnp.roll(x, 1) - 0.5 * jnp.roll(x, -1)

    def mean(t):
        result = jaxcg.root(
            lambda x: factors * (chain(x / units) - chain(t * root)), jnp.zeros(n), solver=solver
        )
        return jnp.mean(result.x / units * root), result

    compiled = jax.jit(jax.grad(mean, has_aux=True)).lower(1.0).compile()
    slope, result = compiled(1.0)
    assert result.success and compiled.memory_analysis().temp_size_in_bytes < 200 * 8 * n
    assert_allclose(result.x / units, root, atol=1e-12)
    assert_allclose(slope, np.mean(root**2))


def rod(t, heat):
    """Both ends are insulated, so the heat must sum to zero."""
    return jnp.diff(jnp.pad(jnp.diff(t), 1)) * len(t) ** 2 + heat


def linear(x, b):
    return np.arange(1.0, 10).reshape(3, 3) @ x - b


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_a_singular_system_has_a_root_only_if_it_is_consistent(solver, x64):
    with jax.enable_x64(x64):
        none = jaxcg.root(linear, np.zeros(3), (np.array([1.0, 0, 0]),), solver=solver)
        some = jaxcg.root(linear, np.zeros(3), (np.array([1.0, 0, -1]),), solver=solver)
    assert none.status == Status.NO_ROOT and some.success
    assert_allclose(none.fun, np.array([-1, 2, -1]) / 6, atol=1e-3)  # what is outside the range
    assert_allclose(linear(np.asarray(some.x, float), np.array([1, 0, -1])), 0, atol=1e-5)


def test_a_heated_rod_with_insulated_ends_has_no_steady_state():
    with jax.enable_x64(False):
        for start in (0.0, 300.0):
            heated = jaxcg.root(rod, np.full(100, start), (np.full(100, 10.0),))
            assert heated.status == Status.NO_ROOT
        assert jaxcg.root(rod, np.full(100, 3.0), (np.linspace(-10, 10, 100),)).success


def test_no_root_past_a_fold_where_rounding_would_explain_the_residuals():
    def bratu(u, load):
        return jnp.diff(jnp.pad(u, 1), 2) * (len(u) + 1) ** 2 + load * jnp.exp(u)

    with jax.enable_x64(False):
        assert not jaxcg.root(bratu, np.zeros(1000), (3.8,), maxfev=20).success
        before = jaxcg.root(bratu, np.zeros(1000), (3.4,), maxfev=20)
    theta = scipy.optimize.brentq(lambda t: t - 6.8**0.5 * np.cosh(t / 4), 0, 4.79)
    assert before.success
    assert_allclose(before.x.max(), 2 * np.log(np.cosh(theta / 4)), rtol=1e-2)


# name: the function, the start, the bounds and the root
BRACKETS = {
    "plateau": (lambda x: jnp.tanh(5 * x) - 0.5, 5, (-np.inf, np.inf), np.arctanh(0.5) / 5),
    "beyond a minimum": (lambda x: jnp.where(x < 70, 1 + x**2, 71 - x), 0, (-9, 99), 71),
    "beyond a pole": (lambda x: jnp.where(x < 3, 1 / (1 - x), x - 4), 0, (0, 9), 4),
    "infinite slope at the start": (lambda x: jnp.sqrt(x) - 1.5, 0, (0, 4), 2.25),
    "no value at the start": (lambda x: jnp.sin(x) / x - 2 / np.pi, 0, (0, 3), np.pi / 2),
    "on the bound": (lambda x: jnp.minimum(1, 8 - x), 0, (0, 8), 8),
    "pole": (lambda x: 1 / (x - 1.1), 0, (0, 3), None),
    "jump": (lambda x: jnp.where(x < 1.1, -1, x), 0, (0, 3), None),
    "poles without end": (lambda x: 1 / jnp.cos(x), 1, (-np.inf, np.inf), None),
}


@pytest.mark.parametrize("name", BRACKETS)
def test_a_change_of_sign_is_found_in_any_units(name):
    function, start, bounds, root = BRACKETS[name]
    with jax.enable_x64(False):
        for unit, factor in UNITS:
            result = jaxcg.root(
                functools.partial(in_units, function),
                start * unit,
                (unit, factor),
                bounds=(bounds[0] * unit, bounds[1] * unit),
            )
            assert result.status == (Status.NO_ROOT if root is None else Status.CONVERGED)
            assert root is None or result.x / unit == pytest.approx(root, rel=1e-5)


def test_a_batch_of_implied_volatilities_from_a_flat_start():
    def price(volatility, strike, ndtr):
        d = volatility / 2 - jnp.log(strike) / volatility
        return ndtr(d) - strike * ndtr(d - volatility)

    def implied(strike, paid):
        gap = functools.partial(price, strike=strike, ndtr=jax.scipy.special.ndtr)
        return jaxcg.root(lambda v: gap(v) - paid, 1e-3, bounds=(1e-3, 5))

    truth, strikes = np.linspace(0.2, 0.9, 20), np.linspace(1.5, 0.7, 20)
    result = jax.vmap(implied)(strikes, price(truth, strikes, scipy.special.ndtr))
    assert result.success.all()
    assert_allclose(result.x, truth, rtol=1e-10)


@pytest.mark.parametrize("as_ratios", [False, True])
def test_amounts_that_span_twelve_decades(as_ratios):
    truth = np.array([0.3, 1e-13, 2e-6, 0.1])

    def laws(c):
        proton, hydroxide, base, acid = c
        ratio = proton * base / acid - 6e-6 if as_ratios else proton * base - 6e-6 * acid
        return [proton * hydroxide - 3e-14, ratio, base + acid - 0.100002, proton - base - 0.299998]

    with jax.enable_x64(False):
        result = jaxcg.root(laws, np.ones(4), bounds=(0, np.inf))
    assert result.success
    assert_allclose(result.x, truth, rtol=1e-5)


def test_a_root_is_confirmed_at_once_after_a_start_at_which_an_equation_has_no_terms():
    def system(x):
        return np.array([x[0] + (x[0] - x[1]) ** 3 / 2 - 1, (x[1] - x[0]) ** 3 / 2 + x[1]])

    result = jaxcg.root(system, [0.0, 0.0])
    assert result.success and result.nfev <= 10
    np.testing.assert_allclose(result.x, [0.8411639, 0.1588361], rtol=1e-6)
