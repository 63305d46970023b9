"""The solver follows each formula, restart policy and fallback, and counts them truly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen_der

import jaxcg
from jaxcg import Method
from jaxcg.directions import CATALOG
from tests import zoo
from tests.directions import reference

ITERATIONS = 25
STARTS = np.random.default_rng(0).uniform(-2, 2, size=(4, 6))
RULES = [name for name, entry in CATALOG.items() if entry.rule]


def solve(method, x0, **options):
    options |= {"gtol": 0.0, "maxiter": ITERATIONS, "history": ITERATIONS}
    return jaxcg.minimize(zoo.rosenbrock, x0, method=method, **options)


def replay(result, model):
    """Check that each move is the recorded step along the direction that the model gives."""
    x, steps = np.asarray(result.history.x), np.asarray(result.history.step)
    assert result.nit == ITERATIONS
    d = -rosen_der(x[0])
    for k in range(1, ITERATIONS + 1):
        move = x[k] - x[k - 1]
        assert np.linalg.norm(move - steps[k] * d) <= 1e-6 * np.linalg.norm(move) + 1e-14
        if k < ITERATIONS:
            d = model.update(rosen_der(x[k]), rosen_der(x[k - 1]), d, steps[k])
    assert (result.nrestart, result.nfallback) == (model.restarts, model.fallbacks)
    return model


def any_rule(index):
    """The catalog's rule of this traced index, so that one compiled solve serves them all."""

    def as_arrays(name):
        return lambda p: jaxcg.Direction(*jnp.array(CATALOG[name].rule(p), float))

    return lambda p: jax.lax.switch(index, [as_arrays(name) for name in RULES], p)


@jax.jit
def solve_by_index(index, x0):
    return solve(any_rule(index), x0, line_search=jaxcg.Wolfe(0.01, 0.1))


@pytest.mark.parametrize("name", RULES)
def test_iterates_follow_the_formula(name):
    for x0 in STARTS:
        replay(solve_by_index(RULES.index(name), x0), reference.Rule(name))


@pytest.mark.parametrize(("name", "constants"), [("TTRMIL+", {}), ("fmsd", {"mu": 0.5})])
def test_names_and_constants_reach_the_formula(name, constants):
    replay(solve(Method(name, **constants), STARTS[0]), reference.Rule(name.lower(), **constants))


@pytest.mark.parametrize("restart", [4, "powell"])
def test_restart_policy(restart):
    for x0 in STARTS:
        model = replay(solve(Method("fr", restart=restart), x0), reference.Rule("fr", restart))
        assert model.restarts > 0


@jax.jit
def solve_with_spectral(spectral):
    return solve(lambda p: jaxcg.Direction(spectral=spectral), STARTS[0])


@pytest.mark.parametrize("spectral", [-1.0, 0.0, np.nan, np.inf])
def test_direction_that_is_not_downhill_or_finite_falls_back(spectral):
    result = solve_with_spectral(spectral)
    x, steps = np.asarray(result.history.x), np.asarray(result.history.step)
    assert (result.nrestart, result.nfallback) == (0, ITERATIONS - 1)
    np.testing.assert_allclose(x[1:], x[:-1] - steps[1:, None] * rosen_der(x[:-1].T).T, atol=1e-12)


def test_beale():
    models = [replay(solve("beale", x0), reference.Beale()) for x0 in STARTS]
    assert sum(model.three_term_steps for model in models) > 10
    assert sum(model.restarts for model in models) > 10


def test_rule_is_given_the_step_and_both_values():
    seen = []

    def spy(p):
        jax.debug.callback(lambda *row: seen.append(np.array(row)), p.step, p.fun, p.previous_fun)
        return jaxcg.Direction(beta=p.gy / p.pp)

    rows = solve(spy, STARTS[0]).history
    jax.effects_barrier()
    for expected in zip(rows.step[1:-1], rows.fun[1:-1], rows.fun[:-2], strict=True):
        assert any(np.allclose(row, expected, rtol=1e-12, atol=0) for row in seen)


def on_quadratic(method):
    def fun(x):
        return 0.5 * jnp.sum(jnp.arange(1, 11) * x**2)

    return jaxcg.minimize(fun, jnp.ones(10), method=method, line_search=jaxcg.Exact(), gtol=1e-10)


on_quadratic_by_index = jax.jit(lambda index: on_quadratic(any_rule(index)))
NOT_LINEAR_CG = ["rmil", "rmil+", "ttrmil", "ttrmil+", "umw", "ttumw"]


@pytest.mark.parametrize("name", RULES)
def test_exact_steps_end_a_quadratic_in_n_iterations_or_not(name):
    result = on_quadratic_by_index(RULES.index(name))
    assert result.success
    assert result.nit > 20 if name in NOT_LINEAR_CG else result.nit == 10
    assert result.nfev <= 1 + 2 * result.nit + 2
    assert result.nfallback == 0


@pytest.mark.parametrize(
    "method", ["auto", Method(memory=3), "beale", Method("fmsd", mu=0.5)], ids=str
)
def test_configured_methods_end_a_quadratic_in_n_iterations(method):
    result = on_quadratic(method)
    assert result.success
    assert result.nit == 10


def test_method_is_a_value():
    method = Method(" FMSD", mu=0.1, restart="Powell")
    assert {method} == {Method("fmsd", restart="powell", mu=0.1)}
    assert method != Method("fmsd", restart="powell", mu=0.2)
    assert (method.name, repr(method)) == ("fmsd", "Method('fmsd', restart='powell', mu=0.1)")


@pytest.mark.parametrize(
    ("name", "search"),
    [
        ("ttrmil+", jaxcg.Wolfe(0.01, 0.1)),
        ("ttrmil", jaxcg.Wolfe(1e-4, 0.8)),
        ("fmsd", jaxcg.Wolfe(0.02, 0.2)),
    ],
)
def test_a_papers_method_has_that_papers_line_search(name, search):
    assert CATALOG[name].line_search == search


def test_a_jammed_method_is_not_kept_to_exact_steps():
    wood = jaxcg.problems.get("ext_wood", 4, start=0)
    options = {"method": "fmsd", "gtol": 1e-6, "maxiter": 500}
    assert not jaxcg.minimize(wood.fun, wood.x0, line_search=jaxcg.Exact(), **options).success
    assert jaxcg.minimize(wood.fun, wood.x0, **options).success


def test_a_cycle_of_exact_steps_is_broken():
    # Left to its cycle, TTRMIL+ takes from 1,000 to 20,000 iterations here, as rounding decides.
    powell = jaxcg.problems.suite("ttrmil").row(34)
    for nudge in 1e-13 * np.arange(10):
        result = jaxcg.minimize(powell.fun, powell.x0 + nudge, method="ttrmil+", gtol=1e-6)
        assert result.success
        assert result.nit < 2500
