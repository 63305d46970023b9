"""Success means a minimum and INFEASIBLE a least violation, in any units and from any start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Bounds, Constraint, Status
from scripts.benchmarks import programs

LAGRANGIAN = jaxcg.Method(memory=16)
either = pytest.mark.parametrize("method", ["auto", LAGRANGIAN], ids=["sqp", "lagrangian"])


@pytest.fixture(autouse=True, params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def solved(fun, x0, *constraints, **options):
    result = jaxcg.minimize(fun, x0, constraints=list(constraints), **options)
    assert result.success, result.message
    return result


@pytest.mark.parametrize("family", programs.FAMILIES)
def test_programs_built_from_their_solutions(family, dtype):
    assert [programs.solve(family, seed, dtype)[0] for seed in range(5)] == 5 * ["right"]


@pytest.mark.parametrize("seed", [1011, 3021, 3089, 3199])
def test_a_saddle_on_bounds_with_no_multipliers_is_left(seed, dtype):
    assert programs.solve("box", seed, dtype)[0] == "right"


@pytest.mark.parametrize(
    "case", ["box 1004", "box 1006", "box 1020", "box 4021", "sphere 1000", "sphere 1009"]
)
def test_the_lagrangian_judges_in_the_units_of_its_answer(case, dtype):
    family, seed = case.split()
    assert programs.solve(family, int(seed), dtype, method=LAGRANGIAN)[0] == "right"


@pytest.mark.parametrize(("family", "seed"), [("sphere", 4002), ("entropy", 2000)])
def test_a_restoration_ends_neither_infeasible_nor_outside_the_domain(family, seed, dtype):
    result = programs.solve(family, seed, dtype, method=LAGRANGIAN)[1]
    assert result.status != Status.INFEASIBLE and np.isfinite(result.fun)


def test_a_level_direction_is_not_followed_away_from_the_rows():
    """Every multiple of an ellipse's coefficients is a minimum."""
    angles = np.arange(5.0)
    data = np.array([2 * np.cos(angles) + 1, np.sin(angles)])

    def ellipse(p):
        (x, y), c = p["points"], p["c"]
        return jnp.stack([x**2, x * y, y**2, x, y, x**0], 1) @ c

    start = {"points": data + 0.1, "c": np.array([1.0, 0, 1, -1, 0, -1])}
    result = solved(lambda p: jnp.sum((p["points"] - data) ** 2), start, Constraint(ellipse, 0, 0))
    assert result.fun < 1e-8 and result.violation < 1e-4


@either
def test_a_start_at_the_tip_of_a_cone(method):
    cone = Constraint(lambda x: jnp.linalg.norm(x[:2]) - x[2], upper=0)
    centre = np.array([3.0, 4, 1])
    result = solved(lambda x: jnp.sum((x - centre) ** 2), np.zeros(3), cone, method=method)
    assert_allclose(result.x, [1.8, 2.4, 3], rtol=1e-2)


@either
def test_a_small_variable_does_not_excuse_a_violation(method):
    def fun(x):
        return (x[0] - 1) ** 2 + (x[1] / 1e-6 - 1) ** 2

    result = solved(fun, [1, 1e-6], Constraint(lambda x: x[1] / 1e-6, 2), method=method)
    assert_allclose(result.x, [1, 2e-6], rtol=1e-3)


@either
def test_ohms_and_farads(method):
    time = Constraint(jnp.prod, 4e-6)
    result = solved(lambda x: x[0] / 1e3 + x[1] / 1e-9, [1e3, 1e-9], time, method=method)
    assert_allclose(result.fun, 4, rtol=1e-4)


@either
def test_large_variables_from_zeros(method):
    def fun(x):
        return jnp.sum((x / 1e9 - jnp.array([1, 2])) ** 2)

    result = solved(fun, np.zeros(2), Constraint(jnp.sum, upper=1e9), method=method)
    assert_allclose(result.x / 1e9, [0, 1], atol=1e-3)


def test_many_large_variables_from_zeros():
    t = np.linspace(1, 2, 1000)
    total = Constraint(jnp.sum, upper=1e7)
    result = solved(lambda x: jnp.sum((x / 1e4 - t) ** 2), np.zeros(1000), total)
    assert_allclose(result.fun, 250, rtol=1e-3)


@pytest.mark.parametrize(
    ("fun", "lower", "least"),
    [
        (lambda x: -x[0] * x[1], 0, -1250),
        (lambda x: -(x[0] ** 2) + x[1] ** 2, 0, -2500),
        (lambda x: x[0] ** 3 + x[1] ** 2, -1, -1),
        (lambda x: -(x[0] ** 2) * x[1], 0, -((100 / 3) ** 3)),
    ],
    ids=["product", "saddle", "inflection", "cubic"],
)
def test_a_start_with_no_gradient_is_checked(fun, lower, least):
    fence = Constraint(lambda x: 2 * x[0] + x[1], upper=100)
    assert_allclose(solved(fun, np.zeros(2), fence, bounds=Bounds(lower)).fun, least, rtol=1e-4)


@pytest.mark.parametrize("n", [2, 3])
def test_a_saddle_of_the_violation_is_not_infeasibility(n):
    result = solved(lambda x: x @ x, np.zeros(n), Constraint(jnp.prod, 2))
    assert_allclose(result.fun, n * 2 ** (2 / n), rtol=1e-4)


def test_the_lagrangian_leaves_a_start_with_no_gradient():
    call = {"x0": np.zeros(2), "bounds": Bounds(0), "constraints": Constraint(jnp.sum, upper=100)}
    result = jaxcg.minimize(lambda x: -x[0] * x[1], **call, method=LAGRANGIAN)
    assert result.success
    assert_allclose(result.x, 50, rtol=1e-2)


def test_a_bounded_program_in_large_units_is_feasible():
    def fun(x):
        return jnp.sum((x / 1e7 - jnp.array([1, 2, 3])) ** 2)

    result = solved(fun, np.zeros(3), Constraint(jnp.sum, 3e7, 3e7), bounds=Bounds(0, 1.5e7))
    assert_allclose(result.x / 1e7, [0.25, 1.25, 1.5], rtol=1e-3)


@pytest.mark.parametrize(("mean", "bounds"), [(5.9, None), (5.5, Bounds(0, 1))])
def test_the_die_of_most_entropy(mean, bounds):
    faces = np.arange(1.0, 7)
    rate = scipy.optimize.brentq(lambda r: np.exp(r * faces) @ (faces - mean), 0, 9)
    rules = Constraint(jnp.sum, 1, 1), Constraint(lambda p: faces @ p, mean, mean)
    result = solved(lambda p: p @ jnp.log(p), np.full(6, 1 / 6), *rules, bounds=bounds)
    assert_allclose(result.x, scipy.special.softmax(rate * faces), rtol=1e-2)


@pytest.mark.parametrize("start", [0.0, 0.1])
def test_a_chemical_equilibrium_whose_energy_is_nan_at_the_bounds(start):
    """White, Johnson and Dantzig's hydrazine and oxygen, against the solution of its dual."""
    c = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    atoms = np.array([list(row) for row in ("1220010001", "0001211000", "0010001121")], float)
    totals = np.array([2.0, 1, 1])

    def amounts(dual):
        return np.exp(dual[:3] @ atoms - c + dual[3])

    def gaps(dual):
        return np.log(np.r_[atoms @ amounts(dual) / totals, amounts(dual).sum() / np.exp(dual[3])])

    result = solved(
        lambda n: n @ (c + jnp.log(n / n.sum())),
        np.full(10, start),
        Constraint(lambda n: atoms @ n, totals, totals),
        bounds=Bounds(0),
    )
    assert_allclose(result.x, amounts(scipy.optimize.fsolve(gaps, [-10, -13, -15, 0])), rtol=3e-3)


@either
def test_a_start_where_the_slope_is_infinite(method):
    def fun(x):
        return -0.05 * x[0] ** 0.64 - 0.4 * x[1] ** 0.36

    budget = Constraint(jnp.sum, 5000, 5000)
    result = solved(fun, np.zeros(2), budget, bounds=Bounds(0), method=method)
    assert_allclose(result.x[0], 3901.69, rtol=1e-3)


def test_a_minimum_whose_terms_cancel():
    def rastrigin(x):
        return 20 + jnp.sum(x**2 - 10 * jnp.cos(2 * np.pi * x))

    assert_allclose(solved(rastrigin, [0.1, -0.2], Constraint(jnp.sum, upper=5)).x, 0, atol=1e-3)


def test_a_row_whose_terms_cancel():
    row = Constraint(lambda x: jnp.sum(jnp.exp(x + 0.3)) - 2 * np.exp(0.3), 1e-9, 1e-9)
    assert_allclose(solved(lambda x: -x.sum(), [1.0, -2.0], row).x, 0, atol=1e-3)


@either
def test_all_variables_are_fixed(method):
    x = np.array([0.1, 2e7, 0])
    call = {"bounds": Bounds(x, x), "method": method}
    assert_allclose(solved(jnp.sum, np.ones(3), Constraint(jnp.sum, 1), **call).x, x)
    never = Constraint(jnp.sum, upper=1)
    assert jaxcg.minimize(jnp.sum, x, constraints=never, **call).status == Status.INFEASIBLE


@either
@pytest.mark.parametrize("maxfev", [2, 5, 30])
def test_no_solve_ends_worse_than_its_feasible_start(method, maxfev):
    circle = Constraint(lambda x: x @ x, 1, 1)
    result = jaxcg.minimize(jnp.sum, [0.0, 1.0], constraints=circle, method=method, maxfev=maxfev)
    assert result.fun <= 1 and result.violation < 1e-4


def test_a_dense_program_takes_as_few_steps_in_units_eight_decades_apart():
    rng = np.random.default_rng(0)
    matrix, z, y = rng.normal(size=(80, 200)), rng.normal(size=200), np.arange(80) % 2
    centre, most = z + y @ matrix / 10, matrix @ z + 1 - y

    def evaluations(units):
        rows = Constraint(lambda x, units: matrix @ (x / units), upper=most)
        call = {"args": (units,), "jit": False}
        result = solved(lambda x, u: jnp.sum((x / u - centre) ** 2), np.zeros(200), rows, **call)
        assert_allclose(result.x / units, z, atol=1e-2)
        return result.nfev

    assert evaluations(10 ** rng.uniform(-4, 4, 200)) <= 1.2 * evaluations(np.ones(200))


def test_an_infeasible_solve_has_no_derivative():
    def least(limit):
        rules = [Constraint(jnp.sum, limit), Constraint(jnp.sum, upper=1)]
        return jaxcg.minimize(lambda x: x @ x, jnp.ones(2), constraints=rules).x[0]

    assert np.isnan(jax.grad(least)(2.0))
