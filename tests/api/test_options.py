"""args, jac, has_aux, history, callback, progress and precondition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg import Status
from tests import zoo

both_methods = pytest.mark.parametrize("method", ["auto", "ttrmil+"])
START = [-1.2, 1.0]


def test_args_that_is_no_tuple_is_one_argument():
    def fun(x, data):
        return jnp.sum((x - jnp.stack(data)) ** 2)

    assert jaxcg.minimize(fun, jnp.zeros(2), [3.0, 4.0]).x == pytest.approx([3, 4])


def test_args_may_hold_strings_functions_and_flags():
    def fun(x, settings, link, negate):
        target = settings[settings["use"]]
        return (link(x) - (-target if negate else target)) ** 2

    result = jaxcg.minimize(fun, 0.0, ({"use": "b", "a": 0.1, "b": 0.5}, jnp.tanh, True))
    assert result.x == pytest.approx(np.arctanh(-0.5))


@pytest.mark.parametrize("together", [False, True])
def test_given_gradient_is_used_in_place_of_autodiff(together):
    def value(x, centre):
        return jax.lax.stop_gradient(jnp.sum(jnp.cosh(x - centre))), 2 * x

    def gradient(x, centre):
        return jnp.sinh(x - centre)

    def both(x, centre):
        return value(x, centre), gradient(x, centre)

    fun, jac = (both, True) if together else (value, gradient)
    result = jaxcg.minimize(fun, jnp.zeros(2), (jnp.array([1.0, -2.0]),), jac=jac, has_aux=True)
    assert result.success
    assert result.x == pytest.approx([1, -2])
    assert result.aux == pytest.approx([2, -4])


@both_methods
def test_aux_belongs_to_the_returned_point(method):
    def fun(x):
        return zoo.rosenbrock(x), {"x": x, "positive": x[0] > 0}

    for gtol, maxfev in [(10, 1000), (1, 1000), (0.1, 1000), *((0, k) for k in range(1, 12))]:
        result = jaxcg.minimize(fun, START, method=method, has_aux=True, gtol=gtol, maxfev=maxfev)
        np.testing.assert_array_equal(result.aux["x"], result.x)
        assert result.aux["positive"] == (result.x[0] > 0)


@both_methods
def test_history_holds_the_iterates_of_a_solve_without_it(method):
    def solve(maxiter, history):
        options = {"gtol": 1e-6, "maxiter": maxiter, "history": history}
        return jax.tree.map(
            np.asarray, jaxcg.minimize(zoo.rosenbrock, START, method=method, **options)
        )

    rows = solve(10, history=12).history
    assert solve(10, history=0).history is None
    assert rows.x.shape == (13, 2)
    for row in range(13):
        stopped = solve(min(row, 10), history=0)
        assert rows.x[row] == pytest.approx(stopped.x, rel=1e-9)
        assert (rows.nit[row], rows.nfev[row]) == (stopped.nit, stopped.nfev)
        assert rows.fun[row] == pytest.approx(rosen(rows.x[row]))
        assert rows.grad_norm[row] == pytest.approx(np.linalg.norm(rosen_der(rows.x[row])))

    for maxiter in (0, 10, 12, 10_000):
        result = solve(maxiter, history=12)
        for field in ("x", "fun", "grad_norm", "nit", "nfev"):
            np.testing.assert_array_equal(
                getattr(result.history, field)[-1], getattr(result, field)
            )
    np.testing.assert_array_equal(result.history.x[:11], rows.x[:11])


@both_methods
def test_callback_sees_each_iterate_once_and_can_stop(method):
    seen = []

    def callback(iterate):
        jax.debug.callback(
            lambda it: seen.append(jax.tree.map(np.array, it)), iterate, ordered=True
        )
        return iterate.fun < 1

    def fun(x):
        return zoo.rosenbrock(x), -x

    result = jaxcg.minimize(fun, START, method=method, has_aux=True, callback=callback)
    jax.effects_barrier()
    assert result.status == Status.CALLBACK
    assert not result.success
    assert [int(iterate.nit) for iterate in seen] == list(range(1, int(result.nit) + 1))
    assert [bool(iterate.fun < 1) for iterate in seen] == [False] * (len(seen) - 1) + [True]
    for iterate in seen:
        assert iterate.jac == pytest.approx(rosen_der(iterate.x))
        np.testing.assert_array_equal(iterate.aux, -iterate.x)
    for field in ("x", "fun", "grad_norm", "nfev"):
        np.testing.assert_array_equal(getattr(seen[-1], field), getattr(result, field))


@pytest.mark.parametrize("batched", [False, True])
def test_progress_counts_iterations_on_standard_error(batched, capsys):
    def solve(x0):
        return jaxcg.minimize(zoo.rosenbrock, x0, progress=True, callback=lambda iterate: None)

    result = jax.vmap(solve)(jnp.array([START, [1, 1]])) if batched else solve(START)
    assert result.success.all()
    jax.effects_barrier()
    output = capsys.readouterr()
    assert output.out == ""
    assert f"{result.nit.max()}it" in output.err.split("\r")[-1]
    assert output.err.count("\n") == 1


CURVATURES = np.geomspace(1, 1e6, 40)


def stiff(x, inverse):
    return 0.5 * jnp.sum(CURVATURES * (x - 1) ** 2)


def scale(x, v, inverse):
    return inverse * v


@pytest.mark.parametrize("method", [*zoo.METHODS.values(), "beale"], ids=str)
def test_preconditioner(method):
    def solve(inverse, maxiter=10_000):
        options = {"method": method, "precondition": scale, "gtol": 1e-6, "maxiter": maxiter}
        return jaxcg.minimize(stiff, jnp.zeros(40), (inverse,), **options)

    newton, rough = solve(1 / CURVATURES), solve(np.resize([1.0, 2.0, 3.0], 40) / CURVATURES)
    assert newton.nit == 1
    assert rough.nit <= 30
    for result in (newton, rough):
        assert result.success
        assert np.linalg.norm(CURVATURES * (result.x - 1)) <= 1e-6

    # One that is not positive definite, or not finite, is done without.
    for useless in (-np.ones(40), np.full(40, np.nan), np.zeros(40)):
        result = solve(useless, maxiter=20)
        assert result.status == Status.MAX_ITERATIONS
        assert result.fun < 0.01 * stiff(np.zeros(40), None)


def test_preconditioning_a_rule_is_a_change_of_variables():
    """With exact steps both runs search the same lines, whatever their first trials."""
    stretch, x0 = np.array([1.0, 0.2, 3.0, 0.5]), np.array([2.0, -1.0, 0.5, 1.5])

    def fun(x):
        return jnp.sum(jnp.cosh(x)) + jnp.sum(jnp.diff(x) ** 4)

    options = {"method": "fmsd", "line_search": jaxcg.Exact(), "maxiter": 6, "history": 6}
    direct = jaxcg.minimize(fun, x0, precondition=lambda x, v: stretch**2 * v, **options)
    changed = jaxcg.minimize(lambda u: fun(stretch * u), x0 / stretch, **options)
    np.testing.assert_allclose(direct.history.x, stretch * np.asarray(changed.history.x), atol=1e-6)
