"""A stepwise solve and a whole one agree, and a plain call changes over by count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from jaxcg.driver import solve as ways
from jaxcg.solvers import contract
from jaxcg.solvers.algorithm import MOST_PADDED
from tests.backend.native.kernels import needs_kernels
from tests.compiling import compilations
from tests.zoo import rosenbrock

START = np.array([-1.2, 1.0, 0.5])


def mixed(p, target):
    misfit = jnp.sum(abs(p["z"] - target) ** 2) + jnp.sum(jnp.cosh(p["w"] - 2))
    return misfit + (p["h"] - 0.5) ** 2, {"sum": jnp.sum(p["w"]), "count": jnp.int32(3)}


CASES = {
    "pytree": {
        "fun": mixed,
        "x0": {"z": np.array([1j, 2]), "w": np.zeros((2, 2), np.float32), "h": np.float16(0)},
        "args": (1 + 2j,),
        "has_aux": True,
        "history": 4,
        "callback": lambda iterate: (iterate.nit == 3) & (iterate.aux["count"] == 3),
    },
    "rule": {
        "fun": lambda x, weights: rosenbrock(x),
        "x0": START,
        "args": (np.array([1.0, 0.5, 0.2]),),
        "bounds": jaxcg.Bounds(-2, [0.5, 2, 2]),
        "method": lambda p: jaxcg.Direction(beta=jnp.maximum(p.gy / p.pp, 0)),
        "precondition": lambda x, v, weights: weights * v,
        "gtol": 1e-6,
        "maxiter": 6,
    },
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_they_agree_in_every_field(case):
    steps, whole = (jaxcg.minimize(**case, jit=jit) for jit in (False, True))
    assert steps.status in (Status.CALLBACK, Status.MAX_ITERATIONS)
    assert jax.tree.structure(steps) == jax.tree.structure(whole)
    for ours, theirs in zip(*map(jax.tree.leaves, (steps, whole)), strict=True):
        assert isinstance(ours, jax.Array) and jax.typeof(ours) == jax.typeof(theirs)
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


def test_without_kernels_a_repeated_call_changes_over_once_it_has_earned_it(monkeypatch):
    monkeypatch.setenv("JAXCG_NATIVE", "0")

    def solve(**options):
        with compilations() as compiled:
            result = jaxcg.minimize(lambda x: rosenbrock(x) + x[0] / 64, START, **options)
        return result, len(compiled)  # a program of XLA's, and any kernel in it

    first, _ = solve()
    monkeypatch.setattr(ways, "EARNED", 3 * (int(first.nfev) + ways.STEPS_PER_CALL))
    assert [solve()[1], solve()[1], solve(jit=False)[1]] == [0, 0, 0]
    (whole, compiled), (_, later) = solve(), solve()
    assert compiled in (1, 2) and later == 0 and whole.success
    assert_allclose(whole.x, first.x, atol=1e-7)


@needs_kernels
def test_a_plain_call_never_steps_from_python(monkeypatch):
    monkeypatch.setattr(contract, "step_through", None)
    result = jaxcg.minimize(lambda x: (rosenbrock(x), x + x), START, has_aux=True, history=3)
    assert result.success and jaxcg.root(lambda x: x * x - 4, 1.0).x == 2
    assert jaxcg.least_squares(lambda x: x - START, 0.0).x == pytest.approx(0.1)
    assert_allclose(result.aux, 2 * result.x, rtol=1e-15)
    assert_allclose(result.x, 1, atol=1e-9)


def test_a_large_problem_may_run_stepwise(capsys):
    x0 = {"a": jnp.zeros(MOST_PADDED), "b": jnp.ones((3, 2))}
    result = jaxcg.minimize(
        lambda p: jnp.sum(jnp.cosh(p["a"] - 1)) + jnp.sum(p["b"] ** 2), x0, jit=False, progress=True
    )
    assert result.success and "jaxcg" in capsys.readouterr().err
    assert_allclose(result.x["a"], 1, atol=1e-7)
    assert_allclose(result.x["b"], np.zeros((3, 2)), atol=1e-7)
