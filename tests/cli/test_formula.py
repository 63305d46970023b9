"""The formulas of jaxcg fit."""

import math

import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcg.cli.fit import formula


def value(text, **values):
    return float(formula.parse(text).evaluate(values))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("8/4/2 - 1 - 1", -1),
        ("-x^2", -9),
        ("2*x^2 + 1", 19),
        ("2^x^2", 512),
        ("2**-x * 8", 1),
        ("2^-2 + 10^30", 1e30),
        ("(-x)^3", -27),
        ("x^0.5", math.sqrt(3)),
        ("1e-3 + .5 + 2. + 1E2", 102.501),
        ("ln(e) + cos(pi) + arctan(1)", math.pi / 4),
        ("9^9^9^9", math.inf),
    ],
)
def test_arithmetic(text, expected):
    assert value(text, x=3.0) == pytest.approx(expected)


@pytest.mark.parametrize("name", formula.FUNCTIONS)
def test_each_function_is_that_of_math(name):
    for x in (0.3, jax.numpy.asarray(0.3)):
        assert value(f"{name}(x)", x=x) == pytest.approx(getattr(math, name, abs)(0.3))


def test_a_whole_power_has_a_second_derivative_at_zero():
    parsed = formula.parse("x^1 + x^2")
    assert jax.jit(jax.hessian(lambda x: parsed.evaluate({"x": x})))(0.0) == 2


def test_parameters_come_in_the_order_written():
    assert formula.parse("N_0*exp(-lambda*x) + pi*τ + N_0").names == ("N_0", "lambda", "x", "τ")


SUMS = st.recursive(
    st.sampled_from(["x", "2.0", "0.5"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
    ),
    max_leaves=6,
)


@given(SUMS)
def test_precedence_is_pythons(text):
    try:
        expected = eval(text, {"x": 1.25})
    except ArithmeticError:
        return
    if isinstance(expected, float):
        assert value(text.replace("**", "^"), x=1.25) == pytest.approx(expected)


@given(st.text("ax1.e+-*/^(), _'²", max_size=12))
def test_any_text_is_read_or_refused_with_its_place(text):
    try:
        assert formula.parse(text).steps
    except ValueError as error:
        assert "at character" in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"character 2: found 'x' where an operator such as \* should"),
        ("a*exp(-x", r"character 9: it ends where .*'\)'"),
        ("a*x)", r"found '\)'"),
        ("a*", "it ends where a number"),
        ("", "it ends"),
        ("a*Exp(x)", "no function 'Exp'. Did you mean exp"),
        ("a(x+1)", r"write a\*\(...\)"),
        ("a*exp", "needs brackets"),
        ("a*np.exp(x)", "name alone"),
        ("0,5*x", "decimal point"),
        ("y = a*x", "right-hand side"),
        ("a*x²", r"'x²'"),
        ("a*x[0]", r"'\[' is not allowed"),
        ("a if x else b", "found 'if'"),
        ("open('made', 'w')", "no function 'open'"),
        ("__import__('os')", "'_' is not allowed"),
        ("1e999*x", "too large"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        formula.parse(text)


def test_the_limits_are_where_they_are_said_to_be():
    terms, depth = formula.MAX_LENGTH // 2, formula.MAX_DEPTH
    assert value("+x" * terms, x=1.0) == terms
    assert value("(" * depth + "x" + ")" * depth, x=1.0) == 1
    with pytest.raises(ValueError, match="the limit is 1,000"):
        formula.parse("+x" * terms + " ")
    for opening, closing in (("(", ")"), ("-", ""), ("x^", ""), ("exp(", ")")):
        with pytest.raises(ValueError, match="more than 50 deep"):
            formula.parse(opening * (depth + 1) + "x" + closing * (depth + 1))
