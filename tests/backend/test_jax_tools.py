"""Solves among JAX's own tools: custom rules, callbacks, checkify and disable_jit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxcg
from tests.compiling import captured, compilations

X = np.array([1.0, -2.0])


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def identity(factor):
    """The identity, whose derivative is said to be `factor`."""
    function = jax.custom_jvp(lambda a: a)
    function.defjvp(lambda a, da: (a[0], factor * da[0]))
    return function


def test_a_new_rule_for_an_argument_is_seen_by_the_solves_derivative():
    def slope(factor):
        s = identity(factor)
        return jax.grad(lambda a: jaxcg.minimize(lambda x, a: (x - s(a)) ** 2, 0.0, (a,)).x)(2.0)

    assert slope(1.0) == pytest.approx(1) and slope(-3.0) == pytest.approx(-3)


def nested(factor):
    """Its first derivative is always the same. Its second has the factor."""
    inner, function = identity(factor), jax.custom_jvp(lambda a: a**2 / 2)
    function.defjvp(lambda a, da: (a[0] ** 2 / 2, inner(a[0]) * da[0]))
    return function


@pytest.mark.parametrize("rule", [identity, nested])
@pytest.mark.parametrize("place", ["args", "closure", "jac"])
def test_traces_differ_just_where_a_rule_does(rule, place):
    def stand_in(factor):
        s, found = rule(factor), []

        def trace(a):
            fun, jac, args = {
                "args": (lambda x, a: x @ x * s(a), None, (a,)),
                "closure": (lambda x: x @ x * s(a), None, ()),
                "jac": (jnp.sum, s, ()),
            }[place]
            found.append(captured(fun, X, args, jac)[:2])
            return a

        jax.grad(trace)(2.0)
        return found[0]

    assert stand_in(1.0) == stand_in(1.0) != stand_in(-3.0)


def test_each_call_runs_its_own_callback():
    def solve():
        flag = False

        def note(_):
            nonlocal flag
            flag = True

        def fun(x):
            jax.debug.callback(note, x)
            return x @ x

        flag = False
        jaxcg.minimize(fun, X)
        jax.effects_barrier()
        was_set, flag = flag, False
        return was_set

    assert solve() and solve()


def test_checkify_sees_inside_a_solve():
    def fun(x, index, limit):
        checkify.check(x[0] < limit, "too large: {}", x[0])
        return jnp.sum((x - 3) ** 2) + 0 * x[index]

    def solve(index, limit):
        return jaxcg.minimize(fun, X, (index, limit)).x

    checked = jax.jit(checkify.checkify(solve, checkify.all_checks))
    error, x = checked(1, 1e30)
    assert error.get() is None
    assert_allclose(x, 3, rtol=1e-6)
    assert "out-of-bounds" in checked(7, 1e30)[0].get()
    assert "too large" in checked(1, 2.0)[0].get()


def test_checkify_sees_inside_a_batch():
    def solve(index):
        return jaxcg.minimize(lambda x: x @ x + 0 * x[index], X, method="prp+", gtol=1e-4).x

    checked = jax.jit(checkify.checkify(jax.vmap(solve), checkify.index_checks))
    assert checked(np.array([0, 1, 0]))[0].get() is None
    assert "out-of-bounds" in checked(np.array([0, 7, 0]))[0].get()


def test_under_disable_jit_an_objective_may_branch():
    with jax.disable_jit():
        result = jaxcg.minimize(lambda x: jnp.sum((x - 3) ** 2) if x[0] < 5 else jnp.inf, X)
    assert result.success
    assert_allclose(result.x, 3)


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1))


def with_root(x):
    root = lax.custom_root(lambda y: 2 * y - x, x, lambda f, y: y - f(y) / 2, lambda g, y: y / 2)
    return bowl(2 * root)


def with_policy(x):
    return jax.checkpoint(bowl, policy=jax.checkpoint_policies.save_only_these_names("a"))(x)


@pytest.mark.parametrize(
    "make",
    [lambda: jax.jit(bowl), lambda: with_root, lambda: with_policy],
    ids=["jit", "root", "policy"],
)
def test_a_second_call_compiles_nothing(make):
    jaxcg.minimize(make(), X)
    with compilations() as compiled:
        results = [jaxcg.minimize(make(), X) for _ in range(2)]
    assert not compiled
    assert_allclose([result.x for result in results], 1, atol=1e-3)
