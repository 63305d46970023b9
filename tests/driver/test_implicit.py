"""Derivatives through a solve, against closed forms and finite differences."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.driver.derivatives import implicit, linear
from jaxcg.solvers.algorithm import Conditions
from jaxcg.solvers.contract import End


def shrink(x, t):
    """The minimiser is 1 / (1 + t), and the minimum t / (2 + 2 t)."""
    return ((x - 1) ** 2 + t * x**2) / 2


@jax.custom_vjp
def square_on_the_host(x):
    return jax.pure_callback(np.square, x, x)


square_on_the_host.defvjp(
    lambda x: (square_on_the_host(x), x),
    lambda x, dy: (jax.pure_callback(lambda a: 2 * a, x, x) * dy,),
)


@jax.custom_vjp
def square_with_a_loop(x):
    return x * x


def _doubled(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + x), (0, 0 * x))[1]


square_with_a_loop.defvjp(lambda x: (x * x, x), lambda x, dy: (_doubled(x) * dy,))


@pytest.mark.parametrize("square", [square_on_the_host, square_with_a_loop])
def test_a_loss_with_reverse_mode_only(square):
    def solve(t):
        return jaxcg.minimize(lambda x: (square(x - 1) + square(x * t**0.5)) / 2, 0.0)

    assert_allclose(jax.grad(lambda t: solve(t).fun)(1.0), 0.125, rtol=1e-7)
    with pytest.raises(TypeError, match=r"Differentiate result\.fun"):
        jax.grad(lambda t: solve(t).x)(1.0)
    if square is square_with_a_loop:
        assert_allclose(jax.jacfwd(lambda t: solve(t).x)(1.0), -0.25, rtol=1e-7)


def ridge(w, penalty, features, targets):
    return (jnp.sum((features @ w - targets) ** 2) + penalty * jnp.sum(w**2)) / 2


@pytest.mark.parametrize("method", ["auto", "ttrmil+"])
def test_a_value_that_the_objective_closes_over(method):
    def solution(a):
        return jaxcg.minimize(lambda z: (6 - a * z) ** 2 / 2, 0.0, method=method).x

    assert_allclose(jax.value_and_grad(solution)(2.0), (3, -1.5), rtol=1e-9)


@pytest.mark.parametrize(
    ("outer", "inner"),
    [(jax.jacfwd, jax.jacfwd), (jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev)],
)
def test_first_and_second_derivatives_of_x_fun_and_aux(outer, inner):
    def objective(x, t):
        return shrink(x, t), {"product": t * x, "sign": jnp.int32(1), "big": x > 0}

    def outputs(t):
        result = jaxcg.minimize(objective, 0.0, t, has_aux=True)
        return jnp.stack([result.x, result.fun, result.aux["product"] * result.aux["sign"]])

    second, first = jax.jit(outer(lambda t: (inner(outputs)(t),) * 2, has_aux=True))(1.0)
    assert_allclose(first, [-0.25, 0.125, 0.25], rtol=1e-9)
    assert_allclose(second, [0.25, -0.125, -0.25], rtol=1e-9)


@jax.jit
@jax.grad
def ridge_gradient(data):
    return jnp.sum(jaxcg.minimize(ridge, jnp.zeros(6), data).x ** 3)


@jax.jit
@jax.grad
def exact_ridge_gradient(data):
    penalty, features, targets = data
    matrix = features.T @ features + penalty * jnp.eye(6)
    return jnp.sum(jnp.linalg.solve(matrix, features.T @ targets) ** 3)


@given(seed=st.integers(0, 2**32 - 1), penalty=st.floats(1e-3, 1e3))
def test_ridge_gradients_equal_those_of_the_normal_equations(seed, penalty):
    random = np.random.default_rng(seed)
    data = (penalty, random.normal(size=(9, 6)), random.normal(size=9))
    for found, exact in zip(ridge_gradient(data), exact_ridge_gradient(data), strict=True):
        assert_allclose(found, exact, rtol=0, atol=1e-7 * np.abs(exact).max())


def test_a_pytree_with_complex_and_integer_leaves_against_finite_differences():
    def objective(x, data):
        z = x["z"] - data["centre"][data["order"]]
        coupling = jnp.real(x["z"][0] * jnp.conj(data["centre"][1])) * x["r"]
        return jnp.sum(jnp.abs(z) ** 2) + jnp.cosh(x["r"] - data["shift"]) + coupling / 4

    @jax.jit
    def loss(centre, shift):
        data = {"centre": centre, "shift": shift, "order": jnp.array([1, 0])}
        x = jaxcg.minimize(objective, {"z": jnp.zeros(2, complex), "r": 0.0}, (data,)).x
        return jnp.sum(jnp.real(x["z"] * (1 + 2j))) * x["r"]

    centre, along, h = jnp.array([1 + 2j, -0.5j]), jnp.array([0.3 - 1j, 2 + 0.7j]), 1e-4
    by_centre, by_shift = jax.grad(loss, (0, 1))(centre, 0.7)
    slope = (loss(centre + h * along, 0.7 + h) - loss(centre - h * along, 0.7 - h)) / (2 * h)
    assert_allclose(jnp.real(by_centre @ along) + by_shift, slope, rtol=1e-6)


def test_a_solve_that_lands_on_the_minimiser_exactly():
    def solution(t):
        return jaxcg.minimize(lambda z: jnp.sum(jnp.abs(z - t) ** 2), t).x

    t = jnp.array([0, 1 + 2j])
    assert_allclose(jax.jvp(solution, (t,), (t + 1j,))[1], t + 1j, rtol=1e-12)


def test_memory_is_linear_in_n():
    def total(t):
        return jaxcg.minimize(lambda x: jnp.sum((x - t) ** 2), jnp.zeros_like(t)).x.sum()

    t = jnp.linspace(-1, 1, 100_000)
    compiled = jax.jit(jax.grad(total)).lower(t).compile()
    assert_allclose(compiled(t), 1, rtol=1e-10)
    assert compiled.memory_analysis().temp_size_in_bytes < 50 * t.nbytes


def test_a_supplied_gradient_and_closures_in_the_rule_preconditioner_and_callback():
    scales = jnp.logspace(0, 30, 40)  # without its preconditioner, CG would not solve this

    def total(t):
        def precondition(x, v):
            # Reverse mode cannot pass through this loop.
            return v / scales * jax.lax.while_loop(lambda a: a < 1, lambda a: 2 * a, t)

        return jaxcg.minimize(
            lambda x: jnp.sum(scales * (x - t**2) ** 2) / 2,
            jnp.full(40, t),
            jac=lambda x: scales * (x - t**2),
            method=lambda p: jaxcg.Direction(beta=jnp.minimum(p.gy / p.pp, t)),
            precondition=precondition,
            callback=lambda iterate: iterate.fun < -t,
            gtol=t / 4,
        ).x.sum()

    assert_allclose(jax.grad(total)(0.5), 40, rtol=1e-9)


def test_an_objective_with_only_a_reverse_mode():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (exp(x),) * 2, lambda y, cotangent: (y * cotangent,))
    slope = jax.grad(lambda t: jaxcg.minimize(lambda x: exp(x) - t * x, 0.0).x)(4.0)
    assert_allclose(slope, 0.25, rtol=1e-9)


def test_second_derivatives_through_a_scan_of_warm_starts():
    def last(t):
        def advance(x, _):
            return jaxcg.minimize(lambda u: ((u - x) ** 2 + t * u**2) / 2, x).x, None

        return jax.lax.scan(advance, 1.0, length=3)[0]  # (1 + t) ** -3

    assert_allclose(jax.value_and_grad(jax.grad(last))(1.0), (-3 / 16, 12 / 32), rtol=1e-9)


def test_a_solve_inside_the_objective_of_another():
    result = jaxcg.minimize(lambda t: (jaxcg.minimize(shrink, 0.0, t).x - 0.25) ** 2, 1.0)
    assert result.success
    assert_allclose(result.x, 3, rtol=1e-7)


def test_failed_solves_give_nan_and_spoil_only_what_uses_them():
    starts, budgets = jnp.array([jnp.nan, 3.0, 3.0]), jnp.array([99, 99, 1])

    def outputs(t):
        def one(x0, maxiter):
            result = jaxcg.minimize(lambda x: jnp.exp(t * x) - x, x0, maxiter=maxiter)
            return jnp.stack([result.x, result.fun])

        return jax.vmap(one)(starts, budgets)  # x = -log(t) / t, fun = (1 + log(t)) / t

    expected = [[np.nan] * 2, [(np.log(2) - 1) / 4, -np.log(2) / 4], [np.nan] * 2]
    assert_allclose(jax.jit(jax.jacrev(outputs))(2.0), expected, rtol=1e-8)
    assert_allclose(jax.jit(jax.jacfwd(outputs))(2.0), expected, rtol=1e-8)


def test_multistart_in_shared_and_own_arguments():
    starts, weights = jnp.array([0.0, jnp.nan, 5.0]), jnp.array([1.0, 2.0, 3.0])

    def total(t, weights):
        result = jaxcg.multistart(lambda x, w: shrink(x, t * w), starts, (weights,), args_axes=(0,))
        return result.x[0] + result.fun[2]

    by_t, by_weights = jax.jit(jax.grad(total, (0, 1)))(1.0, weights)
    assert_allclose(by_t, -1 / 4 + 3 / 32, rtol=1e-9)
    assert_allclose(by_weights, [-1 / 4, 0, 1 / 32], rtol=1e-9)


def test_second_derivatives_of_the_best_of_a_sweep():
    def best(t):
        result = jaxcg.multistart(shrink, jnp.array([jnp.nan, 0.0, 5.0]), t, method="fr")
        return jaxcg.best_result(result).x

    assert_allclose(jax.jvp(jax.grad(best), (1.0,), (1.0,)), (-0.25, 0.25), rtol=1e-9)


def test_a_singular_hessian_gives_nan_only_where_there_is_no_derivative():
    def outputs(t):
        result = jaxcg.minimize(lambda x: (x[0] + x[1] - t) ** 2 + t**2, jnp.zeros(2))
        return jnp.stack([result.x[0], result.x.sum(), result.fun])

    assert_allclose(jax.jit(jax.jacrev(outputs))(3.0), [np.nan, 1, 6], rtol=1e-9)


def test_float32_at_any_scale_and_past_a_stall():
    def solution(t, scale):
        def objective(x):
            return scale * jnp.sum(jnp.exp(x) - t * jnp.arange(1, 9, dtype="float32") * x)

        result = jaxcg.minimize(objective, jnp.zeros(8, "float32"), gtol=0)
        return 1e-25 * result.x.sum(), result.status

    scales = jnp.array([1e-6, 1, 1e6], "float32")
    slopes, status = jax.vmap(jax.grad(solution, has_aux=True), (None, 0))(np.float32(3), scales)
    assert slopes.dtype == jnp.float32 and jaxcg.Status.STALLED in status
    assert_allclose(slopes, 1e-25 * 8 / 3, rtol=1e-4)


def count_loops(function, *args):
    return jax.jit(function).lower(*args).as_text().count("stablehlo.while")


def test_only_a_derivative_of_x_adds_a_loop_and_none_traces_the_objective_again():
    traces = []

    def solve(t):
        return jaxcg.minimize(lambda x: traces.append(x) or shrink(x, t), 0.0)

    second = count_loops(jax.hessian(lambda t: solve(t).x), 1.0)
    assert len(traces) == 1
    own = count_loops(solve, 1.0)
    assert count_loops(jax.grad(lambda t: solve(t).fun), 1.0) == own
    assert count_loops(jax.jacfwd(lambda t: solve(t).fun), 1.0) == own
    assert count_loops(jax.grad(lambda t: solve(t).x), 1.0) == own + 1 < second


def test_the_rule_keeps_no_function_or_tracer_alive():
    def precondition(x, v, t):
        return v / (1 + t)

    def solution(t, precondition=precondition):
        return jaxcg.minimize(shrink, 0.0, t, precondition=precondition).x

    with jax.checking_leaks():
        jax.eval_shape(jax.grad(solution), 1.0)
    reference = weakref.ref(precondition)
    del precondition, solution
    gc.collect()
    assert reference() is None


def solved(fun=None, aux=None):
    return End(None, fun, None, None, jaxcg.Status.CONVERGED, None, None, aux)


def random_system(kind, n, random):
    """A matrix of this kind in wild units, those units, and how many variables it determines."""
    matrix = np.eye(n) + random.normal(size=(n, n)) / (4 * n**0.5)
    rows = columns = 10 ** random.uniform(-5, 5, n)
    if kind == "general":
        rows = 10 ** random.uniform(-5, 5, n) * random.choice([-1, 1], n)
    else:
        matrix = matrix @ matrix.T
    if kind == "symmetric":  # three constraints, of which one is the sum of the others
        matrix[-3:] = random.normal(size=(3, n))
        matrix[-1] = matrix[-2] + matrix[-3]
        matrix[:, -3:] = matrix[-3:].T
        matrix[-3:, -3:] = 0
    return rows[:, None] * matrix * columns, 1 / columns, n - 3 * (kind == "symmetric")


@pytest.mark.parametrize("kind", ["positive", "symmetric", "general"])
@pytest.mark.parametrize("most_dense", [0, 99])
def test_any_residual_in_any_units_in_float32(kind, most_dense, monkeypatch):
    monkeypatch.setitem(linear.MOST_DENSE, kind, most_dense)

    @jax.jit
    def slopes(matrix, units):
        def solution(t):  # t * units
            def residual(z):
                return matrix @ z - t * (matrix @ units), None, None

            scale = units if kind == "symmetric" else None
            found = implicit.differentiable(
                Conditions(residual, units, kind, 2.0**-23, scale=scale), solved()
            )
            return jnp.mean((found.z / units)[:unique])

        return jax.jacfwd(solution)(1.0), jax.grad(solution)(1.0)

    with jax.enable_x64(False):
        for seed in range(10):
            matrix, units, unique = random_system(kind, 20, np.random.default_rng(seed))
            assert_allclose(slopes(matrix, units), 1, rtol=2e-4)


def test_second_derivatives_of_a_kkt_system_with_a_redundant_constraint():
    def outputs(t):  # the least x + y on the circle of radius t, which is stated twice
        def lagrangian(z):
            return z[0] + z[1] + (z[2] + 3 * z[3]) * (z[0] ** 2 + z[1] ** 2 - t**2)

        z = jnp.array([-(2**0.5), -(2**0.5), 8**-0.5, 0])

        def stationarity(z):
            return jax.grad(lagrangian)(z), lagrangian(z), z[2] + 3 * z[3]

        conditions = Conditions(stationarity, z, "symmetric", 2.0**-52)
        found = implicit.differentiable(conditions, solved(z[0] + z[1], z[2]))
        return jnp.stack([found.z[0], found.value, found.aux]) * 2**0.5  # -t, -2 t, 1 / t

    first, second = jax.jit(lambda t: jax.jvp(jax.jacrev(outputs), (t,), (1.0,)))(2.0)
    assert_allclose([first, second], [[-1, -2, -1 / 4], [0, 0, 1 / 4]], atol=1e-9)


def infeasible(t):
    apart = jaxcg.Constraint(lambda x: x[0] ** 2 + t, upper=0)
    result = jaxcg.minimize(lambda x: x @ x, jnp.ones(2), constraints=apart)
    return [result.x[0], result.fun, result.violation, jax.tree.leaves(result.multipliers)[0].sum()]


def stopped_on_a_bound(t):
    result = jaxcg.minimize(
        lambda x: jnp.sum(jnp.cosh(x - t)), jnp.array([0.0, 9]), bounds=jaxcg.Bounds(0), maxiter=0
    )
    return [result.x[0], result.x[1], result.fun]


def rootless(t):
    result = jaxcg.root(lambda x: jnp.where(x > 9, x - t, 1), 0.0, bounds=(0, 1))
    return [result.x, result.fun]


@pytest.mark.parametrize(
    ("fields", "t"), [(infeasible, 1.0), (stopped_on_a_bound, -1.0), (rootless, 1.0)]
)
def test_every_derivative_of_a_failure_is_nan(fields, t):
    def both(t):
        return [mode(lambda t: jnp.stack(fields(t)))(t) for mode in (jax.jacfwd, jax.jacrev)]

    assert np.isnan(jax.jit(both)(t)).all()
