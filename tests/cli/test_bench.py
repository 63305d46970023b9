"""``jaxcg bench`` and ``jaxcg profile`` as a user runs them."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import jaxcg
from jaxcg import bench
from jaxcg.cli import main

FIXTURE = Path(__file__).parents[1] / "bench" / "format_1.jsonl"

# While the file "signal" exists, the process sends itself that signal as it starts on row 3.
SUITE = """\
import os, pathlib, time
from jaxcg.problems import Problem
from jaxcg.problems import Suite
seen = []
def start(number):
    seen.append(number)
    if seen.count(number) == 1:  # for its digest
        return [number, 1.0]
    print("starting", number)
    if number == 3 and os.path.exists("signal"):
        os.kill(os.getpid(), int(pathlib.Path("signal").read_text()))
        time.sleep(60)
    return [number, 1.0]
def bowl(x):
    return x @ x
mine = Suite("mine", [Problem(i, "bowl", 2, bowl, lambda i=i: start(i)) for i in (1, 2, 3, 4)])
"""
RULES = """\
import jaxcg
def rule(p):
    return jaxcg.Direction(beta=p.gy / p.pp)
def lost(p):
    return jaxcg.Direction(beta=p.gy * float("nan"))
def typo(p):
    return jaxcg.Direction(beta=p.yg / p.pp)
def plain(p):
    return jaxcg.Direction(beta=max(p.gy / p.pp, 0))
def silent(p):
    jaxcg.Direction(beta=0.0)
"""


def jaxcg_command(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def jaxcg_process(*arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(jaxcg.__file__).parents[1])}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    environment["JAXCG_CACHE_DIR"] = "cache/jaxcg"
    return subprocess.run(
        [sys.executable, "-m", "jaxcg", *arguments],
        env=environment,
        capture_output=True,
        text=True,
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_resumes_after_a_kill_and_after_ctrl_c():
    Path("suite.py").write_text(
        "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n" + SUITE
    )
    command = ["bench", "suite.py:mine", "-m", "fr"]
    Path("signal").write_text(str(int(signal.SIGKILL)))
    assert jaxcg_process(*command).returncode == -signal.SIGKILL
    assert [record.number for record in bench.load("mine.jsonl").records] == [1, 2]
    finished = Path("mine.jsonl").read_bytes()
    cached = sorted(Path("cache/jaxcg").glob("*-cache"))
    assert cached

    Path("signal").write_text(str(int(signal.SIGINT)))
    stopped = jaxcg_process(*command)
    assert stopped.returncode == 130 and "the same command resumes" in stopped.stderr
    assert "Traceback" not in stopped.stderr

    Path("signal").unlink()
    resumed = jaxcg_process(*command, "--json")
    assert json.loads(resumed.stdout)["summary"][0]["solved"] == 4
    assert "starting 2" not in resumed.stderr and "starting 3" in resumed.stderr
    assert Path("mine.jsonl").read_bytes().startswith(finished)
    assert sorted(Path("cache/jaxcg").glob("*-cache")) == cached  # nothing was compiled anew


def test_own_rules_and_labels_from_bench_to_profile():
    Path("rules.py").write_text(RULES)
    command = ["bench", "ttrmil", "--rows", "53-54", "--no-cache", "--csv", "out.csv"]
    command += ["-m", "=x=rules.py:rule,rules.py:lost", "-m", "a_b$%|=fmsd(mu=0.1, restart=5)"]
    assert jaxcg_command(*command).exit_code == 0
    exported = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [row["method"] for row in exported[:3]] == ["'=x", "lost", "a_b$%|"]
    table = jaxcg_command("profile", "ttrmil.jsonl", "--table", "markdown").stdout
    assert r"| a\_b\$%\| " in table and Path("ttrmil-profile.png").exists()
    assert "lost fell back to -g" in table and "The line searches differ" in table

    before = bench.load("ttrmil.jsonl").records
    Path("rules.py").write_text(RULES.replace("p.gy", "p.gg", 1))
    refusal = jaxcg_command(*command).stderr
    assert "the code of =x has changed" in refusal and "--update" in refusal
    assert jaxcg_command(*command, "--update").exit_code == 0
    after = bench.load("ttrmil.jsonl").records
    assert [old == new for old, new in zip(before, after, strict=True)] == [False, True, True] * 2


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("typo", "rules.py, line 7: AttributeError: There is no product 'yg'"),
        ("plain", "rules.py, line 9: TypeError: The rule asks for the concrete value"),
        ("silent", "rules.py, line 10: A rule must return"),
    ],
)
def test_a_mistake_in_a_rule_stops_the_run_at_once(rule, message):
    Path("rules.py").write_text(RULES)
    result = jaxcg_command("bench", "ttrmil", "--no-cache", "-m", f"fr,rules.py:{rule}")
    assert result.exit_code == 1 and message in result.stderr
    assert not Path("ttrmil.jsonl").exists()


def test_listing_a_suite_runs_nothing():
    lines = jaxcg_command("bench", "ttrmil", "--list").stdout.splitlines()
    assert len(lines) == 2 + 104 and lines[6].split()[:3] == ["5", "ext_rosenbrock", "1,000"]
    listed = jaxcg_command("bench", "ttrmil", "--list", "--rows", "53", "--json").stdout
    assert json.loads(listed) == [{"row": 53, "problem": "booth", "n": 2, "start": [5, 5]}]
    assert os.listdir() == []


def test_unrefined_steps_are_inexact():
    solve = ["solve", "ttrmil:75", "-m", "prp", "--line-search", "wolfe(1e-4, 0.9)", "--json"]
    refined, rough = (
        json.loads(jaxcg_command(*solve, flag).stdout) for flag in ("--refine", "--no-refine")
    )
    assert refined["nit"] <= 50 < rough["nit"]  # exact steps end a quadratic in n iterations


def test_profile_as_json_with_the_published_results():
    arguments = ["--published", "--metric", "iterations", "--baseline", "rmil", "-o", "p.pdf"]
    answer = json.loads(jaxcg_command("profile", str(FIXTURE), *arguments, "--json").stdout)
    assert answer["ratios"]["iterations"]["rmil (published)"][1] == 123 / 10
    assert Path(answer["figure"]).read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("bench andrei", "Choose one of: ttrmil"),
        ("bench ttrmil --rows 5-3", "as in 1-10,73"),
        ("bench ttrmil --rows 100-99999999999", "no row 105"),
        ("bench ttrmil -m auto --no-refine", "name one"),
        ("bench ttrmil -o old.jsonl --gtol 1 --update", "gtol 1e-06, not 1.0"),
        ("bench ttrmil -m fr,fr", "Two methods"),
        ("bench ttrmil --maxiter -1", "maxiter must be"),
        ("bench ttrmil -o old.jsonl", "other options"),
        ("bench ttrmil -o old.jsonl --csv old.jsonl", "would destroy"),
        ("profile old.jsonl --csv ./old.jsonl", "would destroy"),
        ("profile old.jsonl -o figure.doc", "end the name in .png"),
        ("profile old.jsonl --baseline fr", "Choose one of: prp, rmil"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(arguments, message):
    shutil.copy(FIXTURE, "old.jsonl")
    result = jaxcg_command(*arguments.replace("bench", "bench --no-cache").split())
    (line,) = result.stderr.splitlines()
    assert result.exit_code == 1 and message in line
    assert os.listdir() == ["old.jsonl"]
    assert Path("old.jsonl").read_bytes() == FIXTURE.read_bytes()


def test_profile_offers_the_librarys_choices():
    from jaxcg.cli import profile

    assert tuple(bench.profiles.METRICS) == profile.METRICS
    assert profile.DEFAULT_METRICS == bench.profiles.DEFAULT_METRICS
    assert tuple(bench.tables.STYLES) == profile.STYLES
