"""The commands fit, robot, heat and demo."""

import itertools
import json
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import scipy.optimize
from click.testing import CliRunner
from PIL import Image

from jaxcg.applications import heat
from jaxcg.cli import main


def run(line, *more, status=0):
    result = CliRunner().invoke(main, [*line.split(), *more], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def report(line, *more, status=0):
    return json.loads(run(line, *more, "--json", status=status).stdout)


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def test_fit_a_file_from_a_german_spreadsheet():
    rows = [f"{day + 1:02}.03.2024;{1000 + 2 * day + day**2 / 2:_.1f}" for day in range(6)]
    text = "Bericht\r\n\r\nTag;Fälle\r\n" + "\r\n".join(rows).replace(".0\r", "\r")
    text = text.replace(".5", ",5").replace("_", ".")
    Path("t.csv").write_bytes(text.encode("cp1252"))
    fit = report("fit t.csv --x tag --y FÄLLE --degree 2 --holdout 1")
    assert fit["coefficients"] == fit["direct_coefficients"] == [1000, 2, 0.5]
    assert (fit["x_unit"], fit["x_origin"], fit["rows_fitted"]) == ("days", "2024-03-01", 5)
    assert fit["holdout"][0]["predicted"] == 1022.5
    assert is_png("fit.png")


def test_fit_keeps_names_plain():
    name = r"$\cost_$ <b>"
    Path("t.csv").write_text(f"年,{name}\n1,1\n2,4\n3,9\n", encoding="utf-8")
    assert name in run("fit t.csv -o fit.svg").stdout
    assert Path("fit.svg").stat().st_size


def test_fit_a_papers_table_by_name():
    output = run("fit covid-global").stdout
    for expected in (
        "-25932.267857",
        "371532.2679",
        "+46.03%",
        "ttrmil+",
        "Sulaiman",
        "no forecast",
    ):
        assert expected in output


def test_fit_offers_an_option_that_works():
    Path("t.csv").write_text("x,y\n1,1\n2,low\n3,9\n4,16\n")
    assert "row 3, column 'y'" in run("fit t.csv", status=1).stderr
    assert not Path("fit.png").exists()
    assert report("fit t.csv --skip-rows 3")["coefficients"] == [0, 0, 1]


def test_fit_a_long_file_with_the_newest_rows_first():
    rows = [
        f"{p},2021-03-0{d},{k * d}" for d in (6, 5, 4, 3, 2, 1) for p, k in (("A", 1), ("B", 3))
    ]
    Path("t.csv").write_text("\n".join(["place,date,total", *rows]).replace(",12", ",NA"))
    assert "--where place=A" in run("fit t.csv").stdout
    fit = report("fit t.csv --where place=B --degree 1 --holdout 1")
    assert fit["coefficients"] == [3, 3] and fit["holdout"][0]["date"] == "2021-03-01"
    assert "Left out 1 row" in fit["notes"][0] and "are the oldest" in fit["notes"][1]


def test_fit_a_wide_file_and_show_its_dates():
    Path("t.csv").write_text("place,1/30/20,1/31/20,2/1/20,2/2/20\nA,1,2,3,4\nB,0,1,4,9\n")
    assert "wide table" in run("fit t.csv --x date --y cases", status=1).stderr
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        output = run("fit t.csv --where place=B --holdout 1 -o fit.svg").stdout
    assert ["2020-02-02", "9", "9", "0", "+0.00%"] in map(str.split, output.splitlines())
    assert ">01 Feb" in Path("fit.svg").read_text()


def test_a_polynomials_standard_errors_are_numpys():
    x, y = np.arange(9.0), np.random.default_rng(0).normal(size=9)
    np.savetxt("t.csv", np.column_stack([x, y]), header="x y")
    expected = np.sqrt(np.diag(np.polyfit(x, y, 2, cov=True)[1]))[::-1]
    np.testing.assert_allclose(report("fit t.csv")["stderr"], expected)


def test_fit_a_named_curve_to_dates_as_scipy_does():
    def logistic(x, limit, rate, midpoint):
        return limit / (1 + np.exp(-rate * (x - midpoint)))

    days = np.arange(60)
    y = logistic(days, 5e6, 0.2, 31.5) + np.random.default_rng(0).normal(0, 1e5, 60)
    rows = [f"{np.datetime64('2021-03-01') + np.timedelta64(day, 'D')},{y[day]}" for day in days]
    Path("t.csv").write_text("\n".join(["date,total", *rows]))
    popt, pcov = scipy.optimize.curve_fit(logistic, days[:-2], y[:-2], [5e6, 0.2, 31.5])
    fit = report("fit t.csv --model Logistic --holdout 2")
    np.testing.assert_allclose([each["value"] for each in fit["parameters"]], popt, rtol=1e-6)
    np.testing.assert_allclose(fit["stderr"], np.sqrt(np.diag(pcov)), rtol=1e-4)
    assert fit["parameters"][2]["date"] == "2021-04-01"
    assert fit["holdout"][1]["predicted"] == pytest.approx(logistic(59, *popt))


def test_fit_a_function_from_a_file_and_flag_what_is_not_determined():
    Path("t.csv").write_text("x,y\n1,2.1\n2,3.9\n3,6.1\n4,7.9\n5,10\n")
    Path("m.py").write_text(
        "import math\ndef line(x, a, b, c):\n    return a * b * x + c\n"
        "def plain(x, a):\n    return math.exp(a) * x\n"
        "def broken(x, a):\n    return math.epx(a) * x\n"
    )
    lines = run("fit t.csv --model m.py:line --p0 1,1,0").stdout.splitlines()
    assert [line.split()[0] for line in lines if "not determined" in line] == ["a", "b"]
    (a,) = report("fit t.csv --model m.py:plain --p0 1")["coefficients"]
    assert np.exp(a) == pytest.approx(109.8 / 55)  # sum(x * y) / sum(x * x)
    assert "m.py, line 7" in run("fit t.csv --model m.py:broken", status=1).stderr


def test_robot_saves_the_panels_and_an_animation():
    tracking = report("robot --animation arm.gif")
    assert np.shape(tracking["angles"]) == (200, 2)
    assert tracking["max_error"] <= 1e-5
    assert is_png("robot.png")
    with Image.open("arm.gif") as movie:
        assert movie.n_frames == 100


def test_robot_plans_a_motion_within_its_limits():
    plan = report("robot --plan")
    headings = np.cumsum(plan["angles"], 1)
    joints = np.cumsum(np.exp(1j * headings) * [1, 0.8, 0.5], 1)
    np.testing.assert_allclose(joints[:, -1], np.array(plan["targets"]) @ [1, 1j], atol=1e-10)
    speeds = np.diff(plan["angles"], axis=0) / 0.05
    assert abs(speeds).max() == pytest.approx(0.23)
    assert plan["effort"] == pytest.approx(0.05 * np.sum(speeds**2))
    points = np.linspace(np.c_[np.zeros(200), joints[:, :-1]], joints, 1000)
    assert abs(points - (0.9 - 0.4j)).min() == pytest.approx(0.3, abs=1e-5)
    assert is_png("robot.png")
    assert "No plan was found" in run("robot --plan --max-speed 0.1", status=3).stdout


def test_robot_reports_the_times_of_unreachable_targets():
    Path("path.csv").write_text("t,x,y\n0,1,1\n0.5,3,0\n1,3,1\n1.5,1,0\n2,0,9\n")
    assert "3 unreachable, at t = 0.5 to 1, 2" in run("robot --path path.csv", status=3).stdout
    tracking = report("robot --path path.csv", status=3)
    assert tracking["unreachable_times"] == [0.5, 1, 2]
    assert tracking["tracked"] == [True, False, False, True, False]


def test_heat_from_a_case_and_from_the_same_readings_in_a_file():
    made = report("heat --case b --seed 5")
    assert made["relative_error"] <= 0.12
    places = itertools.product(heat.TIMES[1:], heat.SENSOR_X, heat.SENSOR_Y)
    readings = heat.experiment("B", seed=5).readings.ravel().tolist()
    rows = [f"{t:g},{x},{y},{theta!r}" for (t, x, y), theta in zip(places, readings, strict=True)]
    Path("r.csv").write_text("\n".join(["tau,x,y,theta", *rows[::-1]]))
    np.testing.assert_allclose(report("heat --readings r.csv")["biot"], made["biot"])
    Path("r.csv").write_text("\n".join(["tau,x,y,theta", *rows[1:]]))
    assert "x = 0, y = 0 has 0 readings" in run("heat --readings r.csv", status=1).stderr


def test_heat_says_when_the_target_is_not_reached():
    output = run("heat --maxiter 1", status=3).stdout
    assert "NOT reached" in output
    assert "our own set-up" in output


def test_demo():
    demo = report("demo")
    assert [(task["solves"], task["solved"]) for task in demo["tasks"]] == [
        (1, 1),
        (1, 1),
        (4096, 4096),
        (200, 200),
    ]
    assert all(abs(p["value"] - p["truth"]) < 3 * p["stderr"] for p in demo["parameters"])
    assert demo["largest_gradient_norm"] <= 1e-6
    assert is_png(demo["figure"])


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fit missing.csv", 1, "covid-global"),
        ("fit covid-global --degree 8", 1, "Too few rows"),
        ("fit covid-global --skip-rows 3-1", 2, "2,15-17"),
        ("fit covid-global --model sine", 1, "gompertz"),
        ("fit covid-global --model gaussian --degree 3", 2, "--degree is not for"),
        ("fit covid-global --model gaussian --holdout 9", 1, "Too few rows"),
        ("fit covid-global --where month", 2, "COLUMN=VALUE"),
        ("robot --lengths 1,0", 1, "positive"),
        ("robot --max-speed 1", 2, "needs --plan"),
        ("robot --plan --method hz", 2, "not for --plan"),
        ("robot --plan --obstacle 1,1,0", 1, "radius"),
        ("robot --center 1", 2, "2 numbers"),
        ("robot --path p.csv --steps 5", 2, "--path replaces"),
        ("robot --animation arm.mp4", 1, ".gif"),
        ("heat --readings r.csv --seed 1", 2, "--readings replaces"),
    ],
)
def test_bad_input(line, status, message):
    assert message in run(line, status=status).stderr
