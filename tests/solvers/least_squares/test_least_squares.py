"""`least_squares` against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxcg
from jaxcg import Status

T = np.linspace(0, 5, 30)
Y = 3 * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(0).normal(size=30)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(p, y=Y):
    return p[0] * jnp.exp(-p[1] * T) - y


def linear(x, matrix, y):
    return matrix @ x - y


def rosenbrock(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


@pytest.mark.parametrize(("solver", "n"), [("direct", 4), ("direct", 14), ("cg", 14)])
@given(st.integers(0, 10_000))
def test_a_bounded_linear_problem_matches_an_active_set_method(solver, n, seed):
    generator = np.random.default_rng(seed)
    unit = 10.0 ** generator.uniform(-6, 6, n)
    matrix, y = generator.normal(2, 1, (25, n)), generator.normal(3, 3, 25)
    lower = np.where(generator.random(n) < 0.8, 0, -np.inf)
    upper = np.where(generator.random(n) < 0.5, 0.5, np.inf)
    truth = scipy.optimize.lsq_linear(matrix, y, (lower, upper), method="bvls", tol=1e-14)
    bounds, x0 = (lower * unit, upper * unit), generator.normal(size=n) * unit
    fit = jaxcg.least_squares(linear, x0, (matrix / unit, y), bounds=bounds, solver=solver)
    assert fit.success
    np.testing.assert_allclose(fit.x / unit, truth.x, atol=1e-6)
    np.testing.assert_array_equal(fit.active, truth.active_mask)


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_every_evaluation_is_counted_and_inside_the_box(solver):
    seen = []

    def residuals(x):
        jax.debug.callback(seen.append, x)
        return rosenbrock(x)

    fit = jaxcg.least_squares(residuals, [-3.0, 1.0], bounds=([-2, 0], [0.5, 2]), solver=solver)
    jax.effects_barrier()
    assert fit.success and fit.x[0] == 0.5 and fit.x[1] == pytest.approx(0.25)
    assert fit.grad_norm < 1e-6 and fit.grad[0] == pytest.approx(-0.5)
    assert np.all((np.array(seen) >= [-2, 0]) & (np.array(seen) <= [0.5, 2]))
    assert len(seen) == fit.nfev or solver == "cg"  # which linearises again where it stands


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    y = Y + 2 * (np.arange(30) % 7 == 3)
    fit = jaxcg.least_squares(decay, [2.0, 1.0], (y,), loss=loss, f_scale=0.1)
    truth = scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * T) - y, [3, 0.7], loss=loss, f_scale=0.1, **TIGHT
    )
    assert fit.success and fit.cost == pytest.approx(truth.cost, rel=1e-10)
    np.testing.assert_allclose(fit.x, truth.x, rtol=1e-6)


def test_pytrees_complex_numbers_and_mixed_dtypes():
    def residuals(x):
        return {"z": x["z"] ** 2 - (3 + 4j), "w": [x["w"] - jnp.eye(2)]}

    fit = jaxcg.least_squares(residuals, {"z": 1 + 1j, "w": jnp.zeros((2, 2), jnp.float32)})
    assert fit.success and fit.x["w"].dtype == jnp.float32
    np.testing.assert_allclose(fit.x["z"], 2 + 1j, rtol=1e-6)
    np.testing.assert_allclose(fit.x["w"], np.eye(2), atol=1e-6)


def reverse_only(through_loop):
    @jax.custom_vjp
    def exp(a):
        return jnp.exp(a)

    def backward(value, cotangent):
        if not through_loop:
            return (value * cotangent,)
        # JAX can neither transpose this nor differentiate it in reverse mode.
        carry = jax.lax.while_loop(
            lambda c: c[0], lambda c: (False, c[1] * value), (True, cotangent)
        )
        return (carry[1],)

    exp.defvjp(lambda a: (jnp.exp(a), jnp.exp(a)), backward)
    return lambda p: p[0] * exp(-p[1] * T) - Y


def forward_only(p):
    carry = jax.lax.while_loop(lambda c: c[0], lambda c: (False, decay(c[2]), c[2]), (True, Y, p))
    return carry[1]


@pytest.mark.parametrize(
    ("residuals", "solver"),
    [
        (reverse_only(False), "direct"),
        (reverse_only(True), "direct"),
        (reverse_only(False), "cg"),
        (forward_only, "direct"),
    ],
)
def test_a_model_with_one_mode_of_differentiation(residuals, solver):
    fit = jaxcg.least_squares(residuals, [1.0, 1.0], solver=solver)
    assert fit.success
    np.testing.assert_allclose(fit.x, jaxcg.least_squares(decay, [1.0, 1.0], (Y,)).x, rtol=1e-6)


def test_a_large_problem_takes_linear_memory_and_may_be_singular():
    n = 20_000
    generator = np.random.default_rng(0)
    first, second = generator.integers(n, size=(2, 10 * n))
    truth, unit = generator.normal(size=n), 10.0 ** generator.uniform(-4, 4, n)
    gaps = truth[first] - truth[second] + 0.01 * generator.normal(size=10 * n)

    def solve(gaps):  # only differences are measured, so a common offset is free
        return jaxcg.least_squares(
            lambda x: (x / unit)[first] - (x / unit)[second] - gaps, 0 * unit
        )

    compiled = jax.jit(solve).lower(gaps).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 30 * gaps.nbytes
    fit = compiled(gaps)
    assert fit.success and np.std(fit.x / unit - truth) < 0.004


def test_limits_and_failures_are_statuses():
    def solve(x0=(-1.2, 1.0), **limits):
        return jaxcg.least_squares(rosenbrock, list(x0), **limits)

    assert (solve(maxfev=3).status, solve(maxfev=3).nfev) == (Status.MAX_EVALUATIONS, 3)
    assert solve(maxiter=0).x.tolist() == [-1.2, 1.0]
    assert solve(maxiter=2).status == Status.MAX_ITERATIONS
    assert solve(ftarget=1.0).status == Status.TARGET_REACHED
    assert solve((1.0, 1.0)).nfev == 1 and solve((1.0, 1.0)).success
    assert solve((np.inf, 1.0)).status == Status.NON_FINITE_START
    assert "Raise maxfev" in repr(solve(maxfev=3))


def test_gtol_keeps_its_exact_meaning():
    loose, hopeless = (jaxcg.least_squares(decay, [1.0, 1.0], gtol=gtol) for gtol in (1e-2, 0.0))
    assert loose.success and 1e-8 < np.linalg.norm(loose.grad) <= 1e-2
    assert hopeless.status == Status.STALLED and hopeless.grad_norm < 1e-12


def test_a_trial_outside_the_domain_is_a_step_too_long():
    fit = jaxcg.least_squares(lambda x: jnp.log(x) + 5, 10.0)
    assert fit.success and fit.x == pytest.approx(np.exp(-5))


def test_traced_bounds_give_a_status_and_have_derivatives():
    def solve(upper):
        fit = jaxcg.least_squares(rosenbrock, [-1.2, 1.0], bounds=(-2, [upper, 5]))
        return fit.x[1], fit.status

    (x, status), (slope, _) = jax.vmap(lambda u: jax.jvp(solve, (u,), (1.0,)))(
        jnp.array([0.5, 3, -3])
    )
    assert status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID_BOUNDS]
    np.testing.assert_allclose(x[:2], [0.25, 1])
    np.testing.assert_allclose(slope[:2], [1, 0], atol=1e-9)  # x[1] = upper**2 while that binds


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_derivatives_in_any_units(solver):
    matrix = np.random.default_rng(0).normal(size=(30, 3)) * [1e-9, 1, 1e9]

    def solve(y):
        fit = jaxcg.least_squares(linear, np.zeros(3), (matrix, y), solver=solver)
        return fit.x, fit.cost

    of_x, of_cost = jax.jacrev(solve)(Y)
    norms = np.linalg.norm(matrix, axis=0)
    inverse = np.linalg.pinv(matrix / norms)
    np.testing.assert_allclose(of_x * norms[:, None], inverse, atol=1e-8)
    np.testing.assert_allclose(of_cost, Y - (matrix / norms) @ inverse @ Y, atol=1e-6)


def test_second_derivatives_include_the_curvature_of_the_residuals():
    def solve(t):  # the root of 2 x**3 + x = t
        return jaxcg.least_squares(lambda x: [x**2, x - t], 0.5).x

    assert jax.grad(jax.grad(solve))(3.0) == pytest.approx(-12 / 7**3, rel=1e-5)


def test_many_starts_are_grouped_like_those_of_multistart():
    def himmelblau(x):
        return [x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7]

    starts = np.random.default_rng(0).uniform(-5, 5, (60, 2))
    fits = jaxcg.least_squares(himmelblau, starts, multistart=True)
    assert fits.success.all() and "60 of 60: Converged" in repr(fits)
    assert len(jaxcg.distinct_minima(fits)) == 4
    assert jaxcg.best_result(fits).cost == fits.cost.min()


def test_a_progress_bar_counts_the_steps(capsys):
    fit = jaxcg.least_squares(decay, [1.0, 1.0], progress=True)
    jax.effects_barrier()
    assert f"jaxcg: {fit.nit}it" in capsys.readouterr().err


def test_a_second_call_sees_changed_data():
    y = Y.copy()
    first = jaxcg.least_squares(lambda p: decay(p, y), [1.0, 1.0]).x
    y *= 2
    np.testing.assert_allclose(
        jaxcg.least_squares(lambda p: decay(p, y), [1.0, 1.0]).x, first * np.array([2, 1])
    )


@pytest.mark.parametrize(
    ("residuals", "options", "message"),
    [
        (Y, {}, "must be a function"),
        (lambda p: None, {}, "at least one entry"),
        (lambda p: np.exp(p), {"jit": True}, "jax.numpy"),
        (decay, {"loss": "l1"}, "soft_l1"),
        (decay, {"loss": "huber", "f_scale": 0}, "positive"),
        (decay, {"solver": "trf"}, "direct"),
        (decay, {"bounds": [(0, 1)] * 3}, "for minimize"),
        (decay, {"bounds": (1, 0)}, "above the upper"),
        (decay, {"checkpoint": "a"}, "multistart=True"),
    ],
)
def test_bad_arguments_name_the_cause(residuals, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.least_squares(residuals, [1.0, 1.0], **options)
