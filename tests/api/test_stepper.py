"""Stepping, against `minimize`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg

START = np.array([-1.2, 1.0, 0.5])


def rosenbrock(x, steepness):
    return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def finish(stepper, state, args=100.0):
    state = stepper.step(state, args)
    while not state.done:
        state = stepper.step(state, args)
    return state


@pytest.mark.parametrize("method", ["auto", "ttrmil+"])
def test_stepping_gives_the_iterates_of_minimize(method, monkeypatch):
    monkeypatch.setenv("JAXCG_NATIVE", "0")  # so that both round alike
    whole = jaxcg.minimize(rosenbrock, START, 100.0, method=method, maxiter=12, history=12)
    stepper = jaxcg.Stepper(rosenbrock, method=method, maxiter=12, gtol=0)
    state = stepper.init(START, 100.0)
    for nit in range(13):
        result = stepper.result(state)
        assert (result.nit, result.nfev) == (nit, whole.history.nfev[nit])
        assert state.done == (nit == 12)
        assert_allclose(result.x, whole.history.x[nit], rtol=1e-7)
        state = stepper.step(state, 100.0)
    assert stepper.result(state).status == jaxcg.Status.MAX_ITERATIONS
    assert_array_equal(stepper.result(state).x, result.x)


def test_a_stored_state_goes_on_under_eased_limits_as_if_it_had_never_stopped():
    short = jaxcg.Stepper(rosenbrock, maxiter=5, gtol=1e-9)
    long = jaxcg.Stepper(rosenbrock, maxiter=999, gtol=1e-9)
    stored = pickle.dumps(finish(short, short.init(START, 100.0)))
    resumed = long.result(finish(long, pickle.loads(stored)))
    unbroken = long.result(finish(long, long.init(START, 100.0)))
    assert resumed.success and resumed.nfev == unbroken.nfev
    assert_array_equal(resumed.x, unbroken.x)

    loose = jaxcg.Stepper(rosenbrock, maxiter=999, gtol=1e-2)
    assert long.result(finish(long, finish(loose, loose.init(START, 100.0)))).grad_norm <= 1e-9


def test_a_batch_of_pytrees_under_scan():
    def objective(x, centre):
        return jnp.cosh(x["a"] - centre) + jnp.abs(x["z"] - 1j) ** 2, 2 * x["a"]

    stepper = jaxcg.Stepper(objective, has_aux=True)

    def solve(centre):
        def step(state, _):
            return stepper.step(state, centre), None

        state = stepper.init({"a": 0.0, "z": 0j}, centre)
        return stepper.result(jax.lax.scan(step, state, length=40)[0])

    result = jax.jit(jax.vmap(solve))(jnp.array([2, jnp.nan]))
    assert result.status.tolist() == [jaxcg.Status.CONVERGED, jaxcg.Status.NON_FINITE_START]
    assert_allclose([result.x["a"][0], result.x["z"][0], result.aux[0]], [2, 1j, 4], atol=1e-8)


def test_a_state_of_the_wrong_kind_is_refused():
    stepper = jaxcg.Stepper(rosenbrock, maxiter=5, gtol=0)
    state = stepper.init(START, 100.0)
    with pytest.raises(TypeError, match="state that init or step returned"):
        stepper.step(START, 100.0)
    with pytest.raises(ValueError, match="another method"):
        jaxcg.Stepper(rosenbrock, method="fr").step(state, 100.0)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        stepper.result(jax.tree.map(lambda leaf: leaf[None], state))
