"""Drawing starts, and reading what a sweep found."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import qmc

import jaxcg
from jaxcg import Status
from jaxcg.plots.sweep import FAILED, plot_basins, plot_minima
from jaxcg.sweep.grouping import leaders
from tests.sweep.landscapes import HIMMELBLAU_MINIMA, himmelblau, normal


def made_up(x, fun, status=Status.CONVERGED):
    fun = np.asarray(fun, float)
    zeros = np.zeros(fun.shape, np.int32)
    return jaxcg.Result(x, fun, x, 0 * zeros, zeros + np.asarray(status), *[zeros] * 4)


@pytest.mark.parametrize("sampler", ["uniform", "sobol", "latin"])
def test_starts_fill_their_box_and_follow_their_seed(sampler):
    def draw(seed):
        return jaxcg.draw_starts([-1, 10], (3, 11), 1000, sampler=sampler, seed=seed)

    unit = (draw(1) - [-1, 10]) / [4, 1]
    assert unit.shape == (1000, 2) and unit.min() >= 0 and unit.max() <= 1
    assert qmc.discrepancy(unit) < {"uniform": 2e-3, "latin": 2e-4, "sobol": 5e-6}[sampler]
    assert (draw(1) == draw(1)).all() and (draw(1) != draw(2)).all()
    if sampler == "latin":
        assert sorted((1000 * unit[:, 0]).astype(int)) == list(range(1000))


def test_starts_take_the_structure_and_dtype_of_the_corners():
    starts = jaxcg.draw_starts(0, {"a": np.ones((2, 3), "f4"), "b": 5}, 50)
    assert (starts["a"].shape, starts["a"].dtype, starts["b"].shape) == ((50, 2, 3), "f4", (50,))
    assert starts["a"].max() <= 1 < starts["b"].max()


@pytest.mark.parametrize(
    ("box", "options", "message"),
    [
        ((1, 0, 5), {}, "low at most high"),
        ((0, np.inf, 5), {}, "finite"),
        ((0, 1, 0), {}, "count must be"),
        ((0, 1j, 5), {}, "is real"),
        (([], [], 5), {}, "no variables"),
        (([0, 0], [1, 1, 1], 5), {}, "do not fit one another"),
        (([0, 0], 1, 5), {"shape": 3}, "do not fit shape=3"),
        (({"a": 0}, {"b": 1}, 5), {}, "one structure"),
        ((0, 1, 5), {"sampler": "grid"}, "Choose one of"),
        ((0, 1, 5), {"seed": -1}, "seed must be"),
        ((0, 1, 5), {"sampler": "sobol", "shape": 30_000}, "Use 'latin'"),
    ],
)
def test_a_bad_box_names_its_cause(box, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxcg.draw_starts(*box, **options)


@pytest.mark.parametrize(
    ("status", "row"),
    [
        (["NON_FINITE_START", "UNBOUNDED", "MAX_ITERATIONS", "CONVERGED", "CONVERGED"], 4),
        (["NON_FINITE_START", "UNBOUNDED", "MAX_ITERATIONS", "STALLED", "STALLED"], 2),
        (["NON_FINITE_START", *["UNBOUNDED"] * 4], 1),
    ],
)
def test_the_best_result_prefers_success(status, row):
    batch = made_up(np.arange(5.0), [np.nan, -1e300, 0, 2, 1], [Status[name] for name in status])
    assert jaxcg.best_result(batch).x == jax.jit(jaxcg.best_result)(batch).x == row


@given(arrays(float, st.tuples(st.integers(1, 40), st.integers(1, 3)), elements=st.floats(-3, 3)))
def test_groups_are_those_of_the_definition(points):
    expected = np.full(len(points), -1)
    for row, point in enumerate(points):
        if expected[row] < 0:
            expected[(expected < 0) & (np.abs(points - point).max(axis=1) <= 0.7)] = row
    np.testing.assert_array_equal(leaders(points, 0.7), expected)


def test_a_million_results_with_many_minima():
    rng = np.random.default_rng(0)
    sites = rng.integers(-250, 250, (1_000_000, 2))
    # They lie just where rounding to three decimals would split each in two.
    x = sites + 0.0005 + rng.normal(size=sites.shape) * 1e-6
    minima = jaxcg.distinct_minima(made_up(x, np.sum(x**2, axis=1)))
    assert sorted(minima.count) == sorted(np.unique(sites @ [1000, 1], return_counts=True)[1])
    np.testing.assert_allclose(minima.x[minima.label], x, rtol=0, atol=1e-4)
    assert (np.diff(minima.fun) >= 0).all() and len(repr(minima).splitlines()) == 13


def test_failed_starts_reach_no_minimum():
    x = {"z": np.array([1j, -1j, 1j, np.nan, 1j])}
    status = [Status.CONVERGED] * 3 + [Status.NON_FINITE_START, Status.MAX_ITERATIONS]
    batch = made_up(x, [2, 1, 2, np.nan, 0], status)
    minima = jaxcg.distinct_minima(batch)
    assert (minima.label.tolist(), minima.index.tolist()) == ([1, 0, 1, -1, -1], [1, 0])
    assert jaxcg.distinct_minima(batch, by="fun", tolerance=1).count.tolist() == [3]
    nothing = jaxcg.distinct_minima(made_up(x, np.zeros(5), Status.STALLED))
    assert repr(nothing) == "0 distinct minima from 0 of 5 starts"
    assert not plot_minima(nothing).axes[0].patches
    assert (plot_basins(normal(5, 2), nothing).axes[0].images[0].get_array() == FAILED).all()


def test_reading_a_sweep_refuses_what_is_none():
    batch = made_up(np.zeros(2), [0, 1])
    for call, message in [
        (lambda: jaxcg.best_result(made_up(0.0, 0.0)), "one leading axis"),
        (lambda: jaxcg.distinct_minima(batch.x), "Pass the Result"),
        (lambda: jaxcg.distinct_minima(batch, by="y"), "by must be"),
        (lambda: jaxcg.distinct_minima(batch, tolerance=np.nan), "tolerance must be"),
        (lambda: jax.jit(jaxcg.distinct_minima)(batch), "cannot be traced"),
        (lambda: plot_basins(np.zeros((2, 3)), batch), "of two variables"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_himmelblau_has_four_basins():
    starts = jaxcg.draw_starts(-5, 5, 2048, shape=2, sampler="sobol")
    result = jaxcg.multistart(himmelblau, starts)
    minima = jaxcg.distinct_minima(result)
    assert len(minima) == 4 and minima.count.sum() == 2048
    np.testing.assert_allclose(np.sort(minima.x, 0), np.sort(HIMMELBLAU_MINIMA, 0), atol=1e-6)

    figure = plot_basins(starts, result)
    image = figure.axes[0].images[0].get_array()
    for x, patch in zip(minima.x, figure.legends[0].get_patches(), strict=True):
        column, row = ((x + 5) / 10 * len(image)).astype(int)
        np.testing.assert_allclose(image[row, column], patch.get_facecolor()[:3])
    assert max(bar.get_height() for bar in plot_minima(result).axes[0].patches) == 2048
