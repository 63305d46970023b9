"""Each rule by itself, before the solver's safeguards can hide a fault.

g is the new gradient, p the previous one, d the previous direction, and y = g - p.
"""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.linalg import norm

from jaxcg import Products
from jaxcg.directions import CATALOG
from tests.directions import reference

RULES = [name for name, entry in CATALOG.items() if entry.rule]
UMW_VARIANTS = [{"beta": beta, "theta": theta} for beta in ("ttumw", "umw") for theta in (1, 2)]


def coefficients(name, g, p, d, step=1.0, **constants):
    return CATALOG[name].rule(Products.from_vectors(g, p, d, step=step), **constants)


def direction(name, g, p, d, step=1.0, **constants):
    g, p, d = np.array([g, p, d], float)
    beta, theta, spectral = map(float, coefficients(name, g, p, d, step, **constants))
    return -spectral * g + beta * d + theta * (g - p)


def slope(name, g, p, d, step=1.0, **constants):
    return np.dot(g, direction(name, g, p, d, step, **constants))


def rounding(g, new):
    """The error allowed in g'new."""
    return 1e-9 * norm(g) * (norm(g) + norm(new))


@st.composite
def moves(draw, curvature=None):
    """g, p and d of unlike lengths, with p'd < 0. `curvature` bounds g'd / |p'd|."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    g, p, d = rng.normal(size=(3, 3)) * 10 ** rng.uniform(-1, 1, size=(3, 1))
    d *= -np.sign(p @ d)
    if curvature:
        g += (rng.uniform(*curvature) * -(p @ d) - g @ d) / (d @ d) * d
    return g, p, d


steps = st.floats(0.01, 10)
mus = st.sampled_from([1e-6, 1e-3, 0.1, 1.0, 10.0])


def test_the_catalog_has_every_name():
    names = "fr prp prp+ hs hs+ cd dy ls dl dl+ hz dk ttprp tths jyjll fmsd zhs zprp rmil rmil+"
    assert set(RULES) == {*names.split(), "ttrmil", "ttrmil+", "umw", "ttumw"}
    assert set(CATALOG) - set(RULES) == {"auto", "beale"}


@given(moves())
def test_products_are_those_that_their_names_say(move):
    vectors = dict(zip("gpd", move, strict=True), y=move[0] - move[1])
    products = Products.from_vectors(*move)
    for name in ("gg", "gy", "gd", "yy", "dy", "dd", "pp", "gp", "py", "pd"):
        assert getattr(products, name) == pytest.approx(vectors[name[0]] @ vectors[name[1]])


@pytest.mark.parametrize("name", RULES)
@given(move=moves(), step=steps)
def test_rule_is_its_published_formula(name, move, step):
    expected = reference.direction(name, *move, step)
    assert direction(name, *move, step) == pytest.approx(expected, abs=1e-9 * norm(expected))


@pytest.mark.parametrize(
    ("name", "constants", "expected"),
    [
        ("ttrmil+", {}, (-1.92201835, -1.64449541)),
        ("ttrmil", {}, (-1.92201835, -1.64449541)),
        ("ttprp", {}, (-2.05, -1.6125)),
        ("ttumw", {}, (-2.47748966, -1.47785402)),
        ("jyjll", {}, (-2.54444080, -1.49416776)),
        ("fmsd", {}, (-2.54444080, -1.49416776)),
        ("fmsd", {"mu": 1}, (-2.14978973, -1.61256308)),
    ],
)
def test_reference_values(name, constants, expected):
    new = direction(name, (0.5, 2), (2, 0), (-2, 0.6), **constants)
    assert new == pytest.approx(expected, abs=1e-8)


# What is true


@pytest.mark.parametrize("name", ["ttprp", "tths", "ttrmil", "zhs", "zprp"])
@given(move=moves())
def test_three_term_rules_have_the_slope_of_steepest_descent(name, move):
    g, new = move[0], direction(name, *move)
    assert g @ new == pytest.approx(-g @ g, abs=rounding(g, new))


@pytest.mark.parametrize("name", ["zhs", "zprp"])
@given(move=moves(), mu=mus)
def test_guarded_divisor_bounds_the_direction(name, move, mu):
    assert norm(direction(name, *move, mu=mu)) <= np.sqrt(1 + mu**-2) * norm(move[0]) * (1 + 1e-9)


def test_tths_restarts_on_a_flat_line_but_not_on_a_negative_numerator():
    p, d = (1, 0), (-1, 0)
    assert direction("tths", (1 - 1e-9, 1), p, d) == pytest.approx([-1, -1])
    assert coefficients("tths", (0.5, 0.1), p, d).beta == pytest.approx(-0.48)


@given(moves())
def test_ttrmil_plus_identities(move):
    g, p, d = move
    new = direction("ttrmil+", *move)
    excess = 0 if 0 <= g @ p <= g @ g else -(g @ d) * (g @ (g - p)) / (d @ d)
    assert g @ new == pytest.approx(-g @ g + excess, abs=rounding(g, new))


@given(moves(curvature=(-0.1, 1)), st.floats(0.8062, 3))
def test_ttrmil_plus_keeps_sufficient_descent_after_a_wolfe_step(move, last_descent):
    g, p, d = move
    d = d * last_descent * (p @ p) / -(p @ d)
    assert slope("ttrmil+", g, p, d) <= -0.806 * g @ g


@pytest.mark.parametrize("variant", UMW_VARIANTS, ids=str)
@given(move=moves())
def test_ttumw_identities(variant, move):
    g, p, d = move
    shift = norm(g) / norm(p) + (variant["beta"] == "umw")
    beta = g @ g / (d @ d - shift * g @ d)
    other = g @ (g - p) / (d @ d) if variant["theta"] == 1 else 1
    new = direction("ttumw", *move, **variant)
    assert g @ new == pytest.approx(-g @ g + (g @ d) * (beta - other), abs=rounding(g, new))


@pytest.mark.parametrize("variant", UMW_VARIANTS, ids=str)
def test_ttumw_variants_agree_after_an_exact_step(variant):
    beta, theta, _ = coefficients("ttumw", (0, 3), (1, 1), (-2, 0), **variant)
    assert (beta, theta) == (9 / 4, 0)


@pytest.mark.parametrize("name", ["jyjll", "fmsd"])
@given(move=moves(), mu=mus)
def test_spectral_rules_descend_after_any_step(name, move, mu):
    (g, p, d), constants = move, {"mu": mu} if name == "fmsd" else {}
    new = direction(name, *move, **constants)
    assert g @ new <= -g @ g + rounding(g, new)
    assert 0 <= coefficients(name, *move, **constants).beta <= g @ new / (p @ d) * (1 + 1e-9)


@pytest.mark.parametrize("name", ["jyjll", "fmsd"])
@given(move=moves())
def test_rounding_cannot_make_a_spectral_beta_negative(name, move):
    _, p, d = move
    assert coefficients(name, d / 3, p, d).beta >= 0


@given(moves(curvature=(-0.99, 2)), steps)
def test_dai_yuan_descends_after_a_wolfe_step(move, step):
    _, p, d = move
    assert slope("dy", *move, step) == pytest.approx(coefficients("dy", *move, step).beta * (p @ d))
    assert slope("dy", *move, step) < 0


@pytest.mark.parametrize("name", ["dl", "dl+"])
@given(move=moves(), step=steps, t=st.floats(0, 2))
def test_dai_liao_conjugacy(name, move, step, t):
    g, p, d = move
    y = g - p
    assume(name == "dl" or g @ y / (d @ y) > 0)
    new = direction(name, *move, step, t=t)
    assert y @ new == pytest.approx(-t * step * g @ d, abs=rounding(y, new))
    assert direction(name, *move, step, t=0) == pytest.approx(direction("hs", *move))


@pytest.mark.parametrize(("name", "bound"), [("hz", 7 / 8), ("dk", 3 / 4)])
@given(move=moves())
def test_descent_before_truncation(name, bound, move):
    g, p, d = move
    floor = (p if name == "hz" else g) @ d
    new = direction(name, *move, eta=-np.sign(floor) * np.inf)  # which puts the floor at -inf
    assert g @ new <= -bound * g @ g + rounding(g, new)


# What the papers claim, and is false


def test_ttrmil_plus_breaks_theorem_3_1_on_a_convex_quadratic():
    """The third direction on (x^2 + 5 y^2) / 2 from (5, 1), after strong Wolfe steps."""
    first, second, third = (5, 5), (7 / 2, -5 / 2), np.array([-1 / 4, -1])
    d = direction("ttrmil+", second, first, (-5, -5))
    assert d == pytest.approx([-5, 2 / 5])
    new = direction("ttrmil+", third, second, d)
    assert new == pytest.approx([223 / 592, 281 / 296])
    assert third @ new / (third @ third) == pytest.approx(-2471 / 2516)


@pytest.mark.parametrize(("g", "expected"), [((-0.1, -0.2), -0.0425), ((-1, -4), 10)])
def test_ttrmil_plus_in_the_case_that_its_proof_omits(g, expected):
    assert slope("ttrmil+", g, (1, 0), (-1, 1)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("g", "expected"),
    [
        ((-0.1, 4), (-14.9521, -13.4411, -14.4182, -12.9072)),
        ((-0.1, 8.5), (-31.3038, -24.1678, 65.1942, 72.3302)),
        ((-0.1, 9.5), (81.4142, 90.3502, -279.6262, -270.6902)),
    ],
)
def test_ttumw_can_point_uphill_after_a_strong_wolfe_step(g, expected):
    slopes = [slope("ttumw", g, (1, 0), (-1, 0), **variant) for variant in UMW_VARIANTS]
    assert slopes == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("name", "expected"), [("hs", 0.000286), ("dl", 0.000262)])
def test_hs_and_dai_liao_can_point_uphill_after_a_strong_wolfe_step(name, expected):
    assert slope(name, (-0.04, 0.01), (1, 0), (-1, 1), 0.1) == pytest.approx(expected, abs=1e-6)


def test_dai_yuan_multiplies_the_direction_and_not_the_move():
    assert slope("dy", (-0.1, 1), (1, 0), (-1, 0), 0.01) == pytest.approx(-0.91818, abs=1e-5)
