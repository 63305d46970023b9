"""The methods that take no derivatives, which SciPy runs."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status

METHODS = ["Nelder-Mead", "Powell", "COBYLA", "COBYQA"]
START = np.array([2.0, 1.0])


def bowl(x, centre=(1, -0.5)):
    return (x[0] - centre[0]) ** 2 + 2 * (x[1] - centre[1]) ** 2


@pytest.mark.parametrize("method", METHODS)
def test_the_answer_is_scipys(method):
    call = {"args": ((1, -2),), "method": method, "bounds": [(None, 3), (0, 4)], "tol": 1e-6}
    ours, theirs = (each.minimize(bowl, (2, 1), **call) for each in (jaxcg, scipy.optimize))
    assert isinstance(ours, jaxcg.Result) and ours.status == Status.CONVERGED
    assert ours.x.tolist() == theirs.x.tolist() and ours.fun == theirs.fun
    assert_allclose(ours.x, [1, 0], atol=1e-4)
    assert ours.message == theirs.message and "handed to SciPy" in " ".join(str(ours).split())


@pytest.mark.parametrize("method", METHODS)
def test_each_ending_has_our_number(method):
    def solve(fun=scipy.optimize.rosen, **keywords):
        return jaxcg.minimize(fun, START, method=method, **keywords)

    assert solve(maxfev=8).status == Status.MAX_EVALUATIONS
    if method != "COBYLA":  # whose iterations are evaluations
        assert solve(options={"maxiter": 1}).status == Status.MAX_ITERATIONS
    assert solve(callback=lambda iterate: iterate.nit == 2).status == Status.CALLBACK
    with np.errstate(all="ignore"):
        assert solve(lambda x: np.nan).status == Status.NON_FINITE_START
    if method.startswith("COBY"):
        assert solve(bowl, ftarget=0.5).status == Status.TARGET_REACHED
        apart = [jaxcg.Constraint(np.sum, upper=0), {"type": "ineq", "fun": lambda x: sum(x) - 1}]
        result = solve(bowl, constraints=apart)
        assert result.status == Status.INFEASIBLE and result.violation > 0.49


@pytest.mark.parametrize("method", ["COBYLA", "COBYQA"])
def test_our_forms(method):
    def fun(p, radius):
        return p["a"] + jnp.sum(p["b"]), 2 * p["a"]

    ball = jaxcg.Constraint(lambda p, radius: p["a"] ** 2 + p["b"] @ p["b"] - radius**2, upper=0)
    x0, bounds = {"a": 0.0, "b": np.zeros(2)}, jaxcg.Bounds({"a": -1, "b": None})
    result = jaxcg.minimize(fun, x0, 3, method, bounds=bounds, constraints=ball, has_aux=True)
    assert result.success and result.violation < 1e-7 and result.active["b"].tolist() == [0, 0]
    assert_allclose([result.x["a"], *result.x["b"], result.aux], [-1, -2, -2, -2], atol=1e-3)


def test_a_function_in_jax_gets_float64():
    with jax.enable_x64(False):
        result = jaxcg.minimize(lambda x: 1 + jnp.sum(jnp.abs(x - 0.1)), START, (), "Powell")
    assert_allclose(result.fun, 1, atol=1e-9)


def test_scipys_options_callback_and_fields():
    path, simplex = [], [[0, 0], [0, 1], [1, 0]]
    options = {"initial_simplex": simplex, "return_all": True, "xatol": 1e-8}
    result = jaxcg.minimize(bowl, START, (), "Nelder-Mead", options=options, callback=path.append)
    result = pickle.loads(pickle.dumps(result))
    assert np.array_equal(result.allvecs, [simplex[0], *path])
    assert_allclose(result["final_simplex"][0], [[1, -0.5]] * 3, atol=1e-7)


def test_it_may_take_the_place_of_scipys(monkeypatch):
    monkeypatch.setattr(scipy.optimize, "minimize", jaxcg.minimize)
    assert scipy.optimize.minimize(bowl, START, method="Powell").success


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"jit": True}, "only in a plain call"),
        ({"constraints": jaxcg.Constraint(np.sum, 0)}, "would ignore the constraints"),
        ({"gtol": 1e-3}, "has no gtol"),
        ({"history": 5}, "has no history"),
        ({"maxiter": 1, "options": {"maxiter": 2}}, "Both maxiter= and"),
    ],
)
def test_what_cannot_be_handed_over_is_named(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(bowl, START, method="Nelder-Mead", **keywords)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_a_transformation_is_refused(transform):
    with pytest.raises(ValueError, match="only in a plain call"):
        transform(lambda c: jaxcg.minimize(bowl, START, (c,), "Powell").x)(jnp.ones((2, 2)))
