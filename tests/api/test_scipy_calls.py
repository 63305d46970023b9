"""Calls written for `scipy.optimize.minimize`, given to `jaxcg.minimize` unedited."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

import jaxcg
from jaxcg import Method, Status
from tests.zoo import rosenbrock

START = np.array([-1.2, 1.0])


@pytest.mark.parametrize("method", [None, "BFGS", "L-BFGS-B", "cg", "TNC", "SLSQP", "trust-constr"])
def test_methods(method):
    result = jaxcg.minimize(rosen, (-1.2, 1), (), method, rosen_der)
    assert result.success and result.x.shape == (2,)
    assert_allclose(result.x, 1, atol=1e-8)
    assert ("stood in" in str(result)) == (method in ("TNC", "SLSQP", "trust-constr"))


@pytest.mark.parametrize(
    "method", ["Newton-CG", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"]
)
def test_second_derivatives_are_not_needed(method):
    options = {"initial_trust_radius": 2}
    result = jaxcg.minimize(rosen, START, (), method, rosen_der, hess=rosen_hess, options=options)
    assert result.success and "hess, initial_trust_radius were not needed" in result._remark
    assert_allclose(result.x, 1, atol=1e-8)


def test_the_inverse_hessian_given_and_returned():
    inverse = np.array([[2.0, 0.9], [0.9, 0.5]])

    def fun(x, centre):
        return (x - centre) @ np.linalg.inv(inverse) @ (x - centre) / 2

    usual = jaxcg.minimize(fun, START, (3.0,), "L-BFGS-B", options={"maxls": 50, "gtol": 1e-8})
    assert_allclose(usual.hess_inv, inverse)
    assert_allclose(usual["hess_inv"].todense(), inverse)
    options = {"hess_inv0": inverse, "gtol": 1e-8}
    assert jaxcg.minimize(fun, START, (3.0,), "BFGS", options=options).nit < usual.nit
    with pytest.raises(AttributeError, match="inverse_hessian"):
        _ = jaxcg.minimize(fun, START, (3.0,)).hess_inv


def test_the_inverse_hessian_of_a_likelihood_in_numpy_under_a_constraint():
    counts = np.array([50, 30, 20])
    whole = {"type": "eq", "fun": lambda p: np.sum(p) - 1}
    how = {"method": "SLSQP", "bounds": [(1e-3, 1)] * 3, "constraints": whole}
    result = jaxcg.minimize(lambda p: -counts @ np.log(p), np.ones(3) / 3, **how)
    p = counts / 100
    assert_allclose(result.hess_inv, (np.diag(p) - np.outer(p, p)) / 100, rtol=1e-4)
    assert result.nhev == 0


def test_a_method_marks_a_call_of_the_other_solvers_as_scipys():
    def fun(x, a=4):
        return np.asarray(x) ** 2 - a

    how = {"method": "trf", "tr_solver": "lsmr", "tr_options": {"regularize": False}}
    how["jac_sparsity"] = [[1]]
    fit = jaxcg.least_squares(fun, 1.0, lambda x, a=4: 2 * np.asarray(x), **how)
    assert fit.x.tolist() == pytest.approx([2]) and "its own" in fit._remark
    found = jaxcg.root(fun, 1.0, method="lm")
    assert found.x.tolist() == pytest.approx([2]) and found.method == "lm"


def test_return_all_and_the_callback_of_trust_constr():
    seen = []
    result = jaxcg.minimize(
        rosen,
        START,
        method="trust-constr",
        callback=lambda x, state: seen.append(x) or state.nit == 4,
        options={"return_all": True},
    )
    assert result.status == Status.CALLBACK and len(seen) == 4
    assert np.array_equal(result.allvecs, [START, *seen])


def test_differences_do_not_know_the_slope_in_a_fixed_variable():
    result = jaxcg.minimize(rosen, START, bounds=[(2, 2), (None, None)])
    assert result.success and np.isnan(result.jac).tolist() == [True, False]


def test_the_names_and_maxcor_choose_the_memory():
    def count(method, **options):
        return jaxcg.minimize(rosenbrock, np.zeros(12), method=method, options=options).nfev

    assert count("BFGS") == count("auto") != count("L-BFGS-B") == count("L-BFGS-B", maxcor=10)
    assert count("CG") == count(Method(memory=0)) == count("L-BFGS-B", maxcor=0)


def test_tol_and_the_limits():
    def solve(**keywords):
        return jaxcg.minimize(rosenbrock, START, **keywords)

    loose, full = solve(gtol=0.1), solve()
    assert solve(tol=0.1).nfev == solve(tol=1e-9, options={"gtol": 0.1}).nfev == loose.nfev
    assert solve(method="L-BFGS-B", tol=0.1).nfev == loose.nfev < full.nfev
    assert solve(options={"ftol": 1e-12, "gtol": 1e-9}).nfev == full.nfev
    assert solve(options={"maxiter": 5 / 2}).nit == 3
    assert solve(options={"maxiter": 3}).nit == 3 and solve(options={"maxfun": 5}).nfev == 5


def test_a_tol_beyond_rounding_is_met_where_it_also_limits_the_decrease():
    result = jaxcg.minimize(lambda x: rosen(x) + 100, START, method="L-BFGS-B", tol=1e-15)
    assert result.success and "ftol" in str(result)
    assert_allclose(result.x, 1, atol=1e-6)


def test_differences_on_request(capsys):
    points = []

    def fun(x):
        points.append(x)
        return jnp.sum(jax.lax.stop_gradient(x - 1) ** 2)

    assert_allclose(jaxcg.minimize(fun, START, jac="2-point").x, 1, atol=1e-7)
    points.clear()
    jaxcg.minimize(fun, START, options={"eps": 0.25, "maxiter": 0, "disp": True})
    assert_allclose(points[1] - START, [0.25, 0])
    assert "Out of iterations" in capsys.readouterr().out


@pytest.mark.parametrize("fun", [rosen, rosenbrock])
def test_callbacks(fun):
    path, sizes = [], []
    result = jaxcg.minimize(fun, START, callback=path.append)
    assert result.success and np.array(path).shape == (result.nit, 2)
    assert path[-1].tolist() == result.x.tolist()
    jaxcg.minimize(fun, START, callback=lambda p: sizes.append(float(np.linalg.norm(p))) or 1)
    assert_allclose(sizes, np.linalg.norm(path, axis=1))

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    stopped = jaxcg.minimize(fun, START, callback=stop)
    assert stopped.status == Status.CALLBACK and 0.1 < stopped.fun < 1
    for ours in (lambda it: it.fun < 1, lambda it: float(it.fun) < 1):
        assert jaxcg.minimize(fun, START, method="BFGS", callback=ours).nit == stopped.nit


def test_the_constrained_example_of_scipys_manual():
    constraints = (
        {"type": "ineq", "fun": lambda x: x[0] - 2 * x[1] + 2},
        {"type": "ineq", "fun": lambda x: -x[0] - 2 * x[1] + 6},
        {"type": "ineq", "fun": lambda x: -x[0] + 2 * x[1] + 2},
    )
    result = jaxcg.minimize(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2,
        (2, 0),
        method="SLSQP",
        bounds=((0, None), (0, None)),
        constraints=constraints,
        options={"ftol": 1e-9},
    )
    assert result.success
    assert_allclose(result.x, [1.4, 1.7])


def test_an_error_in_a_callback_arrives():
    with pytest.raises(ZeroDivisionError):
        jaxcg.minimize(rosenbrock, START, callback=lambda iterate: 1 / 0)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"jac": "4-point"}, "3-point"),
        ({"jac": "2-point", "jit": True}, "plain call"),
        ({"options": {"return_all": True}, "jit": True}, "history"),
        ({"options": {"hess_inv0": -np.eye(2)}}, "positive definite"),
        ({"options": {"gtoll": 1}}, "'gtoll'.*The options are: gtol"),
        ({"options": {"maxiter": 1}, "maxiter": 2}, "Both maxiter= and"),
        ({"options": {"maxcor": 5}, "method": "BFGS"}, "L-BFGS-B"),
        ({"tol": 1, "gtol": 1}, "Both gtol= and tol="),
        ({"options": 5}, "dict"),
    ],
)
def test_what_cannot_be_honoured_is_named(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(rosen, START, **keywords)
