"""Polynomial fits, against exact rational arithmetic."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcg
from jaxcg.applications import regression


def exact_fit(x, y, degree, number=Fraction):
    """Gauss-Jordan elimination on the normal equations."""
    x, y = ([number(value) for value in np.asarray(column, float).tolist()] for column in (x, y))
    size = degree + 1
    rows = [
        [sum(a ** (i + j) for a in x) for j in range(size)]
        + [sum(b * a**i for a, b in zip(x, y, strict=True))]
        for i in range(size)
    ]
    for i in range(size):
        rows[i] = [entry / rows[i][i] for entry in rows[i]]
        for k in set(range(size)) - {i}:
            rows[k] = [a - rows[k][i] * b for a, b in zip(rows[k], rows[i], strict=True)]
    return [float(row[-1]) for row in rows]


@pytest.mark.parametrize(
    ("name", "column", "coefficients", "prediction"),
    [
        ("covid-global", "cases", [-1452207 / 56, 2437991 / 168, 79069 / 24], 371532.267857),
        (
            "covid-indonesia",
            "cases",
            [-71512959 / 650, 394654761 / 9100, -16673563 / 16380],
            318868.583077,
        ),
        (
            "covid-indonesia",
            "deaths",
            [-7926953 / 1300, 348148163 / 163800, -175249 / 2520],
            592.371538462,
        ),
    ],
)
def test_the_papers_tables(name, column, coefficients, prediction):
    x, y = regression.DATASETS[name].load(column)
    fit = regression.fit(x, y, holdout=1)
    assert fit.success
    np.testing.assert_allclose(fit.coefficients, coefficients, rtol=1e-14)
    np.testing.assert_allclose(fit.direct, coefficients, rtol=1e-14)
    assert fit.predict(x[-1]) == pytest.approx(prediction, rel=1e-10)
    residuals = np.polyval(coefficients[::-1], x[:-1]) - y[:-1]
    assert fit.rms_error == pytest.approx(np.sqrt(np.mean(residuals**2)))
    assert fit.r_squared == pytest.approx(1 - np.mean(residuals**2) / np.var(y[:-1]))


NOISE = np.random.default_rng(0).normal(size=40)
STEPS = np.arange(40.0)
AWKWARD = {
    "years": (1985 + STEPS, NOISE, 8),
    "seconds since 1970": (1.7e9 + STEPS, NOISE + STEPS, 2),
    "huge y": (STEPS, 1e290 * NOISE, 2),
    "tiny x and y": (1e-30 * np.pi * STEPS, 1e-250 * NOISE, 2),
    "terms of every size": (STEPS, 1e12 + 1e-3 * np.pi * STEPS + 1e-9 * STEPS**2, 2),
    "x over twelve decades": (np.logspace(-6, 6, 40), NOISE, 8),
    "an outlying x": (np.append(STEPS[:-1], 1e15), NOISE, 2),
    "as many rows as terms": (STEPS[:9], NOISE[:9], 8),
    "high degree": (STEPS, NOISE, 20),
    "a constant": (0 * STEPS, NOISE, 0),
}


@pytest.mark.parametrize(("x", "y", "degree"), AWKWARD.values(), ids=AWKWARD)
def test_awkward_data(x, y, degree):
    fit = regression.fit(x, y, degree=degree)
    assert fit.success
    np.testing.assert_allclose(fit.coefficients, exact_fit(x, y, degree), rtol=1e-14)


@given(
    st.lists(
        st.tuples(st.integers(-(10**6), 10**6), st.integers(-(10**9), 10**9)),
        min_size=3,
        unique_by=lambda row: row[0],
    )
)
def test_decimals_are_taken_as_written(rows):
    x, y = np.array(rows).T / 1000
    expected = exact_fit(x, y, 2, lambda value: Fraction(repr(value)))
    np.testing.assert_allclose(regression.fit(x, y).coefficients, expected, rtol=1e-14)


def test_absent_terms_are_exactly_zero():
    x = 2000 + STEPS
    assert regression.fit(x, 3 * x).coefficients.tolist() == [0, 3, 0]
    assert regression.fit(x, 0 * x).coefficients.tolist() == [0, 0, 0]


def test_predictions_survive_cancellation():
    x, y, degree = AWKWARD["years"]
    expected = np.polynomial.Chebyshev.fit(x, y, degree)(x)
    np.testing.assert_allclose(regression.fit(x, y, degree=degree).predict(x), expected, atol=1e-10)


def test_the_answer_is_the_same_without_x64():
    with jax.enable_x64(False):
        fit = regression.fit(1985 + STEPS, NOISE, method="ttrmil+")
    np.testing.assert_allclose(fit.coefficients, exact_fit(1985 + STEPS, NOISE, 2), rtol=1e-14)


def test_a_fit_cut_short_says_so():
    fit = regression.fit(STEPS, NOISE, maxiter=1)
    assert not fit.success
    assert not np.allclose(fit.coefficients, fit.direct)


def test_the_papers_runs_reach_the_minimiser_with_exact_steps():
    runs = regression.paper_runs("covid-global", line_search=jaxcg.Exact())
    assert [run.start for run in runs] == [3, 5, 21, 100]
    for run in runs:
        nine_months = [-2728685 / 42, 194928073 / 4620, -78301 / 308]
        np.testing.assert_allclose(run.coefficients, nine_months, rtol=1e-8)
        assert run.error < 1e-8


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        ([1, 2, 3], [1, 2, 3], {"holdout": 1}, "Too few rows"),
        ([5, 5, 5], [1, 2, 3], {}, "x is constant"),
        ([1, 1, 2], [1, 2, 3], {}, "3 distinct values"),
        ([1, 2, 3], [1, np.nan, 3], {}, r"y\[1\] is nan"),
        ([1, 2, 3], [1, 2], {}, "one y for each x"),
        ([[1, 2, 3]], [1, 2, 3], {}, "shape"),
        ([1, 2, 3], [1, 2, 3], {"degree": 1.5}, "whole number"),
        ([1, 2, 3], [1, 2, 3], {"holdout": -1}, "holdout"),
        ([1e-200, 2e-200, 3e-200], [1, 2, 5], {}, "other units"),
    ],
)
def test_bad_input(x, y, options, message):
    with pytest.raises(ValueError, match=message):
        regression.fit(x, y, **options)
