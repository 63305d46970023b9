"""A plain call in float32 solves the function as Python evaluates it on the user's arguments."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcg
from jaxcg.backend import program

T = np.linspace(0, 2, 30)


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def by_minimize(residual, x0, args=(), **options):
    return jaxcg.minimize(lambda x, *a: (residual(x, *a) ** 2).sum(), x0, args, **options).x


def by_constraint(residual, x0, args=()):
    equal = jaxcg.Constraint(residual, 0, 0)
    return jaxcg.minimize(lambda x, *_: x @ x, x0, args, constraints=equal).x


def by_search(residual, x0, args=()):
    def fun(x, *args):
        return (residual(x, *args) ** 2).sum()

    return jaxcg.global_minimize(fun, [(-9, 9)] * len(x0), args=args, patience=1).x


SOLVERS = {
    "minimize": by_minimize,
    "least_squares": lambda *given: jaxcg.least_squares(*given).x,
    "root": lambda *given: jaxcg.root(*given).x,
    "constraint": by_constraint,
    "global": by_search,
}


def caught(x):
    try:
        return x * 0.001 + (math.exp(x[0]) - 5.001)
    except Exception:
        return x * 0.001 + 1e3


def added_in_place(x):
    def add(total, term):
        total += term

    total = x - 1
    add(total, -2.0)
    return total


SERIES = pd.Series([1.0, 2.0, 6.0], index=[2, 1, 0])
# The residual of one variable, its arguments, and its root.
CASES = {
    "dict": (lambda x, d: x - next(iter(d.values())), ({"width": 1.5, "height": 5.0},), 1.5),
    "nested": (
        lambda x, d: x - next(iter(d[0].values()))[1],
        ([{"b": np.arange(2.0), "a": T}],),
        1,
    ),
    "int64": (lambda x, n: x - (n**2).max() / 1e10, (np.arange(100_001),), 1),
    "offset": (lambda x, t: x - (t - t[0]).max(), (1.7e9 + np.arange(4),), 3),
    "epoch": (lambda x, t, t0: x - (t - t0).max(), (1.7e9 + np.arange(4), 1.7e9 + 1), 2),
    "series": (lambda x, s: x - s.std() - s[0], (SERIES,), 7**0.5 + 6),
    "table": (lambda x, t: x - t.mean().iloc[0], (pd.DataFrame({"a": [1, 3], "b": [8, 8]}),), 2),
    "caught": (caught, (), 1.6093),
    "in place": (added_in_place, (), 3),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_finds_pythons_answer(solver, case):
    residual, args, expected = CASES[case]
    np.testing.assert_allclose(SOLVERS[solver](residual, np.ones(1), args), expected, rtol=1e-3)


@pytest.mark.parametrize("case", ["dict", "int64", "offset", "epoch", "series", "table"])
def test_a_sweep_finds_pythons_answer(case):
    residual, args, expected = CASES[case]

    def shifted(x, shift, *args):
        return jnp.sum((residual(x, *args) - shift) ** 2)

    shifts, axes = np.arange(3.0), (0,) + (None,) * len(args)
    found = jaxcg.multistart(shifted, np.ones((3, 1)), (shifts, *args), args_axes=axes)
    np.testing.assert_allclose(found.x[:, 0], expected + shifts, rtol=1e-3)


N = np.arange(3)[:, None] + np.linspace(0, 100_000, 20).astype(int)
TIMES = 1.7e9 + 1000 * np.arange(3)[:, None] + np.arange(100.0)
ELAPSED = TIMES - TIMES[:, :1]
BATCHES = {
    "multistart": lambda residual, starts, args: jaxcg.multistart(
        lambda x, *a: (residual(x, *a) ** 2).sum(), starts, args, args_axes=0
    ),
    "least_squares": lambda *given: jaxcg.least_squares(*given, multistart=True, args_axes=0),
    "root": lambda residual, starts, args: jaxcg.root(
        lambda x, *a: residual(x, *a).mean(), starts, args, multistart=True, args_axes=0
    ),
}


def since_first(p, t, y):
    return p * (t - t[0]) - y


@pytest.mark.parametrize("batch", BATCHES)
@pytest.mark.parametrize(
    ("residual", "args", "expected"),
    [
        (lambda p, n, y: p * n**2 - y, (N, 3e-9 * N**2), 3e-9),
        (since_first, (TIMES, 3 * ELAPSED), 3),
    ],
    ids=["int64", "times"],
)
def test_a_batch_keeps_the_digits_of_each_members_data(batch, residual, args, expected):
    found = BATCHES[batch](residual, np.zeros(3, np.float32), args)
    assert isinstance(found.x, np.ndarray) and found.x.dtype == np.float64
    np.testing.assert_allclose(found.x, expected, rtol=1e-6)


def test_a_batch_notices_other_data_and_does_not_compare_the_same_twice():
    untraced = []

    def noting(p, t, y):
        untraced.append(isinstance(t, np.ndarray))
        return since_first(p, t, y)

    def fit(times):
        return BATCHES["least_squares"](noting, np.ones(3), (times, 2000 * ELAPSED))

    assert fit(ELAPSED).x.dtype == np.float32
    untraced.clear()
    fit(ELAPSED.copy())
    assert not any(untraced)
    one_late_row = np.where(np.arange(3)[:, None] == 1, TIMES, ELAPSED)
    np.testing.assert_allclose(fit(one_late_row).x, 2000, rtol=1e-6)


@pytest.mark.parametrize("epoch", [1e8, 1.7e9])
def test_neither_a_sum_nor_a_large_aux_hides_the_rounding(epoch):
    def value(p, t, y):
        return jnp.sum(since_first(p, t, y) ** 2), t[0]

    args = TIMES - 1.7e9 + epoch, 3 * ELAPSED
    found = jaxcg.multistart(value, np.ones(3), args, args_axes=0, has_aux=True)
    np.testing.assert_allclose(found.x, 3, rtol=1e-6)
    assert jaxcg.best_result(found).x.dtype == np.float64


def penalised(x):
    try:
        return (math.exp(x[0]) - 5) ** 2
    except Exception:
        return 1e10


@pytest.mark.parametrize("batch", BATCHES)
@pytest.mark.parametrize(
    "residual", [caught, added_in_place, lambda x: np.float32(1) * penalised(x)]
)
def test_a_batch_refuses_a_trace_that_differs(batch, residual):
    with pytest.raises(ValueError, match="other values than Python"):
        BATCHES[batch](lambda x, _: jnp.asarray(residual(x)), np.ones((3, 1)), (np.arange(3.0),))


@pytest.mark.parametrize("p0", [None, [1.0, 0.1]])
def test_many_fits_keep_the_digits_of_their_own_times(p0):
    def decay(t, height, rate):
        return height * jnp.exp(-rate * (t - t[0]))

    noise = 1e-3 * np.random.default_rng(0).normal(size=TIMES.shape)
    fits = jaxcg.curve_fit(decay, TIMES, 2 * np.exp(-0.05 * ELAPSED) + noise, p0)
    np.testing.assert_allclose(fits.x, [[2, 0.05]] * 3, rtol=2e-3)
    np.testing.assert_allclose(fits.residuals, noise, atol=2e-3)
    if p0:
        lower, upper = jaxcg.profile_intervals(fits)
        np.testing.assert_allclose(upper - lower, 2 * 1.985 * fits.stderr, rtol=1e-2)


def test_many_fits_are_made_in_turn_if_the_trace_differs():
    def guarded(t, rate):
        try:
            return math.exp(-rate) * t
        except Exception:
            return 0 * t + 0.01 * rate

    y = np.exp([[-1], [-2]]) * T
    np.testing.assert_allclose(jaxcg.curve_fit(guarded, T, y, [1.5]).x, [[1], [2]], rtol=1e-4)
    with pytest.raises(ValueError, match="drop lanes"):
        jaxcg.curve_fit(guarded, T, y, [1.5], lanes=2)


@pytest.mark.filterwarnings("error")
def test_a_batch_warns_of_rounding_only_if_jax_read_the_data():
    t, y, starts = TIMES[0], 3 * ELAPSED, np.ones(3)
    np.testing.assert_allclose(jaxcg.curve_fit(lambda t, p: p * (t - t[0]), t, y, [1]).x, 3, 1e-5)
    found = jaxcg.least_squares(since_first, starts, (t, y), multistart=True, args_axes=(None, 0))
    np.testing.assert_allclose(found.x, 3, rtol=1e-5)
    with pytest.warns(UserWarning, match="float32 changes xdata"):
        jaxcg.curve_fit(jax.jit(lambda t, p: p * (t - t[0])), t, y, [1])


def test_the_objective_and_the_constraints_of_a_sweep_may_read_args_differently():
    def by_index(x, t, shift):
        return x - shift - t[jnp.int32(x[0] > 99)]

    def value(x, t, shift):
        return jnp.sum((x + (t - t[0]).max()) ** 2)

    args, limit = (np.arange(2, 4.0), np.arange(3.0)), jaxcg.Constraint(by_index, 0)
    found = jaxcg.multistart(value, np.ones((3, 1)), args, args_axes=(None, 0), constraints=limit)
    np.testing.assert_allclose(found.x[:, 0], [2, 3, 4], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("jit", [None, True])
def test_a_matrix_multiplies_as_a_matrix(jit):
    matrix = np.matrix([[1.0, 2.0], [3.0, 4.0]])
    found = by_minimize(lambda x, a: x - (a * a)[0, 0], np.ones(1), (matrix,), jit=jit)
    np.testing.assert_allclose(found, 7, rtol=1e-4)


def test_a_tracer_may_still_index_an_argument():
    found = jaxcg.minimize(lambda x, t: (x - t[jnp.int32(x > 9)]) ** 2, 0.0, (np.arange(2, 4.0),))
    assert isinstance(found.x, jax.Array) and found.x == pytest.approx(2, abs=1e-4)


def test_a_trace_changes_none_of_the_users_data():
    def halved(x, t):
        t /= 2
        return x - t.max()

    t = np.arange(5.0)
    assert by_minimize(halved, np.ones(1), (t,)) == pytest.approx([2]) and t.max() == 4


def test_a_function_in_numpy_gets_the_users_own_list():
    def logged(x, log):
        log.append(np.array(x))
        return np.sum((x - 1) ** 2)

    log = []
    assert jaxcg.minimize(logged, np.zeros(2), (log,)).nfev == len(log) > 3


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
def test_a_function_that_keeps_a_history_gets_every_point_and_no_tracer(solver, xp):
    history = {"points": [], "count": 0}

    def logged(x):
        history["points"].append(x)
        history["count"] += 1
        return xp.exp(x) - 5

    for _ in range(2):
        np.testing.assert_allclose(SOLVERS[solver](logged, np.ones(1)), np.log(5), rtol=1e-3)
    assert len(np.stack(history["points"])) == history["count"] > 6


def in_a_global(x):
    global LAST
    LAST = x
    return x - 3


def test_a_function_may_remember_its_last_point():
    class Cached:
        x = value = None

        def __call__(self, x):
            if self.x is None or (x != self.x).any():
                self.x, self.value = x, x - 3
            return self.value

    def in_a_cell(x):
        nonlocal last
        last = x
        return x - 3

    cached, last = Cached(), None
    for residual in (cached, in_a_cell, in_a_global):
        np.testing.assert_allclose(by_minimize(residual, np.ones(2)), 3, rtol=1e-5)
    np.testing.assert_allclose([cached.x, last, LAST], 3, rtol=0.1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_index_out_of_range_is_an_error(solver):
    with pytest.raises(IndexError):
        SOLVERS[solver](lambda x: x - 2 * x[2] - 1, np.ones(2))


def test_a_fault_in_our_tracing_is_not_hidden(monkeypatch):
    monkeypatch.setattr(program, "_names", lambda slots: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jaxcg.minimize(lambda x: x**2, 1.0)


def test_a_model_as_it_is_written():
    def guarded(t, rate):
        try:
            return np.array([math.exp(-rate * one) for one in t]) + 0 * rate
        except Exception:
            return 0 * t + 0.01 * rate

    def by_place(x, slope):
        first, _ = x.values()
        return slope * first

    np.testing.assert_allclose(jaxcg.curve_fit(guarded, T, np.exp(-2 * T)).x, 2, rtol=1e-4)
    np.testing.assert_allclose(jaxcg.curve_fit(by_place, {"z": T, "a": T**2}, 3 * T).x, 3, 1e-4)


def test_a_model_that_numbers_its_points_or_has_a_grid_of_its_own():
    @jax.jit
    def mean_power(power):
        return jnp.mean(jnp.linspace(0, 1, len(T)) ** power)

    t, places = np.linspace(0, 1, 5000), np.arange(5000)
    fit = jaxcg.curve_fit(
        lambda t, a, w: a * jnp.sin(w * jnp.arange(len(t))), t, 2 * np.sin(0.004 * places)
    )
    np.testing.assert_allclose(abs(np.cos(fit.x[1])), np.cos(0.004), rtol=1e-6)
    assert fit.cost < 1e-2
    fit = jaxcg.curve_fit(lambda t, power: t * mean_power(power), T, T * mean_power(2.0), [1.0])
    np.testing.assert_allclose(fit.x, 2, rtol=1e-4)


def test_a_fit_keeps_the_model_that_it_had():
    fits = [jaxcg.curve_fit(lambda t, a: a * t + level, T, T + level) for level in (1, 5)]  # noqa: B023
    np.testing.assert_allclose(fits[0].residuals, 0, atol=1e-5)
    np.testing.assert_allclose(fits[0].band(np.zeros(1)).curve, 1)


def test_residuals_keep_the_precision_of_their_fit():
    with jax.enable_x64(True):
        fit = jaxcg.least_squares(lambda x: x - 1 / 3, np.ones(1))
    assert fit.fun.dtype == fit.jac.dtype == np.float64


def test_columns_are_one_fit_and_a_number_is_scipys_vector():
    np.testing.assert_allclose(
        jaxcg.curve_fit(lambda t, a: a * t, T[:, None], 3 * T[:, None]).x, [3]
    )
    np.testing.assert_allclose(jaxcg.root(lambda x: x[0] ** 2 - 4, 1.0, method="hybr").x, [2])


def line(t, a, b):
    return a * t + b


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxcg.curve_fit(line, [1.0], [2.0]), "2 parameters, but a fit has only 1"),
        (lambda: jaxcg.curve_fit(line, T, T, {"a": [1, 2]}), "several values"),
        (lambda: jaxcg.minimize(jnp.sum, T, constraints=jaxcg.Constraint(jnp.sum)), "no limit"),
        (lambda: jaxcg.curve_fit(line, T, T, bounds=[(0, 5), (0.5, 9)]), r"Bounds\(\[0, 5\]"),
        (lambda: jaxcg.root(jnp.sin, [1, 1], bounds=[(0, 5), (0.5, 9)]), r"Bounds\(\[0, 0.5\]"),
    ],
)
def test_input_that_could_be_misread_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_constraint_may_be_a_python_number():
    constraints = [jaxcg.Constraint(lambda x: 1.0, 0), jaxcg.Constraint(lambda x: x[0], 1)]
    found = jaxcg.minimize(lambda x: x @ x, [3.0, 2.0], constraints=constraints)
    np.testing.assert_allclose(found.x, [1, 0], atol=1e-4)


def test_a_traced_fit_keeps_to_strict_promotion():
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(lambda x0: jaxcg.least_squares(lambda x: x**2 - 4, x0).x)(jnp.ones(2))
    np.testing.assert_allclose(found, 2)
