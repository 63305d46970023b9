"""Solves that once claimed a wrong answer, failed at the right one, or blamed the wrong cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Status

NOISE = np.random.default_rng(0).normal(size=(2, 100))


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def solve(fun, x0, dtype, *args, **options):
    args = tuple(np.asarray(a, dtype) for a in args)
    return jaxcg.minimize(fun, np.asarray(x0, dtype), args, jit=False, **options)


STATIONARY = {  # each has the least value 0, and starts where the gradient hides the way to it
    "maximum": (lambda x: jnp.sum((x**2 - 1) ** 2), [0, 0]),
    "saddle": (lambda x: (x[0] * x[1] - 1) ** 2, [0, 0]),
    "cubic saddle": (lambda x: (x[0] * x[1] * x[2] - 1) ** 2, [0, 0, 0]),
    "on an axis": (lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2, [3, 0]),
    "on the diagonal": (lambda x: (x[0] + x[1]) ** 2 + ((x[0] - x[1]) ** 2 - 1) ** 2, [1, 1]),
}


@pytest.mark.parametrize("name", STATIONARY)
def test_a_maximum_or_a_saddle_is_left(name, dtype):
    fun, x0 = STATIONARY[name]
    for units in ([1, 1, 1], [1e-5, 1e3, 1], [1e4, 1e4, 1e-2]):
        for constant in (0, -1, 3):
            u = np.array(units[: len(x0)])
            result = solve(lambda x, u, c: fun(x / u) + c, x0 * u, dtype, u, constant)
            assert result.success and result.fun - constant < 1e-3, (units, constant)


def test_a_saddle_in_a_corner_is_left(dtype):
    result = solve(lambda x: -x[0] * x[1], [0, 0], dtype, bounds=[(0, 25), (0, 50)])
    assert result.success and result.x.tolist() == [25, 50]


def test_equal_exponentials_are_parted(dtype):
    def squares(p, t, y):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y) ** 2)

    t = np.linspace(0, 5, 100)
    y = np.exp(-0.5 * t) + 2 * np.exp(-4 * t) + 0.01 * NOISE[0]
    result = solve(squares, np.ones(4), dtype, t, y)
    assert result.success and np.allclose(np.sort(result.x[1::2]), [0.5, 4], rtol=0.05)


def test_a_peak_that_stays_beyond_the_data_is_no_success(dtype):
    def squares(p, t, y):
        return jnp.sum((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) - y) ** 2)

    t = np.linspace(400, 700, 100)
    y = 5 * np.exp(-(((t - 560) / 20) ** 2) / 2)
    for centre in (250, 300, 340, 760, 800, 860):
        result = solve(squares, [3, centre, 10], dtype, t, y)
        assert not result.success or result.fun < 0.99 * y @ y, centre


def _peak_squares(p, t, y):
    return jnp.sum((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) - y) ** 2)


def test_a_peak_that_widens_into_a_constant_or_shrinks_to_a_point_is_no_success():
    t = np.linspace(400, 700, 80)
    y = 5 * np.exp(-(((t - 560) / 20) ** 2) / 2) + 0.3 * NOISE[0, :80]
    rng = np.random.default_rng(1)
    with jax.enable_x64(True):
        for _ in range(30):
            width = rng.uniform(5, 40)
            x0 = [3, 550 + rng.choice([-1, 1]) * (150 + width * rng.uniform(0, 8)), width]
            result = solve(_peak_squares, x0, "float64", t, y)
            assert not result.success or 2 < abs(result.x[2]) < 1e3, x0


def test_exponentials_that_merge_and_cancel_are_parted_or_no_success(dtype):
    def squares(p, t, y):
        return jnp.sum((p[0] + p[1] * jnp.exp(-p[3] * t) + p[2] * jnp.exp(-p[4] * t) - y) ** 2)

    t = np.linspace(0, 320, 33)
    y = 0.4 + 2 * np.exp(-0.013 * t) - 1.5 * np.exp(-0.022 * t) + 1e-3 * NOISE[0, :33]
    for height in (40, 100, 250, 600):
        x0 = [0.4, height, 0.5 - height, 0.017 - 0.0075 / height, 0.017 + 0.0075 / height]
        result = solve(squares, x0, dtype, t, y)
        assert not result.success or abs(result.x[1]) < 5


@pytest.mark.parametrize("constant", [0, -1000])
def test_a_valley_that_leads_to_zero_is_no_plateau(constant, dtype):
    def quotient(x, c):
        return jnp.sum(jnp.array([2, 1, 3], x.dtype) * x**2) / jnp.sum(x**2) + c

    for size in (1e-3, 1, 30):
        result = solve(quotient, size * np.array([1, 0.8, 1.3]), dtype, constant)
        assert result.success and result.fun == pytest.approx(1 + constant, rel=1e-4)
    assert solve(lambda x, c: (x[0] - x[1]) ** 2 + 1 + c, [3, 1], dtype, constant).success


def test_a_line_with_a_huge_mean_is_fitted_or_no_success(dtype):
    y = 2 * NOISE[0] + NOISE[1]
    for roundings in (20, 40, 80):
        t = (NOISE[0] + 1 / (roundings * np.finfo(dtype).eps)).astype(dtype)
        result = solve(lambda p, t, y: jnp.sum((p[0] + p[1] * t - y) ** 2), [0, 0], dtype, t, y)
        assert not result.success or result.fun < 1.1 * NOISE[1] @ NOISE[1]


def test_a_log_partition_function_with_a_redundant_variable(dtype):
    def dual(x, features, means):
        return jnp.log(jnp.sum(jnp.exp(features @ x))) - means @ x

    faces = np.arange(1, 7)
    slope = scipy.optimize.brentq(lambda b: np.exp(b * faces) @ (faces - 4.5), 0, 1)
    for x0 in NOISE.T[:20]:
        result = solve(dual, x0, dtype, np.c_[np.ones(6), faces], [1, 4.5])
        assert result.success and result.x[1] == pytest.approx(slope, abs=1e-3)


def test_a_likelihood_whose_values_are_noisy():
    def likelihood(p, t, y):
        matrix = jnp.exp(2 * p[0] - (t[:, None] - t[None]) ** 2 / 2 * jnp.exp(-2 * p[1]))
        root = jnp.linalg.cholesky(matrix + jnp.exp(2 * p[2]) * jnp.eye(len(t), dtype=t.dtype))
        z = jax.scipy.linalg.solve_triangular(root, y, lower=True)
        return z @ z / 2 + jnp.sum(jnp.log(jnp.diag(root)))

    t = np.linspace(0, 10, 50)
    for noise in NOISE.reshape(4, 50):
        y = np.sin(t) + 0.025 * noise
        best = scipy.optimize.minimize(jax.jit(likelihood), [0, 1, -3.5], (t, y))
        with jax.enable_x64(False):
            result = solve(likelihood, np.zeros(3), "float32", t, y)
        assert result.success and np.allclose(result.x, best.x, atol=0.1)


@pytest.mark.parametrize("jit", [False, True])
def test_the_result_says_which_variables_are_undetermined(jit):
    def fun(p):
        return 1 + (p["a"] - 1) ** 2 + (jnp.sum(p["pair"]) - 3) ** 2 + jnp.exp(-p["tail"])

    result = jaxcg.minimize(fun, {"a": 0.0, "pair": np.zeros(2), "tail": 0.0}, jit=jit)
    flags = jax.tree.map(lambda a: a.tolist(), result.undetermined)
    assert result.success and flags == {"a": False, "pair": [True, True], "tail": True}
    result = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(3), jit=False)
    assert result.undetermined.tolist() == [False] * 3


def test_a_start_on_the_edge_of_the_domain_moves_inside(dtype):
    for a in ([2, 3], [1e-2, 3e-2], [1e2, 4e2]):
        result = solve(
            lambda x, a: jnp.sum(x - a * jnp.sqrt(x)), [0, 0], dtype, a, bounds=jaxcg.Bounds(0)
        )
        assert result.success and np.allclose(result.x, np.square(a) / 4, rtol=1e-2, atol=0)


def test_the_message_names_a_kink_or_the_edge_of_the_domain(dtype):
    def ackley(x):
        ripples = jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))
        return 20 + jnp.e - 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2))) - ripples

    result = solve(ackley, [0.2, -0.1, 0.15], dtype)
    assert abs(result.x).max() < 1e-5 and (result.success or "at a kink" in result.message)
    result = solve(lambda x: jnp.sum(x + 0 * jnp.sqrt(x - 1)), [3], dtype)
    assert not result.success and "edge of the objective's domain" in result.message


def test_float64_is_advised_only_in_float32(dtype):
    result = solve(lambda x: jnp.sum((x**2 - 2) ** 2), [1], dtype, gtol=0)
    fit = jaxcg.least_squares(lambda x: x**2 - 2, np.ones(1, dtype), gtol=0)
    for found in (result, fit):
        assert found.status == Status.STALLED
        assert ("float64" in found.message) == (dtype == "float32")
