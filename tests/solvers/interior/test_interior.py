"""Large and sparse problems, which the interior-point method takes, against known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

import jaxcg
from jaxcg import Bounds, Constraint, Status
from jaxcg.solvers.interior import algorithm as interior
from scripts.benchmarks import control_problems

N = 160
DATA = np.linspace(-1.5, 1.5, N) + np.random.default_rng(0).normal(0, 0.3, N)
ONES = np.ones(N)
UNITS = {
    "one": (ONES, 1.0, 1.0),
    "small": (1e-9 * ONES, 1e6, 1e-6),
    "large": (1e9 * ONES, 1e-6, 1e6),
    "mixed": (10 ** np.random.default_rng(1).uniform(-9, 9, N), 1e3, 1e-3),
}


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def tol(request):
    with jax.enable_x64(request.param):
        yield 1e-7 if request.param else 3e-3


@jax.jit
def rising(data, x0, rise, low, high, units, **options):
    """The nearest sequence that rises at each step."""
    unit, of_rows, of_value = units
    return jaxcg.minimize(
        lambda x: of_value * jnp.sum((x * (1 / unit) - data) ** 2) / 2,
        x0 * unit,
        bounds=Bounds(low * unit, high * unit),
        constraints=Constraint(lambda x: of_rows * jnp.diff(x * (1 / unit)), lower=rise * of_rows),
        **options,
    )


def solve(data=DATA, **changes):
    given = {"x0": 0 * ONES, "rise": 0.0, "low": -ONES, "high": ONES, "units": UNITS["one"]}
    return rising(data, **given | {"maxiter": 500, "maxfev": 5000, "ftarget": -np.inf} | changes)


def pooled(data=DATA):
    return isotonic_regression(data).x.clip(-1, 1)


@pytest.mark.parametrize("units", UNITS)
def test_the_answer_and_what_holds_it_in_any_units(tol, units):
    (unit, of_rows, of_value), free = UNITS[units], isotonic_regression(DATA).x
    result = solve(low=-9 * ONES, high=9 * ONES, units=UNITS[units])
    assert result.success and not result.active.any()
    assert_allclose(result.x / unit, free, atol=tol)
    multipliers = result.multipliers[0] * of_rows / of_value
    assert_allclose(multipliers, np.cumsum(DATA - free)[:-1], atol=10 * tol)
    assert not multipliers[np.diff(free) > 0.02].any()


def test_a_bound_that_holds_is_met_exactly(tol):
    result = solve(rise=-9.0)
    assert result.success and not result.multipliers[0].any()
    assert_allclose(result.x, DATA.clip(-1, 1), atol=10 * tol)
    is_clear = abs(abs(DATA) - 1) > 0.03
    assert_array_equal(result.active[is_clear], (np.sign(DATA) * (abs(DATA) > 1))[is_clear])


def test_more_constraints_may_hold_than_there_are_variables(tol):
    result = solve()
    assert result.success
    assert_allclose(result.x, pooled(), atol=tol)


def test_equal_bounds_fix_a_variable(tol):
    is_fixed = np.arange(N) == 80
    result = solve(low=np.where(is_fixed, 0.25, -np.inf), high=np.where(is_fixed, 0.25, np.inf))
    before, after = isotonic_regression(DATA[:80]).x, isotonic_regression(DATA[81:]).x
    assert result.success and result.x[80] == 0.25
    assert_allclose(result.x, np.r_[before.clip(max=0.25), 0.25, after.clip(0.25)], atol=tol)


@pytest.mark.parametrize("units", UNITS)
def test_a_minimum_of_zero(tol, units):
    line = np.linspace(-0.5, 0.5, N)
    result = solve(line, units=UNITS[units])
    assert result.success
    assert_allclose(result.x / UNITS[units][0], line, atol=tol)


@pytest.mark.parametrize("units", UNITS)
def test_steps_that_cannot_fit_are_infeasible(tol, units):
    result = solve(rise=0.1, units=UNITS[units])
    assert result.status == Status.INFEASIBLE
    assert_allclose((result.x / UNITS[units][0])[np.array([0, -1])], [-1, 1], atol=1e-2)
    assert solve(rise=1.99 / (N - 1), units=UNITS[units]).success


def test_faults_and_limits(tol):
    assert solve(low=2 * ONES).status == Status.INVALID_BOUNDS
    assert solve(np.nan * DATA).status == Status.NON_FINITE_START
    assert (result := solve(maxfev=4)).status == Status.MAX_EVALUATIONS and result.nfev == 4
    assert (result := solve(ftarget=20.0)).status == Status.TARGET_REACHED and result.fun <= 20


def test_a_solve_that_is_cut_short_ends_no_worse_than_its_feasible_start(tol):
    start = pooled() * 0.999
    result = solve(x0=start, maxiter=2)
    assert result.status == Status.MAX_ITERATIONS and result.nit == 2
    assert result.fun <= np.sum((start - DATA) ** 2) / 2 * (1 + 1e-6) and result.violation < 1e-6


def test_a_scan_starts_warm_and_a_batch_agrees():
    series = DATA + 0.01 * np.random.default_rng(2).normal(size=(4, N))

    def step(last, data):
        return (result := solve(data, x0=last.x, warm=last)), result

    warm, cold = lax.scan(step, solve(), series)[1], jax.vmap(solve)(series)
    for result in (warm, cold):
        assert result.success.all()
        assert_allclose(result.x, list(map(pooled, series)), atol=1e-6)
    assert warm.nit.sum() < cold.nit.sum()


def test_derivatives_are_those_of_the_pooled_means(tol):
    free, weights = isotonic_regression(DATA), np.cos(np.arange(N))

    def weighted(data):
        result = solve(data, low=-9 * ONES, high=9 * ONES)
        return weights @ result.x + result.fun

    means = [np.full(len(part), part.mean()) for part in np.split(weights, free.blocks[1:-1])]
    expected = np.concatenate(means) + DATA - free.x
    assert_allclose(jax.jit(jax.grad(weighted))(DATA), expected, atol=10 * tol)


def test_a_callback_in_python_watches_the_same_solver():
    seen = []
    result = jaxcg.minimize(
        lambda x: jnp.sum((x - DATA) ** 2) / 2,
        0 * ONES,
        bounds=Bounds(-1, 1),
        constraints=Constraint(jnp.diff, lower=0),
        callback=lambda iterate: seen.append(float(iterate.fun)),
    )
    assert result.success and len(seen) == result.nit == solve().nit
    assert_allclose(result.x, pooled(), atol=1e-7)


def test_a_warm_result_must_be_of_the_same_shape():
    def small(n, **options):
        return jaxcg.minimize(lambda x: x @ x, np.ones(n), **options)

    rule = Constraint(jnp.diff, lower=1)
    first = small(3, constraints=rule)
    assert_allclose(small(3, constraints=rule, warm=first).x, [-1, 0, 1], atol=1e-8)
    with pytest.raises(ValueError, match=r"warm has .* shape \(2,\) for constraints\[0\].*\(3,\)"):
        small(4, constraints=rule, warm=first)
    with pytest.raises(ValueError, match="had 1 and this one has 2"):
        small(3, constraints=[rule, rule], warm=first)
    with pytest.raises(TypeError, match="an earlier result"):
        small(3, constraints=rule, warm=first.x)


@jax.jit
def on_circles(x0, slope, curvature, stretch):
    """Each row of x keeps to an ellipse, whose equation is given twice."""
    twice = [Constraint(lambda x: x[:, 0] ** 2 + stretch * x[:, 1] ** 2, 1, 1)] * 2
    return jaxcg.minimize(
        lambda x: jnp.sum(slope * x[:, 0] - curvature * x[:, 1] ** 2), x0, constraints=twice
    )


def test_a_saddle_is_left(tol):
    start = np.c_[np.r_[1, -ONES[1:]], 0 * ONES]  # the first is at its highest
    for x0 in (start, abs(start)):
        result = on_circles(x0, 1.0, 0.0, 1.0)
        assert result.success
        assert_allclose(result.x[:, 0], -1, atol=tol)
        assert_allclose(sum(result.multipliers), -0.5, atol=10 * tol)


def test_any_feasible_point_minimises_a_constant(tol):
    result = on_circles(np.c_[DATA, ONES], 0.0, 0.0, 1.0)
    assert result.success
    assert_allclose(np.hypot(*result.x.T), 1, atol=tol)


def test_a_valley_without_a_floor_is_unbounded(tol):
    assert on_circles(np.c_[ONES, ONES], 1.0, 1.0, 0.0).status == Status.UNBOUNDED


def test_functions_are_read_only_inside_the_bounds_and_one_row_may_be_dense():
    cost = np.linspace(0, 8, N)
    result = jaxcg.minimize(
        lambda p: (p @ cost + p @ jnp.log(p), p.min()),
        ONES,
        bounds=Bounds(1e-30, None),
        constraints=Constraint(jnp.sum, 1, 1),
        has_aux=True,
        history=50,
        gtol=1e-9,
    )
    assert result.success and result.grad_norm <= 1e-9 and result.aux == result.x.min()
    assert result.nfev == result.nit + 3 and (result.history.x > 0).all()  # no trial was refused
    assert_allclose(result.x, np.exp(-cost) / np.exp(-cost).sum(), rtol=1e-7)


def test_a_start_on_a_bound_where_the_objective_is_nan_is_moved_inside():
    cost = np.linspace(0, 8, N)
    call = {"bounds": Bounds(0, None), "constraints": Constraint(jnp.sum, 1, 1)}
    result = jaxcg.minimize(lambda p: p @ cost + p @ jnp.log(p), 0 * ONES, **call)
    assert result.success
    assert_allclose(result.x, np.exp(-cost) / np.exp(-cost).sum(), rtol=1e-4)


def test_a_flat_start_in_large_units_is_not_infeasible(tol):
    rule = Constraint(lambda x: jnp.sum((x / 1e8) ** 2, axis=1), 1, 1)
    result = jaxcg.minimize(lambda x: jnp.sum(x[:, 0] ** 2), np.zeros((N, 2)), constraints=rule)
    assert result.status != Status.INFEASIBLE and result.success == (result.violation < tol)


def test_the_cart_pole_swings_up(tol):
    problem = control_problems.cart_pole(60)
    result = problem.solve(problem.start, problem.data)
    assert result.success and result.nit < 30 and result.violation < tol**2 * 100
    assert_allclose(result.fun, 59.04771, rtol=2e-6)  # as Ipopt finds


def test_the_multipliers_of_a_limit_on_a_state_balance_the_gradient(tol):
    problem = control_problems.oscillator(300)
    result = problem.solve(problem.start, problem.data)
    assert result.success and result.grad_norm < tol and (result.multipliers[1] >= 0).all()
    assert_allclose(result.fun, 3.61716, rtol=3e-6)  # as Ipopt finds


def test_a_start_whose_linear_model_has_no_feasible_step_is_restored():
    problem = control_problems.race(200)
    result = problem.solve(problem.start, problem.data)
    assert result.success
    assert_allclose(result.fun, 1.90469, rtol=3e-6)  # as Ipopt finds


@jax.custom_vjp
def opaque(x):
    return x


opaque.defvjp(lambda x: (x, None), lambda _, g: (g,))


@pytest.mark.parametrize(
    ("n", "fun", "rows", "options", "is_taken"),
    [
        (N, lambda x: x @ x, jnp.diff, {}, True),
        (interior.FEW, lambda x: x @ x, jnp.diff, {}, False),
        (N, lambda x: x @ x, jnp.diff, {"method": "L-BFGS-B"}, False),
        (N, lambda x: x.sum() ** 2, jnp.diff, {}, False),
        (N, lambda x: x @ x, jnp.cumsum, {}, False),
        (N, lambda x: x @ x, lambda x: jnp.diff(opaque(x)), {}, False),
    ],
)
def test_which_problems_it_takes(monkeypatch, n, fun, rows, options, is_taken):
    taken, solver = [], interior.Sparse.solver
    monkeypatch.setattr(interior.Sparse, "solver", lambda *a: taken.append(1) or solver(*a))
    rule = Constraint(rows, lower=0)
    jax.eval_shape(lambda x: jaxcg.minimize(fun, x, constraints=rule, **options), np.ones(n))
    assert bool(taken) == is_taken


def test_an_infeasible_program_is_not_unbounded_though_its_value_falls_along_a_ray():
    """In each block of variables, the three rows sum to zero, and their limits to -0.01."""
    two = np.random.default_rng(0).normal(size=(2, 5))
    two -= two.mean(axis=1, keepdims=True)
    matrix, upper = np.vstack([two, -two.sum(axis=0)]), np.tile([1, 1, -2.01], 60)
    with jax.enable_x64(True):
        rows = Constraint(lambda x: (x.reshape(60, 5) @ matrix.T).ravel(), upper=upper)
        result = jaxcg.minimize(
            lambda x: -jnp.sum(x), np.ones(300), bounds=Bounds(0), constraints=rows
        )
    assert result.status == Status.INFEASIBLE
