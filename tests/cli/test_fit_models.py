"""jaxcg fit with formulas, weights and baselines."""

import json
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import scipy.optimize
from click.testing import CliRunner

import jaxcg
from jaxcg.cli import main
from jaxcg.cli.fit import curves

X = np.linspace(0, 20, 80)
SIGMA = 0.05 + 0.002 * X
NOISE = np.random.default_rng(0).normal(size=len(X))
LAB = "lab.csv --x time --y signal --sigma error --model a*exp(-x/tau)+c"


def fit(line, status=0):
    result = CliRunner().invoke(main, ["fit", *line.split()], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in line else result.output


def save(x, y):
    np.savetxt("t.csv", np.column_stack([x, y]), header="x y")


def values(report):
    return {each["name"]: each["value"] for each in report["parameters"]}


def decay(x, a, tau, c):
    return a * np.exp(-x / tau) + c


def peak(x, height, centre, width, baseline=0, slope=0):
    return height * np.exp(-(((x - centre) / width) ** 2) / 2) + baseline + slope * (x - x[0])


@pytest.fixture
def signal():
    y = decay(X, 5, 3.5, 0.7) + SIGMA * NOISE
    rows = [";".join(map(str, row)).replace(".", ",") for row in zip(X, y, SIGMA, strict=True)]
    lines = ["Messung 7, Probe B;;", "", "time;signal;error", "µs;mV;mV", *rows]
    Path("lab.csv").write_bytes("\r\n".join(lines).encode("cp1252"))
    return y


def test_a_formula_on_a_lab_file_agrees_with_scipy(signal):
    popt, pcov = scipy.optimize.curve_fit(decay, X, signal, [5, 3, 1], SIGMA)
    stderr, chisq = np.sqrt(np.diag(pcov)), np.sum(((decay(X, *popt) - signal) / SIGMA) ** 2)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        text = fit(f"{LAB} -o fit.svg")
    rows = {line.partition(" ")[0]: line.split()[1:] for line in text.splitlines()}
    for name, value, error in zip(("a", "tau", "c"), popt, stderr, strict=True):
        assert [*map(float, rows[name])] == pytest.approx([value, error], abs=error / 100)
    assert f"Chi-square {chisq:.6g}, 77 degrees" in text and "Warning" not in text
    assert ["(tau,", "c)", f"{pcov[1, 2] / stderr[1] / stderr[2]:+.3f}"] in map(
        str.split, text.splitlines()
    )
    figure = Path("fit.svg").read_text(encoding="utf-8")
    for part in ("time (µs)", "signal (mV)", "95% confidence band", "residual", "LineCollection"):
        assert part in figure


def test_starts_by_name_fixed_values_and_absolute_errors(signal):
    popt, pcov = scipy.optimize.curve_fit(
        lambda x, a, tau: decay(x, a, tau, 0.7), X[:-3], signal[:-3], [5, 3], SIGMA[:-3], True
    )
    report = fit(f"{LAB} --p0 tau=2 --fix c=0.7 --absolute-sigma --holdout 3 --json")
    np.testing.assert_allclose(report["coefficients"], [*popt, 0.7], rtol=1e-6)
    np.testing.assert_allclose(report["stderr"][:2], np.sqrt(np.diag(pcov)), rtol=1e-4)
    assert (report["dof"], report["parameters"][2]["flag"]) == (75, "fixed")
    assert (report["x_unit"], report["x_origin"], report["y_unit"]) == ("µs", None, "mV")


def test_a_polynomial_takes_weights(signal):
    expected, covariance = np.polyfit(X, signal, 2, w=1 / SIGMA, cov=True)
    report = fit("lab.csv --sigma error --json")
    np.testing.assert_allclose(report["coefficients"], expected[::-1], rtol=1e-7)
    np.testing.assert_allclose(report["stderr"], np.sqrt(np.diag(covariance))[::-1], rtol=1e-6)
    line = fit("lab.csv --sigma error --fix c2=0 --json")["coefficients"]
    np.testing.assert_allclose(line[1::-1], np.polyfit(X, signal, 1, w=1 / SIGMA), rtol=1e-7)


def test_a_formula_may_use_the_name_of_the_column_and_lambda(signal):
    report = fit("lab.csv --x time --y signal --model a*e^(-lambda*time)+c --p0 5,0.3,1 --json")
    assert values(report) == pytest.approx({"a": 5, "lambda": 1 / 3.5, "c": 0.7}, rel=0.05)
    assert "e is the constant" in report["notes"][-1]


@pytest.mark.parametrize("background", [(), (4,), (4, 0.1)], ids=["none", "constant", "linear"])
def test_a_peak_gets_the_baseline_that_it_stands_on(background):
    truth = (5, 12, 0.8, *background)
    y = peak(X, *truth) + 0.05 * NOISE
    save(X, y)
    report = fit("t.csv --model gaussian --json")
    expected = scipy.optimize.curve_fit(peak, X, y, truth)[0]
    np.testing.assert_allclose(report["coefficients"], expected, rtol=1e-5)
    assert ["baseline" in note for note in report["notes"]] == [True] * bool(background)


def test_a_peaks_width_is_positive():
    save(X, peak(X, 5, 12, 0.8))
    assert values(fit("t.csv --model gaussian --p0 centre=12 --json"))["width"] == pytest.approx(
        0.8
    )


def test_a_peak_that_is_denied_its_baseline_has_a_warning():
    save(X, peak(X, 5, 12, 0.8, 1) + 0.05 * NOISE)
    assert "Warning: the residuals run in a pattern" in fit(
        "t.csv --model gaussian --baseline none"
    )


def test_a_decay_gets_a_baseline_and_growth_only_on_request():
    save(X, decay(X, 5, 3.5, 0.7))
    expected = {"initial": 5, "rate": -1 / 3.5, "baseline": 0.7}
    assert values(fit("t.csv --model exponential --json")) == pytest.approx(expected)
    save(X, decay(X, 5, -9, 20))
    assert [*values(fit("t.csv --model exponential --json"))] == ["initial", "rate"]
    expected = {"initial": 5, "rate": 1 / 9, "baseline": 20}
    assert values(fit("t.csv --model exponential --baseline --json")) == pytest.approx(expected)


@pytest.mark.parametrize("header", ["t", "t (s)", "t [µs]", "t/s", "T"])
def test_a_formula_finds_its_column(header):
    rows = np.column_stack([SIGMA, decay(X, 5, 3.5, 0.7), X])
    np.savetxt("t.csv", rows, "%.17g", ",", header=f"c,signal,{header}")
    report = fit("t.csv --y signal --x t --model a*exp(-t/tau)+c --json")
    assert values(report) == pytest.approx({"a": 5, "tau": 3.5, "c": 0.7})
    assert "c is a parameter" in report["notes"][0]
    name = header[0]
    report = fit(f"t.csv --y signal --model {name.swapcase()}*exp(-{name}/tau)+b --json")
    assert values(report) == pytest.approx({name.swapcase(): 5, "tau": 3.5, "b": 0.7})


def test_bounds_join_those_of_a_file(signal):
    sides = [0, 0, 0.8], [np.inf, 3, np.inf]
    expected = scipy.optimize.curve_fit(decay, X, signal, [5, 2, 1], SIGMA, bounds=sides)[0]
    report = fit(f"{LAB} --bound tau=:3 --bound c=0.8:,a=0: --json")
    np.testing.assert_allclose(report["coefficients"], expected, rtol=1e-6)
    assert report["parameters"][1]["flag"] == "on its upper bound"
    Path("m.py").write_text("bounds = (0, [1, 2])\ndef f(x, a, b):\n    return a * x + b\n")
    save(X, 5 * X + 9)
    assert values(fit("t.csv --model m.py:f --bound a=:3 --json")) == {"a": 3, "b": 2}


def test_a_robust_loss_finds_its_scale_in_any_unit():
    y = 1e-6 * (decay(X, 5, 3.5, 0.7) + 0.05 * NOISE + 30 * (np.arange(len(X)) % 19 == 7))
    save(X, y)
    line = "t.csv --model a*exp(-x/tau)+c --loss cauchy --json"
    report = fit(line)
    assert report["f_scale"] == pytest.approx(2 * 0.05e-6, rel=0.3)
    clean = y < 2e-5
    popt, pcov = scipy.optimize.curve_fit(decay, X[clean], 1e6 * y[clean], [5, 3, 1])
    assert np.all(
        abs(np.multiply(report["coefficients"], [1e6, 1, 1e6]) - popt) < pcov.diagonal() ** 0.5
    )
    how = {"method": "trf", "loss": "cauchy", "f_scale": 2, "ftol": 1e-14}
    expected = scipy.optimize.curve_fit(decay, X, 1e6 * y, [5, 3, 1], **how)[0] / [1e6, 1, 1e6]
    np.testing.assert_allclose(fit(f"{line} --f-scale 2e-6")["coefficients"], expected, rtol=1e-4)


def test_counts_and_their_profile_interval():
    counts = np.array([0, 3, 1, 0, 2, 4])
    save(np.arange(1, 7), counts)
    line = "t.csv --model rate*x --loss poisson --intervals"
    (rate,) = fit(f"{line} --json")["parameters"]
    assert rate["value"] == pytest.approx(10 / 21)
    for end in (rate["lower"], rate["upper"]):  # the likelihood ratio of 10 events
        assert 2 * (21 * end - 10 - 10 * np.log(21 * end / 10)) == pytest.approx(3.84146, rel=1e-4)
    text = fit(line)
    assert f"{rate['lower']:.3f} to {rate['upper']:.3f}" in text and "Deviance" in text


def test_each_group_is_fitted_and_a_failure_loses_no_other():
    slopes = {"NA": 2, "007": 3, "7": 4, "_$x^$": 5}
    rows = [f"{name},{x},{k * x + (-1) ** x}" for x in range(6) for name, k in slopes.items()]
    Path("t.csv").write_text("\n".join(["kind,t,y", *rows, "one,1,1", "none,1,NA", ",1,1"]))
    expected = [
        np.polyfit(range(6), [k * x + (-1) ** x for x in range(6)], 1) for k in (2, 3, 4, 5)
    ]
    for model in ("--degree 1", "--model b+a*t"):
        report = fit(f"t.csv --by kind {model} --json", 3)
        *good, one, none = report["groups"]
        assert [group["group"] for group in report["groups"]] == [*slopes, "one", "none"]
        np.testing.assert_allclose([group["coefficients"][::-1] for group in good], expected)
        assert "Too few rows" in one["error"] and not (none["success"] or report["success"])
        assert "Left out 2 rows" in report["notes"][0]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        text = fit("t.csv --by kind --model b+a*t --intervals --holdout 1 -o fit.svg", 3)
    row = next(line for line in text.splitlines() if line.startswith("007"))
    assert " 3.000 ± " in row and "95%" in text and "held-out x" in text
    assert all(f">{name}<" in Path("fit.svg").read_text() for name in [*slopes, "one (no fit)"])


def test_the_rows_of_a_wide_table_as_groups():
    Path("t.csv").write_text("place,2001,2002,2003,2004\nPeru,1,2,,4\nChad,0,3,6,9\n")
    groups = fit("t.csv --by place --degree 1 --json")["groups"]
    found = [(each["group"], each["rows"], each["coefficients"][1]) for each in groups]
    assert found == [("Peru", 3, 1), ("Chad", 4, 3)]


@pytest.mark.parametrize(
    ("label", "step", "is_advised"), [("plate", 1, False), ("Rep", 50, False), ("drug", 50, True)]
)
def test_replicates_are_not_taken_for_series(label, step, is_advised):
    rows = [f"{name},{x},{10 * x + step * k}" for k, name in enumerate("AB") for x in range(9)]
    Path("t.csv").write_text("\n".join([f"{label},x,y", *rows]))
    text = fit("t.csv")
    assert ("--where" in text) == (f"--by {label}" in text) == is_advised


SHAPES = {
    "exponential": lambda z: np.exp(z / 2),
    "logistic": lambda z: 1 / (1 + np.exp(-z)),
    "gompertz": lambda z: np.exp(-np.exp(-z)),
    "gaussian": lambda z: np.exp(-(z**2) / 2),
}


@pytest.mark.parametrize("name", curves.FORMULAS)
def test_named_curves_find_their_starts_in_any_units(name):
    generator = np.random.default_rng(0)
    for origin, span in [(0, 1e-6), (1990, 30), (1.7e9, 86400), (738000, 400)]:
        u = generator.uniform(0, 1, 60)
        z = (u - generator.uniform(0.3, 0.7)) * generator.choice([-20, -6, 6, 20])
        height = generator.choice([-1e-9, 1, 1e9])
        noise = 0.02 * height * generator.normal(size=60)
        x, y = origin + span * u, height * SHAPES[name](z) + noise
        found = jaxcg.curve_fit(curves.named(name, "none", x).model, x, y)
        assert found.success and found.chisq <= np.sum(noise**2)


@pytest.mark.parametrize("name", ["logistic", "gompertz"])
def test_a_step_so_steep_that_exp_overflows_in_its_tail(name):
    x = np.arange(2000.0)
    with np.errstate(over="ignore"):
        save(x, 7 * SHAPES[name](0.8 * (x - 1500)))
    report = fit(f"t.csv --model {name} --json")
    np.testing.assert_allclose(report["coefficients"], [7, 0.8, 1500], rtol=1e-6)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("--sigma z", 1, "row 3, column 'z': '0' is not positive"),
        ("--model 2*x", 1, "no parameter"),
        ("--model a*x+b --p0 1", 1, "1 values for the 2 parameters a, b"),
        ("--model a*x+b --p0 c=1", 1, "--p0 names 'c'"),
        ("--model a*x+b --fix b", 2, "NAME=NUMBER"),
        ("--model a*x+b --fix b=1,b=2", 2, "once for each"),
        ("--model a+b*x+c*x^2+d*x^3", 1, "Too few rows"),
        ("--model a*x --baseline", 2, "--baseline is not for"),
        ("--model a*x --absolute-sigma", 2, "needs --sigma"),
        ("--model a*x --bound k=0:1", 1, "--bound names 'k', but the parameters are a."),
        ("--model a*x --bound a=1", 2, "NAME=LOW:HIGH"),
        ("--model a*x --bound a=2:1", 2, "the low end comes first"),
        ("--model a*x --f-scale 2", 2, "needs a robust --loss"),
        ("--model a*x --loss poisson --sigma y", 2, "Leave out --sigma"),
        ("--model a*exp(-t/tau)", 1, "(a, t, tau) is the column of x, 'x'"),
        ("--model a*x --by w", 1, "no column 'w'"),
        ("--model a*x --by z --fix b=1", 1, "No group of 'z' can be fitted. --fix names 'b'"),
        ("--sigma y -m prp", 2, "--method is not for --model polynomial with --sigma"),
    ],
)
def test_bad_input(line, status, message):
    Path("t.csv").write_text("x,y,z\n1,2,1\n2,3,0\n3,5,1\n")
    assert message in fit(f"t.csv {line}", status)
