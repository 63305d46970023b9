"""The command line answers without JAX where it can, and says when it is compiling."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jaxcg
from jaxcg.cli import COMMANDS

# Runs several command lines in one new process, and reports on each.
PROBE = """
import json, shlex, sys
from click.testing import CliRunner
from jaxcg.cli import main
for line in sys.argv[1:]:
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    heavy = [name for name in ("jax", "matplotlib") if name in sys.modules]
    print(json.dumps([result.exit_code, result.stdout, result.stderr, heavy]))
"""


def in_new_process(*lines):
    env = os.environ | {"PYTHONPATH": str(Path(jaxcg.__file__).parents[1])}
    env.pop("JAX_ENABLE_X64", None)
    command = [sys.executable, "-c", PROBE, *lines]
    printed = subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [json.loads(line) for line in printed.splitlines()]


def test_help_and_version_load_nothing_heavy():
    lines = ["--version", "--help", *(f"{name} --help" for name in COMMANDS)]
    for line, (status, out, _, heavy) in zip(lines, in_new_process(*lines), strict=True):
        assert (status, heavy) == (0, []), line
        assert jaxcg.__version__ in out if line == "--version" else "Usage:" in out


def test_bad_input_is_refused_before_anything_heavy_loads():
    Path("t.csv").write_text("x,y,z\n1,2,1\n2,3,low\n3,5,0\n")
    messages = {
        "fit missing.csv": "no file missing.csv",
        "fit t.csv --y z -m prp": "'low' is not a number",
        "fit t.csv --y w --model gaussian": "no column 'w'",
        "fit t.csv --model 'a*exp(x'": "character 8",
        "fit t.csv --model a*t": "a formula that uses x",
        "fit t.csv --model a*x --fix b=1": "the parameters are a.",
        "fit t.csv --model missing.py:f": "no file missing.py",
        "fit t.csv -o fit.doc": ".png",
        "robot --path t.csv --y z": "'low' is not a number",
        "heat --readings t.csv": "no column 'tau'",
        "solve missing.py:f": "no file missing.py",
        "bench missing.py:suite": "no file missing.py",
        "profile missing.jsonl": "does not exist",
    }
    for line, (status, _, err, heavy) in zip(messages, in_new_process(*messages), strict=True):
        assert status in (1, 2) and messages[line] in err and not heavy, line


def test_a_command_says_once_that_it_compiles_and_computes_in_float64(monkeypatch):
    monkeypatch.setenv("JAXCG_CACHE_DIR", "")
    Path("f.py").write_text("def f(x):\n    return ((x - 1 / 3) ** 2).sum()\n")
    ((status, out, err, _),) = in_new_process("solve f.py:f -n 1 --json")
    assert status == 0 and err.count("Compiling") == 1
    assert abs(json.loads(out)["x"][0] - 1 / 3) < 1e-12
