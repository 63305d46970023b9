"""Each error names its cause and its remedy."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg


def bowl(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("x0", "words"),
    [
        ({"w": jnp.ones(2), "activation": jnp.tanh}, r"x0\['activation'\].*into args"),
        ({"w": jnp.ones(2), "name": "layer"}, r"x0\['name'\] is of type str.*into args"),
        ([], "x0 is empty"),
        ({}, "x0 is empty"),
        (None, "x0 is empty"),
        (np.zeros((0, 3)), "x0 is empty"),
        ([[1.0, 2.0], [3.0]], "rows of x0 differ"),
    ],
)
def test_bad_start(x0, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(bowl, x0)


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: x**2, r"real scalar.*shape \(2,\).*jnp.sum"),
        (lambda x: np.exp(x), r"real scalar.*shape \(2,\)"),
        (lambda x: (bowl(x), x), "has_aux=True.*jac=True"),
        (lambda x: None, "real scalar.*None"),
        (lambda x: 1j * bowl(x), "complex.*jnp.real"),
        (3.0, r"Pass f, not f\(x\)"),
    ],
)
def test_bad_objective(fun, words):
    with pytest.raises(TypeError, match=words):
        jaxcg.minimize(fun, jnp.ones(2))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "ttrmill"}, "Unknown method 'ttrmill'. Did you mean 'ttrmil'"),
        ({"method": 3}, "a name, a jaxcg.Method or a rule function"),
        ({"method": lambda p: p.gg / p.pp}, "must return jaxcg.Direction"),
        ({"method": lambda p: jaxcg.Direction(jnp.ones(2))}, "scalar"),
        ({"line_search": "wolfe"}, r"line_search must be.*jaxcg.Wolfe\(\)"),
        ({"line_search": jaxcg.Wolfe}, "line_search must be.*instance"),
        ({"gtol": -1e-6}, "gtol must be.*at least 0"),
        ({"gtol": float("nan")}, "gtol must be"),
        ({"gtol": "1e-6"}, "gtol must be.*number"),
        ({"gtol": np.ones(2)}, "gtol must be.*one real number"),
        ({"ftarget": float("nan")}, "ftarget must be"),
        ({"norm": 1}, "norm must be 2 or jnp.inf"),
        ({"maxiter": -1}, "maxiter must be.*at least 0"),
        ({"maxiter": 2.5}, "maxiter must be a whole number"),
        ({"maxfev": 0}, "maxfev must be.*at least 1"),
        ({"history": True}, "history is how many"),
        ({"history": -1}, "history is how many"),
        ({"jac": 1.0}, "jac must be None"),
        ({"jac": True}, r"pair \(value, grad\)"),
        ({"jac": lambda x: x[:1]}, "gradient must have the structure and shapes of x0"),
        ({"has_aux": True}, r"pair \(value, aux\)"),
        ({"precondition": np.eye(2)}, "precondition must be None or a function"),
        ({"precondition": lambda x, v: v[:1]}, "precondition.*shapes of x0"),
        ({"callback": "print"}, "callback must be None or a function"),
        ({"callback": lambda iterate: float(iterate.fun) < 1, "jit": True}, "callback.*jax.debug"),
        ({"jit": "yes"}, "jit must be"),
        ({"callback": lambda iterate: iterate.x < 1}, "None or one boolean"),
    ],
)
def test_bad_option(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(bowl, jnp.ones(2), **options)


@pytest.mark.parametrize(
    ("rule", "settings", "words"),
    [
        ("fmsd", {"mu": 0}, "mu of 'fmsd' must be a positive number"),
        ("fmsd", {"nu": 1}, "no constant 'nu'.*mu"),
        ("fr", {"mu": 1}, "It has none"),
        ("dl", {"t": -1}, "t of 'dl' must be"),
        ("ttumw", {"theta": 3}, "1 or 2"),
        ("fr", {"restart": 0}, "restart must be"),
        ("fr", {"restart": "often"}, "restart must be.*'powell'"),
        ("fr", {"memory": 5}, "Only 'auto'"),
        ("auto", {"memory": -1}, "memory must be"),
        ("auto", {"memory": 2.5}, "memory must be"),
    ],
)
def test_bad_method_setting(rule, settings, words):
    with pytest.raises(ValueError, match=words):
        jaxcg.Method(rule, **settings)


@pytest.mark.parametrize(
    ("kind", "constants", "words"),
    [
        (jaxcg.Wolfe, (0.5, 0.1), "0 < c1 < c2 < 1.*c1=0.5, c2=0.1"),
        (jaxcg.StrongWolfe, (0.1, 0.1), "0 < c1 < c2 < 1"),
        (jaxcg.Wolfe, (0, 0.1), "0 < c1"),
        (jaxcg.Wolfe, (0.1, 1), "c2 < 1"),
        (jaxcg.Wolfe, (float("nan"), 0.1), "c1=nan"),
        (jaxcg.ApproximateWolfe, (0.6, 0.9), "c1 < 0.5"),
        (jaxcg.ApproximateWolfe, (0.1, 0.9, -1), "epsilon >= 0"),
        (jaxcg.Armijo, (1.5,), "0 < c1 < 1"),
    ],
)
def test_bad_line_search_constant(kind, constants, words):
    with pytest.raises(ValueError, match=words):
        kind(*constants)


def test_error_in_the_objective_comes_through_unchanged():
    def broken(x):
        raise KeyError("weights")

    with pytest.raises(KeyError, match="weights"):
        jaxcg.minimize(broken, jnp.ones(2))
