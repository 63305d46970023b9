"""Compiled solvers on disk: a bad cache costs a compilation, and nothing more."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.backend import store, xla
from jaxcg.driver.words import Words


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCG_CACHE_DIR", str(tmp_path / "solvers"))
    return tmp_path / "solvers"


def is_built(name="double", factor=2):
    """Whether getting this program had to compile it. It is right either way."""
    built = []

    def build():
        built.append(name)
        return xla.portable(lambda x: factor * x, np.ones(3)), {"factor": factor}

    program, notes = store.kept(name, build, xla.host_device())
    assert program(np.ones(3)).tolist() == [factor] * 3 and notes == {"factor": factor}
    return bool(built)


@pytest.mark.parametrize("is_native", ["0", "1"])
def test_a_program_is_compiled_once_and_kept_privately(folder, is_native, monkeypatch):
    monkeypatch.setenv("JAXCG_NATIVE", is_native)
    assert [is_built(), is_built(), is_built("triple", 3)] == [True, False, True]
    assert all(path.stat().st_mode & 0o077 == 0 for path in [folder, *folder.iterdir()])


@pytest.mark.parametrize("damage", [lambda b: b[:-1], lambda b: b"", lambda b: b[:99] + b[:-99]])
def test_a_damaged_file_is_replaced(folder, damage):
    is_built()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [is_built(), is_built()] == [True, False]


def test_the_file_of_another_program_is_not_run(folder):
    is_built()
    (first,) = folder.iterdir()
    is_built("triple", 3)
    (second,) = set(folder.iterdir()) - {first}
    second.replace(first)
    assert is_built()


def test_the_key_covers_the_code_the_machine_and_the_settings(folder, monkeypatch):
    is_built()
    for change in [
        lambda patch: patch.setattr(store, "_SOURCE", "edited"),
        lambda patch: patch.setattr(jax, "__version__", "9"),
        lambda patch: patch.setattr(store, "_processor", lambda: "another"),
        lambda patch: patch.setenv("XLA_FLAGS", os.getenv("XLA_FLAGS", "") + " "),
    ]:
        with monkeypatch.context() as patch:
            change(patch)
            assert is_built()
    with jax.default_matmul_precision("bfloat16"):
        assert is_built()
    assert not is_built()


def test_an_edit_to_any_file_of_a_solver_changes_the_key(tmp_path, monkeypatch):
    package = Path(shutil.copytree(Path(jaxcg.__file__).parent, tmp_path / "jaxcg"))
    monkeypatch.setattr(store, "__file__", str(package / "backend" / "store.py"))
    keys = [store._source()]
    assert keys == [store._SOURCE]
    for folder in {path.parent for path in package.rglob("*.py")}:
        if not set(folder.relative_to(package).parts[:1]) & set(store._ABOVE_SOLVERS):
            path = max(folder.glob("*.py"))
            path.write_text(path.read_text() + "\n")
            keys.append(store._source())
    assert len(set(keys)) == len(keys) > 20


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_the_folder_that_a_benchmark_makes_serves_too(monkeypatch):
    monkeypatch.delenv("JAXCG_CACHE_DIR")
    monkeypatch.setattr(sys, "platform", "linux")
    script = "import os; os.umask(2); from jaxcg.cli import bench; bench._keep_compiled_code()"
    subprocess.run([sys.executable, "-c", script], cwd=Path(jaxcg.__file__).parents[1], check=True)
    assert store.folder().exists() and [is_built(), is_built()] == [True, False]


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_nothing_is_loaded_that_another_user_can_write(folder, monkeypatch):
    is_built()
    (path,) = folder.iterdir()
    path.chmod(0o666)
    assert is_built()
    for mode in (0o770, 0o1777):
        folder.chmod(mode)
        assert is_built()
    folder.chmod(0o755)
    assert not is_built()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert is_built()


@pytest.mark.parametrize("place", ["", "a_file", "a_file/below"])
def test_no_folder_is_no_error(place, monkeypatch):
    Path("a_file").write_text("mine")
    monkeypatch.setenv("JAXCG_CACHE_DIR", place)
    assert is_built() and is_built()
    assert os.listdir() == ["a_file"] and Path("a_file").read_text() == "mine"


def test_the_size_is_capped_and_other_files_stay(folder, monkeypatch):
    is_built("0")
    (first,) = folder.iterdir()
    os.utime(first, (0, 0))
    (folder / "notes.txt").write_bytes(bytes(10**5))
    monkeypatch.setattr(store, "MAX_BYTES", int(2.5 * first.stat().st_size))
    assert [is_built(name) for name in "1212"] == [True, True, False, False]
    assert len(list(folder.iterdir())) == 3 and not first.exists()


SCRIPT = """
import logging, jax.numpy as jnp, jaxcg
logging.getLogger("jaxcg").addHandler(logging.StreamHandler())
logging.getLogger("jaxcg").setLevel("INFO")
result = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - jnp.arange(3)) + x**4), jnp.ones(3))
fit = jaxcg.least_squares(lambda x: x**2 - 2, jnp.ones(17))
print(result.success & fit.success, result.x.tolist(), result.nfev, fit.x.tolist())
"""


def test_processes_share_a_solver_and_get_the_same_numbers(folder):
    def run(_=None):
        root, command = Path(jaxcg.__file__).parents[1], [sys.executable, "-c", SCRIPT]
        return subprocess.run(command, cwd=root, capture_output=True, text=True)

    with ThreadPoolExecutor(2) as threads:
        first, rival = threads.map(run, range(2))
    later = run()
    assert first.stdout.startswith("True") and first.stdout == rival.stdout == later.stdout
    assert "solver" in first.stderr + rival.stderr and "solver" not in later.stderr
    assert len(list(folder.iterdir())) == 2


def test_words_hold_any_leaf_exactly():
    values = {
        "floats": np.array([[np.nan, -0.0], [1e-320, np.inf]]),
        "narrow": np.float32(-1.5),
        "counts": np.array([2**31 - 1, -7], np.int32),
        "flags": np.array([True, False]),
    }
    layout = Words.of(values, np.dtype("i8"))
    words = np.concatenate(layout.pack(values, np))
    again = np.concatenate(jax.jit(lambda w: layout.pack(layout.unpack(w), jnp))(words))
    assert all(layout.unpack(again)[key].tobytes() == values[key].tobytes() for key in values)
