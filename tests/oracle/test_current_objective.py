"""A plain call answers for the objective as it is now, and compiles only a new program."""

import functools
import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.experimental.ode import odeint

import jaxcg
from jaxcg.backend import cache
from tests.compiling import captured, compilations

X = np.array([1.0, -2.0])
CENTRE = 0.0


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def helper(x):
    return x - CENTRE


class Model:
    y = 0.0

    def loss(self, x):
        return jnp.sum((x - self.y) ** 2)


def changing(kind):
    """An objective, its args, and a function that moves its minimum."""
    model, table, array = Model(), {}, np.zeros(2)
    move = functools.partial(setattr, model, "y")
    return {
        "attribute": (model.loss, (), move),
        "global": (lambda x: jnp.sum(helper(x) ** 2), (), lambda y: globals().update(CENTRE=y)),
        "entry": (lambda x: jnp.sum((x - table["y"]) ** 2), (), lambda y: table.update(y=y)),
        "array": (lambda x: jnp.sum((x - array) ** 2), (), array.fill),
        "array in args": (lambda x, y: jnp.sum((x - y) ** 2), (array,), array.fill),
        "object in args": (lambda x, given: given.loss(x), (model,), move),
        "partial": (functools.partial(Model.loss, model), (), move),
    }[kind]


@functools.cache
def stepper(fun):
    return jaxcg.Stepper(fun)


def by_steps(fun, args):
    state = stepper(fun).init(X, args)
    while not state.done:
        state = stepper(fun).step(state, args)
    return stepper(fun).result(state)


DRIVERS = {
    "minimize": lambda fun, args: jaxcg.minimize(fun, X, args),
    "multistart": lambda fun, args: jaxcg.multistart(fun, X[None], args),
    "stepper": by_steps,
}
KINDS = ["attribute", "global", "entry", "array", "array in args", "object in args", "partial"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_change_is_seen_and_compiles_nothing(driver, kind):
    fun, args, move = changing(kind)
    move(1.0)
    first = DRIVERS[driver](fun, args)
    move(5.0)
    with compilations() as compiled:
        second = DRIVERS[driver](fun, args)
    assert not compiled
    assert np.allclose(first.x, 1) and np.allclose(second.x, 5)


def test_ten_lambdas_over_ten_arrays_compile_once():
    def solve(y):
        return jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - y)), X).x

    found = [solve(np.zeros(2))]
    with compilations() as compiled:
        found += [solve(np.full(2, m / 3)) for m in range(1, 10)]
    assert not compiled
    assert np.allclose(found, np.arange(10)[:, None] / 3, atol=1e-3)


def test_jac_precondition_callback_and_rule_are_current_too():
    now = types.SimpleNamespace()
    options = {
        "jac": lambda x: 2 * (x - now.y) * np.array([1, 9]),
        "precondition": lambda x, v: v * now.scale,
        "callback": lambda iterate: iterate.nit >= now.stop,
        "method": lambda p: jaxcg.Direction(beta=now.share * p.gy / p.pp),
    }

    def solve(y=1.0, scale=(1.0, 1.0), stop=99.0, share=1.0):
        vars(now).update(y=y, scale=np.array(scale), stop=stop, share=share)
        fun = lambda x: jnp.sum((x - now.y) ** 2 * np.array([1, 9]))  # noqa: E731
        return jaxcg.minimize(fun, 5 * X, gtol=1e-3, **options)

    first = solve()
    with compilations() as compiled:
        moved, scaled = solve(y=5.0), solve(scale=(1, 1 / 9))
        stopped, steepest = solve(stop=1.0), solve(share=0.0)
    assert not compiled
    assert np.allclose(first.x, 1, atol=1e-3) and np.allclose(moved.x, 5, atol=1e-3)
    assert scaled.nit == 1 < first.nit < steepest.nit
    assert stopped.status == jaxcg.Status.CALLBACK


def test_python_integers_mean_what_they_do_in_python():
    result = jaxcg.minimize(lambda x, k: (x - 1) ** 2 + 10**k * x**2, 0.0, args=(-1,))
    assert result.x == pytest.approx(1 / 1.1)
    result = jaxcg.minimize(lambda x, n: jnp.sum((x.reshape(n, -1) - n) ** 2), X, args=(2,))
    assert np.allclose(result.x, 2)


def value_now(fun, *args):
    """The stand-in for `fun`, and its value and gradient at X."""
    traced = captured(fun, X, args)
    value, grad = jax.jit(jax.value_and_grad(traced.functions[0].fun))(jnp.asarray(X), *traced.args)
    return traced.functions[0].fun, [float(value), *grad.tolist()]


def test_arguments_that_python_or_numpy_must_read():
    def fun(x, sign, y):
        return (x[0] if sign > 0 else x[1]) * math.exp(sign) + np.log(y[y > 0]).sum()

    y = np.array([-1, math.e])
    assert value_now(fun, 1.0, y)[1][0] == pytest.approx(math.e + 1)
    assert value_now(fun, -1.0, y)[1][0] == pytest.approx(1 - 2 / math.e)
    static = jax.jit(lambda x, n: x[:n].sum(), static_argnums=1)
    assert value_now(static, 1)[1] == [1, 1, 0]


def test_pandas_columns_and_tables_work_as_arrays():
    table = pytest.importorskip("pandas").DataFrame({"t": [1, 2], "y": [3.0, 5.0]}, index=[7, 8])
    assert value_now(lambda x, t, y: jnp.sum(x * t - y), table.t, table.y)[1] == [-11, 1, 2]
    assert value_now(lambda x, matrix: jnp.sum(matrix @ x), table)[1] == [-13, 3, 8]
    assert value_now(lambda x, named: x @ named["y"].to_numpy(), table)[1] == [-7, 3, 5]


def with_jvp(k):
    double = jax.custom_jvp(lambda x: 2 * x)
    double.defjvp(lambda x, dx: (2 * x[0], k * dx[0]))
    return lambda x: jnp.sum(double(x))


def with_surrogate(k):
    step = jax.custom_jvp(jax.nn.relu)
    step.defjvps(lambda dx, *_: k * dx)
    return lambda x: jnp.sum(step(x))


def with_vjp(k):
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, dy: (np.full(2, k) * dy,))
    return lambda x: jnp.sum(double(x))


def with_callback(k):
    def fun(x):
        like = jax.ShapeDtypeStruct((), x.dtype)
        return x[0] * jax.pure_callback(lambda: np.float32(k), like)

    return fun


def with_diffrax(k):
    diffrax = pytest.importorskip("diffrax")

    def fun(x):
        term = diffrax.ODETerm(lambda t, y, args: -k * y)
        with jax.numpy_rank_promotion("allow"):
            return jnp.sum(diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.25, x).ys)

    return fun


def with_cg(k):
    return lambda x: jnp.sum(jax.scipy.sparse.linalg.cg(lambda v: np.array([k, 3.0]) * v, x)[0])


MAKERS = {
    "power": lambda k: lambda x: jnp.sum(x**k),
    "index": lambda k: lambda x: x[k - 1],
    "jit": lambda k: lambda x: jax.jit(lambda x: jnp.sum(np.array([k, 1.0]) * x))(x),
    "cond": lambda k: lambda x: lax.cond(x[0] > 0, lambda: k * x[0], lambda: x[1]),
    "scan": lambda k: lambda x: lax.scan(lambda a, b: (k * a + jax.nn.relu(b), a), 1.0, x)[0],
    "checkpoint": lambda k: lambda x: jax.checkpoint(lambda x: jnp.sum(jnp.sin(k * x)))(x),
    "odeint": lambda k: lambda x: odeint(lambda y, t: -np.full(2, k) * y, x, jnp.arange(2.0)).sum(),
    "cg": with_cg,
    "custom_jvp": with_jvp,
    "surrogate": with_surrogate,
    "custom_vjp": with_vjp,
    "pure_callback": with_callback,
    "diffrax": with_diffrax,
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_nested_programs_neither_go_stale_nor_look_new(make):
    first, second, again = (captured(make(k), X, ()) for k in (1, 2, 2))
    if make is not with_callback:  # a new closure in the program cannot be proved alike
        assert second.functions[0].fun == again.functions[0].fun and hash(
            second.functions[0].fun
        ) == hash(again.functions[0].fun)
    # What a cache would run for the second call.
    found = (
        first.functions[0].fun
        if first.functions[0].fun == second.functions[0].fun
        else second.functions[0].fun
    )
    x = jnp.asarray(X)
    value, grad = jax.jit(jax.value_and_grad(found))(x, *second.args)
    expected = jax.jit(jax.value_and_grad(make(2)))(x)
    assert np.allclose([value, *grad], [expected[0], *expected[1]])


def shifted(x, *_):
    return x - CENTRE


def scanned(x, _):
    return lax.fori_loop(0, 1, counted, x), None


def counted(_, x):
    return shifted(x)


@pytest.mark.parametrize(
    "inner",
    [
        lambda x: lax.scan(scanned, x, length=1)[0],
        lambda x: lax.cond(x[0] > 0, shifted, jnp.sin, x),
        jax.checkpoint(shifted),
    ],
    ids=["loops", "cond", "checkpoint"],
)
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_global_is_seen_in_a_body_that_jax_remembers(inner, shape):
    for centre in (1.0, 5.0):
        globals().update(CENTRE=np.full(shape, centre))
        assert value_now(lambda x: inner(x)[0])[1][0] == 1 - centre
    inner(jnp.asarray(X))
    with compilations() as compiled:  # while nothing changes, JAX may go on remembering
        captured(inner, X, ())
        inner(jnp.asarray(X))
    assert not compiled


def test_an_integer_that_picks_a_row_compiles_once():
    def fun(x, rows, i):
        return x @ rows[i] + rows[i, 1] + x[1]

    rows = np.arange(6.0).reshape(3, 2)
    stand_ins, values = zip(*(value_now(fun, rows, i) for i in (0, 2, -2)), strict=True)
    assert len(set(stand_ins)) == 1
    assert values == ([-3, 0, 2], [-3, 4, 6], [-3, 2, 4])


def test_a_number_outside_a_custom_rule_compiles_nothing():
    inner = with_vjp(2)
    first, second = (value_now(lambda x, k=k: k * inner(x)) for k in (1.0, 3.0))
    assert first[0] == second[0] and second[1] == [-6, 6, 6]


def test_callbacks_that_write_to_different_lists_differ():
    def stand_in(log):
        def fun(x):
            jax.debug.callback(lambda value: log.append(value), x)
            return x[0]

        return captured(fun, X, ()).functions

    log = []
    assert stand_in(log) != stand_in([])


STEPS = {
    "add": lambda x, c: x + c,
    "from": lambda x, c: c - x,
    "clip": lambda x, c: jnp.maximum(x, c),
    "choose": lambda x, c: jnp.where(x > 0, c, x),
    "set": lambda x, c: x.at[int(c) % 2].set(c),
    "roll": lambda x, c: jnp.roll(x, int(c)),
}
NUMBERS = st.sampled_from([0, 1, -3, 0.0, 0.5, 2.0, np.float32(7)])


@given(st.lists(st.tuples(st.sampled_from(list(STEPS)), NUMBERS, NUMBERS), max_size=3))
def test_equal_stand_ins_compute_the_same(recipe):
    def make(which):
        def fun(x):
            for name, *numbers in recipe:
                x = STEPS[name](x, numbers[which])
            return x

        return fun

    old, new = (captured(make(which), X, ()) for which in (0, 1))
    found, x = (
        old.functions[0].fun
        if old.functions[0].fun == new.functions[0].fun
        else new.functions[0].fun,
        jnp.asarray(X),
    )
    assert found(x, *new.args).tolist() == make(1)(x).tolist()


def test_the_cache_forgets_what_has_gone_unused_for_longest():
    recent = cache.Recent()
    for key in [*range(cache.CAPACITY), 0, "one more"]:
        recent.get(key, lambda: "old")
    assert [recent.get(key, lambda: "new") for key in (0, 1)] == ["old", "new"]
