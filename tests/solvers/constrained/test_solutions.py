"""Constrained minima against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Constraint, Status

# SQP, and the augmented Lagrangian.
METHODS = ["auto", jaxcg.Method(memory=16)]
either = pytest.mark.parametrize("method", METHODS, ids=["sqp", "lagrangian"])

HS71_X, HS71_FUN = [1, 4.7429996, 3.8211500, 1.3794083], 17.0140173
HS71_MULTIPLIERS = [0.5522937, -0.1614686]


def hs71(units=(1.0, 1.0, 1.0), **options):
    a, b, c = units
    return jaxcg.minimize(
        lambda x: a * (x[0] * x[3] * jnp.sum(x[:3]) + x[2]),
        [1.0, 5.0, 5.0, 1.0],
        bounds=jaxcg.Bounds(1, 5),
        constraints=[
            Constraint(lambda x: b * jnp.prod(x), lower=25 * b),
            Constraint(lambda x: c * (x @ x), 40 * c, 40 * c),
        ],
        **options,
    )


@either
def test_hock_and_schittkowskis_problem_71(method):
    result = hs71(method=method)
    assert result.success and result.violation < 1e-9 and result.grad_norm < 1e-5
    assert_allclose(result.x, HS71_X, atol=1e-6)
    assert_allclose(result.multipliers, HS71_MULTIPLIERS, atol=1e-6)
    assert result.active.tolist() == [-1, 0, 0, 0]
    assert "violation" in repr(result)


@either
@pytest.mark.parametrize("units", [(1.0, 1.0, 1.0), (1e6, 1e-6, 1e3), (1e-8, 1e7, 1e-5)])
def test_units_do_not_matter_in_float32(units, method):
    with jax.enable_x64(False):
        result = hs71(units, method=method)
    assert result.success and result.x.dtype == np.float32
    assert_allclose(result.x, HS71_X, rtol=1e-3)
    assert_allclose(np.array(result.multipliers) * units[1:] / units[0], HS71_MULTIPLIERS, 1e-2)


@settings(max_examples=25)
@given(seed=st.integers(0, 2**31), method=st.sampled_from(METHODS))
def test_a_quadratic_program_built_from_its_solution(seed, method):
    rng = np.random.default_rng(seed)
    root, matrix, x = rng.normal(size=(6, 6)), rng.normal(size=(9, 6)), rng.normal(size=6)
    hessian, values = root @ root.T + 0.1 * np.eye(6), matrix @ x
    # One equality, two rows at the lower limit, one at the upper, and five that are slack.
    y = np.array([rng.normal(), 1, 2, -1, 0, 0, 0, 0, 0])
    below, above = np.array([[0, 0, 0, 1, 1, 1, np.inf, 2, 3], [0, 1, np.inf, 0, 1, 1, 1, 2, 3]])
    slope = matrix.T @ y - hessian @ x
    result = jaxcg.minimize(
        lambda x: x @ hessian @ x / 2 + slope @ x,
        10 * rng.normal(size=6),
        constraints=Constraint(lambda x: matrix @ x, values - below, values + above),
        method=method,
    )
    assert result.success
    assert_allclose(result.x, x, atol=1e-5)
    assert_allclose(result.multipliers[0], y, atol=1e-4)


@either
def test_redundant_constraints_are_harmless(method):
    sphere = [
        Constraint(lambda x: x @ x, 1, 1),
        Constraint(lambda x: 5 * (x @ x), 5, 5),
        Constraint(jnp.linalg.norm, upper=1),
        Constraint(lambda x: 0 * x, -1, 0),
    ]
    pull = np.array([1.0, 2.0, 2.0])
    result = jaxcg.minimize(lambda x: pull @ x, [3.0, 1.0, -2.0], constraints=sphere, method=method)
    assert result.success
    assert_allclose(result.x, -pull / 3, atol=1e-6)


@either
@pytest.mark.parametrize("x64", [False, True])
def test_infeasible_names_the_constraint_and_violates_least(method, x64):
    def solve(constraints):
        return jaxcg.minimize(lambda x: x @ x, jnp.ones(3), constraints=constraints, method=method)

    with jax.enable_x64(x64):
        never = Constraint(lambda x: jnp.stack([x[0], (x[2] - 3) ** 2]), upper=[9, -2])
        result = solve([Constraint(lambda x: x[0] - x[1], 1, 1), never])
        assert result.status == Status.INFEASIBLE and "constraints[1][1]" in result.message
        assert_allclose(result.violation, 2, rtol=1e-3)
        result = solve([Constraint(jnp.sum, lower=2), Constraint(jnp.sum, upper=1)])
        assert result.status == Status.INFEASIBLE
        assert_allclose(result.violation, 0.5, rtol=1e-2)


@pytest.mark.parametrize("start", [[0.0, 0.0, 1.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.0]])
def test_a_maximum_a_saddle_and_a_flat_start_are_left(start):
    weights = np.array([1.0, 2.0, 3.0])
    sphere = Constraint(lambda x: x @ x, 1, 1)
    result = jaxcg.minimize(lambda x: weights @ x**2, start, constraints=sphere)
    assert result.success
    assert_allclose([result.fun, result.multipliers[0]], 1, rtol=1e-8)


@either
def test_an_endless_fall_and_a_wrong_gradient_are_no_success(method):
    call = {"x0": [1.0, 1.0], "constraints": Constraint(jnp.diff, 0, 0), "method": method}
    assert jaxcg.minimize(jnp.sum, **call).status == Status.UNBOUNDED
    assert not jaxcg.minimize(lambda x: x @ x, jac=lambda x: 2 * x - 9, **call).success


@either
def test_the_limits_of_a_solve(method):
    assert hs71(method=method, maxiter=2).status == Status.MAX_ITERATIONS
    spent = hs71(method=method, maxfev=3)
    assert spent.status == Status.MAX_EVALUATIONS and spent.nfev == 3
    # The start has a value of 16, but is not feasible.
    reached = hs71(method=method, ftarget=17.1)
    assert reached.status == Status.TARGET_REACHED and reached.violation < 1e-8
    loose = hs71(method=method, gtol=1e-3)
    assert loose.success and loose.grad_norm <= 1e-3 and loose.violation < 1e-8
    assert hs71(method=method, callback=lambda it: it.nit == 2).status == Status.CALLBACK


def test_a_method_of_conjugate_gradients_serves_the_rounds():
    result = hs71(method="prp+")
    assert result.success
    assert_allclose(result.fun, HS71_FUN, rtol=1e-7)


@pytest.mark.parametrize("jit", [False, True])
def test_a_pytree_with_args_aux_and_history(jit):
    def fun(p, target):
        miss = p["w"] - target
        return jnp.sum(miss**2) + (p["b"] - 1) ** 2, {"miss": miss}

    sums = Constraint(lambda p, target: p["w"].sum(0) + p["b"], upper=[0, 99])
    start, target = {"w": jnp.ones((2, 2)), "b": 0.0}, jnp.arange(4.0).reshape(2, 2)
    options = {"has_aux": True, "history": 30, "callback": lambda it: it.fun < 0, "jit": jit}
    result = jaxcg.minimize(fun, start, (target,), constraints=sums, **options)
    assert result.success and result.active is None
    assert_allclose(result.x["w"], [[-1, 1], [1, 3]], atol=1e-8)
    assert_allclose(result.aux["miss"], [[-1, 0], [-1, 0]], atol=1e-8)
    assert_allclose(result.multipliers[0], [-2, 0], atol=1e-8)
    assert_allclose(result.history.fun[np.array([0, -1])], [7, 3])
    assert result.history.x["w"].shape == (31, 2, 2)


@either
@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "numpy"])
def test_scipys_forms_give_scipys_answer(xp, method):
    def fun(x, shift):
        return xp.sum(xp.cosh(x - shift))

    forms = [
        {"type": "ineq", "fun": lambda x, r: r - xp.hypot(x[0], x[1]), "args": (1.0,)},
        scipy.optimize.NonlinearConstraint(lambda x: [xp.exp(x[2]), x[3]], 0, [2, 5]),
        {
            "type": "eq",
            "fun": lambda x: xp.sin(x[3]) - 0.5,
            "jac": lambda x: [0, 0, 0, np.cos(x[3])],
        },
        scipy.optimize.LinearConstraint([[1, -1, 0, 0]], 0.1, np.inf),
        scipy.optimize.LinearConstraint(scipy.sparse.eye_array(4), -1, 1),
    ]
    call = {"x0": np.full(4, 0.3), "args": (2.0,), "constraints": forms}
    result = jaxcg.minimize(fun, **call, method=method)
    theirs = scipy.optimize.minimize(fun, **call, method="SLSQP", tol=1e-12)
    assert result.success and ("in Python" in repr(result)) == (xp is np)
    assert_allclose(result.x, theirs.x, atol=1e-5)
    assert [part.shape for part in result.multipliers] == [(), (2,), (), (1,), (4,)]


@pytest.mark.parametrize(
    ("constraint", "error", "words"),
    [
        (Constraint(jnp.sum, 2, 1), ValueError, r"constraints\[0\].*lower is above"),
        (Constraint(jnp.sum, np.nan), ValueError, "no finite number"),
        (Constraint(jnp.sin, [0, 0, 0]), ValueError, r"shape \(2,\).*\(3,\)"),
        (Constraint(jnp.sin, [0, 0], [1, 1, 1]), ValueError, "shapes"),
        (Constraint(jnp.sum, "low"), TypeError, "real numbers"),
        (Constraint(lambda x: x[0] < 1, 0), TypeError, "not bool"),
        (Constraint(lambda x: None, 0), TypeError, "real number or array"),
        (Constraint(3.0, 0), TypeError, "must be a function"),
        (jnp.sum, TypeError, "jaxcg.Constraint"),
        ({"type": "less", "fun": jnp.sum}, ValueError, "'eq' or 'ineq'"),
        (scipy.optimize.LinearConstraint(np.eye(3), 0), ValueError, "3 columns"),
        (scipy.optimize.LinearConstraint(np.eye(2), 0, keep_feasible=True), ValueError, "keep_f"),
        (Constraint(np.sin, 0, jac=lambda x: x), ValueError, r"jac of constraints\[0\]"),
    ],
)
def test_bad_constraints_are_refused(constraint, error, words):
    with pytest.raises(error, match=words):
        jaxcg.minimize(lambda x: x @ x, [1.0, 2.0], constraints=constraint)


@either
def test_a_constraint_that_is_not_finite_at_the_start_is_named(method):
    both = [Constraint(jnp.sum, 0), Constraint(lambda x: jnp.log(x[0]), 0)]
    result = jaxcg.minimize(lambda x: x @ x, [-1.0, 2.0], constraints=both, method=method)
    assert result.status == Status.NON_FINITE_START and "constraints[1]" in result.message
    assert result.x.tolist() == [-1, 2]


@pytest.mark.parametrize("volume", [1e-9, 1e-4, 1e9])
def test_the_can_of_least_area_does_not_collapse(volume):
    holds = Constraint(lambda x: np.pi * x[0] ** 2 * x[1], volume, volume)
    with jax.enable_x64(False):
        result = jaxcg.minimize(
            lambda x: x[0] * (x[0] + x[1]), [1.0, 1.0], bounds=jaxcg.Bounds(0), constraints=holds
        )
    assert result.success
    assert_allclose(result.x, np.array([1, 2]) * (volume / 2 / np.pi) ** (1 / 3), rtol=1e-3)
