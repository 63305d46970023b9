"""The benchmark functions against values computed by other implementations, and known minima."""

import csv
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from jaxcg import problems

CHECKS = list(csv.DictReader(Path(__file__).with_name("check_values.csv").read_text().splitlines()))


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner)


def test_every_function_has_a_check_value():
    assert problems.names() == tuple(sorted(row["name"] for row in CHECKS))


def test_values_match_the_check_values():
    chosen = {row["name"]: problems.get(row["name"], int(row["n"])) for row in CHECKS}

    @jax.jit
    def evaluate(x):
        return {name: problem.fun(x[: problem.n]) for name, problem in chosen.items()}

    values = jax.tree.map(float, evaluate(0.5 + 0.1 * np.sin(np.arange(1, 13))))
    assert values == pytest.approx({row["name"]: float(row["value"]) for row in CHECKS}, rel=1e-11)


@pytest.mark.parametrize("name", problems.names())
def test_gradient_keeps_float32_and_needs_no_gather_or_scatter(name):
    problem = problems.get(name)
    traced = jax.make_jaxpr(jax.value_and_grad(problem.fun))(np.ones(problem.n, np.float32))
    assert [result.dtype for result in traced.out_avals] == [jnp.float32, jnp.float32]
    assert not [op for op in primitives(traced.jaxpr) if op.startswith(("gather", "scatter"))]


def test_closed_form_minima_are_stationary():
    i = np.arange(1.0, 13)
    minima = {
        "ext_beale": (np.tile([3, 0.5], 6), 0),
        "ext_wood": (np.ones(12), 0),
        "hager": (np.log(i) / 2, np.sum(np.sqrt(i) * (1 - np.log(i) / 2))),
        "dixon_price": (2 ** (2 ** (1 - i) - 1), 0),
        "ext_qp1": (np.sqrt(2.5 / 12) * (i < 12), 21.5**2 / 12),
        "linear_full_rank": (-np.ones(12), 488),
        "dixmaanl": (np.zeros(12), 1),
    }
    for name, (x, least) in minima.items():
        value, gradient = jax.jit(jax.value_and_grad(problems.get(name, 12).fun))(x)
        assert value == pytest.approx(least, abs=1e-11), name
        np.testing.assert_allclose(gradient, 0, atol=1e-11, err_msg=name)


@pytest.mark.parametrize(
    ("name", "start", "expected"),
    [
        ("freuroth", None, [0.5, -2, 0, 0]),
        ("diagonal_1", None, [0.25] * 4),
        ("diagonal_2", None, [1, 1 / 2, 1 / 3, 1 / 4]),
        ("genrose", None, [0.2, 0.4, 0.6, 0.8]),
        ("discrete_boundary_value", None, [-0.16, -0.24, -0.24, -0.16]),
        ("Sphere", 3, [3, 3, 3, 3]),
        ("sphere", [1, 2, 3], [1, 2, 3, 1]),
    ],
)
def test_starts(name, start, expected):
    x0 = problems.get(name, 4, start=start).x0
    assert x0.dtype == jnp.float64
    np.testing.assert_allclose(x0, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "ext_rosenbrok"}, "Did you mean ext_rosenbrock"),
        ({"name": "ext_powell", "n": 6}, "multiple of 4"),
        ({"name": "booth", "n": 4}, "exactly 2"),
        ({"name": "dqdrtic", "n": 2}, "at least 3"),
        ({"name": "sphere", "n": 0}, "at least 1"),
        ({"name": "sphere", "n": 2.5}, "whole number"),
        ({"name": "booth", "start": [1, 2, 3]}, "between 1 and n = 2"),
    ],
)
def test_bad_requests_name_the_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        problems.get(**arguments)
