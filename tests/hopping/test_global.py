"""`global_minimize`, against minima that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcg
from jaxcg import Bounds, Status
from jaxcg.hopping import hops, loops
from jaxcg.plots.search import plot_search

BOX = [(-5, 5)] * 3
CENTRE = np.array([1.3, -2.1, 0.4])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def rastrigin(x, centre=CENTRE):
    y = TURN.astype(x.dtype) @ (x - centre)
    return jnp.sum(y**2 + 20 * jnp.sin(np.pi * y) ** 2)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def watched(fun, seen):
    """`fun`, which notes each point and value."""

    def noting(x):
        jax.debug.callback(lambda x, value: seen.append((np.array(x), float(value))), x, fun(x))
        return fun(x)

    return noting


def test_it_reaches_a_target_and_polishes_the_point():
    result = jaxcg.global_minimize(rastrigin, BOX, ftarget=0.5)
    assert isinstance(result, jaxcg.Result) and isinstance(result, jaxcg.GlobalResult)
    assert result.status == Status.TARGET_REACHED and result.success
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-7)
    assert "No search can prove" in result.message
    nfev, fun = result.records
    assert (np.diff(nfev) > 0).all() and (np.diff(fun) <= 0).all()
    assert (nfev[-1], fun[-1]) == (result.nfev, result.fun)
    np.testing.assert_array_equal(plot_search(result).axes[0].lines[0].get_ydata(), fun)


def test_it_stops_by_itself_and_offers_the_other_minima():
    result = jaxcg.global_minimize(himmelblau, Bounds([-5, -5], 5), patience=4)
    assert result.status == Status.CONVERGED
    assert (result.nfound, result.npopulations) == (3, 3) and "3 of 3 populations" in str(result)
    known = [[-3.779310, -3.283186], [-2.805118, 3.131313], [3, 2], [3.584428, -1.848127]]
    np.testing.assert_allclose(sorted(result.minima.x.tolist()), known, atol=1e-5)
    assert (result.minima.count > 0).all()


@pytest.mark.parametrize("links", [True, False])
def test_a_seed_gives_one_answer_even_when_the_search_changes_over(links, monkeypatch):
    if not links:
        monkeypatch.setattr(hops, "linked", lambda *_: None)
    monkeypatch.setattr(loops, "EARNED", 300)
    a, b, c = (jaxcg.global_minimize(rastrigin, BOX, maxfev=1500, seed=s) for s in (1, 1, 2))
    jax.tree.map(np.testing.assert_array_equal, a, b)
    assert not np.array_equal(a.records.fun, c.records.fun)
    assert a.status == Status.MAX_EVALUATIONS and not a.success and a.fun < 1e-12


@settings(max_examples=8)
@given(st.integers(1, 300), st.integers(1, 9), st.integers(0, 2**40))
def test_every_evaluation_is_counted_and_lies_in_the_box(maxfev, walkers, seed):
    seen = []

    def in_numpy(x):
        seen.append((x, float(np.sum(np.sin(5 * np.asarray(x)) + x))))
        return seen[-1][1], 5 * np.cos(5 * x) + 1

    bounds = [(0.1, 3), (-1, 0.7), (2, 2)]
    result = jaxcg.global_minimize(
        in_numpy, bounds, jac=True, maxfev=maxfev, walkers=walkers, seed=seed
    )
    points, values = map(np.array, zip(*seen, strict=True))
    assert len(seen) == result.nfev <= maxfev
    assert (points >= np.array(bounds)[:, 0]).all() and (points <= np.array(bounds)[:, 1]).all()
    assert result.fun <= values.min() + 1e-9 or result.status == Status.MAX_EVALUATIONS


@pytest.mark.parametrize("jit", [False, True])
def test_a_traced_function_is_evaluated_as_often_as_nfev_says(jit):
    seen = []
    result = jaxcg.global_minimize(watched(rastrigin, seen), BOX, maxfev=400, jit=jit)
    jax.effects_barrier()
    assert 350 < len(seen) == result.nfev <= 400
    assert np.abs([x for x, _ in seen]).max() <= 5


@pytest.mark.parametrize("maxfev", [7, 200, 300, 1000])
def test_a_search_ends_when_what_is_left_cannot_pay_for_a_gradient(maxfev):
    calls, rounds = [], []

    def fun(x):
        calls.append(np.array(x))
        return np.sum(x**2 + 20 * np.sin(np.pi * x) ** 2)

    def is_endless(now):
        rounds.append(now.nfev)
        return len(rounds) > maxfev

    result = jaxcg.global_minimize(fun, BOX, maxfev=maxfev, walkers=2, callback=is_endless)
    assert result.status == Status.MAX_EVALUATIONS and (np.diff(rounds) > 0).all()
    assert len(calls) == result.nfev <= maxfev


def test_a_function_in_numpy_gets_finite_differences():
    def fun(x):
        return np.sum(np.asarray(x) ** 2 + 20 * np.sin(np.pi * x) ** 2)

    result = jaxcg.global_minimize(fun, scipy.optimize.Bounds([-3, -4], [5, 5]), ftarget=1e-9)
    assert result.success and np.abs(result.x).max() < 1e-6


@pytest.mark.parametrize(("units", "size"), [([1e-6, 1, 1e5], 1e-9), ([1e3, 1e3, 1e-3], 1e12)])
def test_float32_in_any_units(units, size):
    with jax.enable_x64(False):
        units = np.float32(units)
        result = jaxcg.global_minimize(
            lambda x: size * rastrigin(x / units - 20), Bounds(15 * units, 25 * units),
            ftarget=1e-3 * size, maxfev=10_000,
        )  # fmt: skip
        assert result.success and result.x.dtype == np.float32
        np.testing.assert_allclose(result.x / units - 20, CENTRE, atol=1e-4)


def test_pytrees_args_aux_and_another_method():
    def fun(p, centre):
        return rastrigin(jnp.append(p["a"], p["b"]), centre), p["b"]

    bounds = Bounds({"a": [-5, -5], "b": -5}, 5)
    result = jaxcg.global_minimize(fun, bounds, CENTRE, ftarget=0.1, has_aux=True, method="prp+")
    np.testing.assert_allclose([*result.x["a"], result.x["b"]], CENTRE, atol=1e-6)
    assert result.aux == result.x["b"] == result.minima.x["b"][0]


def test_nan_is_a_wall():
    def fun(x):  # finite in a twentieth of the box
        return rastrigin(x) + 0 * jnp.log(5 - jnp.sum((x - CENTRE - 0.5) ** 2))

    result = jaxcg.global_minimize(fun, BOX, ftarget=0.1)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-7)
    nothing = jaxcg.global_minimize(lambda x: jnp.sum(jnp.log(x - 6)), BOX, maxfev=200)
    assert nothing.status == Status.NON_FINITE_START and "No point" in str(nothing)
    assert not len(nothing.minima.fun) and not nothing.nfound


def test_an_open_box_is_searched_around_x0():
    result = jaxcg.global_minimize(rastrigin, None, x0=[3.0, 0, -1], ftarget=0.1)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-7)
    falling = jaxcg.global_minimize(lambda x: jnp.sin(x) - x**2, Bounds(lower=0), x0=1.0)
    assert falling.status == Status.UNBOUNDED


def test_a_move_of_ones_own_finds_a_needle():
    def fun(x):
        return jnp.sum((x - 2) ** 2) - 100 * jnp.exp(-1e4 * jnp.sum((x + 2) ** 2))

    def mirror(key, x):
        return 1e-3 * jax.random.normal(key, x.shape) - x

    assert jaxcg.global_minimize(fun, BOX, move=mirror, patience=0).fun < -50
    assert jaxcg.global_minimize(fun, BOX, patience=0).fun > -1


@pytest.mark.parametrize("calls", [5, 150])
def test_ctrl_c_keeps_the_best_point(calls):
    values = []

    def fun(x):
        if len(values) == calls:
            raise KeyboardInterrupt
        values.append(float(np.sum(np.sin(5 * np.asarray(x)) + x)))
        return values[-1], 5 * np.cos(5 * x) + 1

    result = jaxcg.global_minimize(fun, BOX, jac=True)
    assert result.status == Status.CALLBACK and "Interrupted" in str(result)
    assert result.fun == min(values) == np.sum(np.sin(5 * result.x) + result.x)
    assert result.nfev == calls


def test_under_jit_vmap_and_grad():
    def lowest(centre, seed, high):
        result = jaxcg.global_minimize(
            lambda x, c: rastrigin(x, c) + c[0] ** 2, Bounds(-5 * jnp.ones(3), high), (centre,),
            ftarget=CENTRE[0] ** 2 + 0.5, seed=seed,
        )  # fmt: skip
        return result.fun + result.x[1], result

    search = jax.jit(jax.vmap(jax.grad(lowest, has_aux=True), (None, 0, 0)))
    slopes, results = search(CENTRE, jnp.arange(3), jnp.array([5, 5, np.inf]))
    assert results.status.tolist() == [Status.TARGET_REACHED] * 2 + [Status.INVALID_BOUNDS]
    np.testing.assert_allclose(results.x[:2], [CENTRE] * 2, atol=1e-7)
    np.testing.assert_allclose(slopes[:2], [[2 * CENTRE[0], 1, 0]] * 2, atol=1e-6)
    assert jax.tree.map(lambda a: a[0], results).minima.fun[0] == results.fun[0]
    with pytest.raises(TypeError, match="one member"):
        results.minima  # noqa: B018


@pytest.mark.parametrize("jit", [None, True])
def test_constraints_rule_out_lower_minima(jit):
    def fun(x):  # on the unit circle this is cos(3 t) + cos(t), which is lowest at t = pi
        return 4 * x[0] ** 3 - 2 * x[0]

    circle = jaxcg.Constraint(lambda x: x @ x, 1, 1)
    result = jaxcg.global_minimize(
        fun, [(-2, 2)] * 2, constraints=circle, ftarget=-1.9, maxfev=2000, jit=jit
    )
    assert result.success and result.violation < 1e-6
    np.testing.assert_allclose(result.x, [-1, 0], atol=1e-5)


def test_constraints_that_cannot_hold_are_no_success():
    far = jaxcg.Constraint(lambda x: x @ x, 9, 9)
    result = jaxcg.global_minimize(jnp.sum, [(-2, 2)] * 2, constraints=far, ftarget=9, maxfev=900)
    assert result.status == Status.INFEASIBLE


def test_a_mesh_and_a_progress_bar(capsys):
    mesh = jax.make_mesh((jax.device_count(),), ("hops",))
    result = jaxcg.global_minimize(rastrigin, BOX, ftarget=0.5, mesh=mesh, progress=True)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-7)
    assert "best=" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        (Bounds([0, 0, 0]), {}, "box is infinite.*x0"),
        ([(0, 1), (0, None), (0, 1)], {}, "box is infinite.*x0"),
        (None, {}, "box is infinite.*x0"),
        (None, {"x0": [0, 1, np.nan]}, "x0 must be finite"),
        ([(1, 0)] * 3, {}, "lower is above"),
        ({"a": (0, 1)}, {}, "cannot be a dict"),
        (BOX, {"seed": -1}, "seed must"),
        (BOX, {"walkers": 0}, "walkers must"),
        (BOX, {"patience": 1.5}, "patience must"),
        (BOX, {"maxfev": 0}, "maxfev must"),
        (BOX, {"move": lambda key, x: x[:2]}, "What move returns"),
        (BOX, {"mesh": 2}, "mesh must"),
    ],
)
def test_bad_input_names_its_cause(bounds, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.global_minimize(lambda x: jnp.sum(x**2), bounds, **options)
