"""Progress and checkpoints."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import jaxcg
from jaxcg.backend import xla
from jaxcg.sweep.checkpoint import sealed as checkpoints
from jaxcg.sweep.checkpoint import sketch
from jaxcg.sweep.checkpoint.file import Checkpoint
from tests.sweep import old_batches
from tests.sweep.landscapes import assert_identical, bowl

# Two of the five chunks of `sweep`, saved by jaxcg 0.1.0 on JAX 0.10.2. Never make it again.
FORMAT_1 = Path(__file__).with_name("format_1.checkpoint")
# Those chunks and one more, saved by jaxcg 0.2.0 on JAX 0.11.1. Never make it again.
FORMAT_2 = Path(__file__).with_name("format_2.checkpoint")
PATH = Path("sweep.checkpoint")
STARTS = np.arange(160).reshape(80, 2) % 13 / 4 - 1
CENTRES = np.arange(160).reshape(80, 2) % 7 / 8


def objective(x, centre, weight):
    return bowl(x, centre, weight), {"twice": 2 * x}


def rule(p):
    return jaxcg.Direction(beta=jnp.maximum(p.gy / p.pp, 0))


def sweep(fun=objective, starts=STARTS, args=(CENTRES, 2.0), **options):
    defaults = {"method": rule, "gtol": 1e-7, "has_aux": True, "history": 2, "checkpoint": PATH}
    return jaxcg.multistart(fun, starts, args, args_axes=(0, None), lanes=2, **defaults | options)


@pytest.fixture
def added(monkeypatch):
    """The chunks that get saved."""
    firsts, add = [], Checkpoint.add
    monkeypatch.setattr(Checkpoint, "add", lambda c, k: (firsts.append(k), add(c, k)))
    return firsts


def refused(message, **changes):
    before = PATH.read_bytes()
    with pytest.raises(ValueError, match=f"{message}.*left as it is"):
        sweep(**changes)
    assert PATH.read_bytes() == before and list(Path().iterdir()) == [PATH]


def test_stages_change_no_result(capsys):
    plain = sweep(checkpoint=None)
    assert_identical(sweep(checkpoint=None, progress=True), plain)
    printed = capsys.readouterr()
    assert "80/80" in printed.err and not printed.out
    assert_identical(sweep(checkpoint="new/folder/sweep"), plain)


@pytest.mark.skipif(sys.platform == "win32", reason="has no SIGKILL")
def test_resumes_after_a_kill_on_other_cores(added, monkeypatch):
    code = """if True:
        import os, signal, jax
        jax.config.update("jax_enable_x64", True)
        from tests.sweep.test_checkpoints import checkpoints, sweep
        writes, write = [], checkpoints._write
        def die_within_the_third_chunk(file, offset, data):
            writes.append(offset)
            write(file, offset, data[:100] if len(writes) == 4 else data)
            if len(writes) == 4:
                os.kill(os.getpid(), signal.SIGKILL)
        checkpoints._write = die_within_the_third_chunk
        sweep()
    """
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    killed = subprocess.run([sys.executable, "-c", code], env=environment, check=False)
    assert killed.returncode == -signal.SIGKILL
    whole = sweep(checkpoint="whole")
    chunk_count = len(added)
    added.clear()
    monkeypatch.setattr(xla, "cores", lambda: 7)
    assert_identical(sweep(), whole)
    assert len(added) == chunk_count - 2
    assert_identical(sweep(), whole)
    assert len(added) == chunk_count - 2


def test_each_result_is_written_once(monkeypatch):
    sizes, write = [], checkpoints._write
    monkeypatch.setattr(checkpoints, "_write", lambda *a: (sizes.append(len(a[2])), write(*a)))
    sweep()
    assert sum(sizes) < 1.1 * PATH.stat().st_size


@pytest.mark.parametrize(("sample", "saved"), [(FORMAT_1, 2), (FORMAT_2, 3)])
def test_each_format_still_resumes(sample, saved, added):
    shutil.copy(sample, PATH)
    result = sweep()
    assert len(added) == 5 - saved and result.success.all()
    np.testing.assert_allclose(result.x, 2 * CENTRES, atol=1e-6)
    np.testing.assert_allclose(result.aux["twice"], 4 * CENTRES, atol=1e-6)
    np.testing.assert_array_equal(result.history.x[:, 0], STARTS)

    def records(path):
        return path.read_bytes().split(b"\n", 3)[3]

    assert PATH.read_bytes().startswith(b"jaxcg-sweep 2\n")
    assert records(PATH).startswith(records(sample))
    assert_identical(sweep(), result)
    assert len(added) == 5 - saved and list(Path().iterdir()) == [PATH]


@pytest.mark.parametrize("kind", old_batches.BATCHES)
def test_every_kind_of_batch_still_resumes(kind, added):
    shutil.copy(FORMAT_2.with_stem(f"format_2_{kind}"), PATH)
    result = old_batches.BATCHES[kind](PATH)
    assert not added and result.success.all()
    np.testing.assert_allclose(result.x[:, 0], old_batches.NUMBERS)


def test_a_migration_that_fails_leaves_format_1(monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    shutil.copy(FORMAT_1, PATH)
    monkeypatch.setattr(checkpoints, "_write", fail)
    with pytest.raises(OSError, match="No space"):
        sweep()
    assert PATH.read_bytes() == FORMAT_1.read_bytes() and list(Path().iterdir()) == [PATH]


def test_format_1_is_refused_for_data_that_only_its_minima_show():
    def dented(x, centre, weight):
        value, aux = objective(x, centre, weight)
        return value - 0.2 * (jnp.sum((x - weight * centre) ** 2) < 1e-6), aux

    shutil.copy(FORMAT_1, PATH)
    refused("other data", fun=dented)


def narrow_well(depths, inside=lambda f: f):
    """Its depth changes no value at the starts."""

    def fun(x):
        return jnp.sum(x**2) - inside(lambda x: jnp.sum(depths * jnp.exp(-9 * x @ x)))(x)

    return fun


def in_a_loop(f):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, total: total + jax.jit(f)(x), 0.0)


def sweep_well(fun):
    return jaxcg.multistart(fun, STARTS[:4] + 5, method="fr", lanes=1, checkpoint=PATH)


@pytest.mark.parametrize(
    ("make", "inside"),
    [
        (lambda depth: np.r_[np.full(999, 0.1), depth], lambda f: f),
        (float, lambda f: f),
        (float, in_a_loop),
        (jnp.atleast_1d, jax.jit),
    ],
)
def test_other_closed_over_data_is_refused(make, inside, added):
    result = sweep_well(narrow_well(make(1.0), inside))
    added.clear()
    # Another machine may round it otherwise.
    assert_identical(sweep_well(narrow_well(make(1 + 2**-52), inside)), result)
    assert not added
    with pytest.raises(ValueError, match=r"made for other data.*left as it is"):
        sweep_well(narrow_well(make(0.8), inside))


@pytest.mark.parametrize("size", [1, 1000])
def test_another_jax_resumes_the_same_data_alone(size, added, monkeypatch):
    depths = np.ones(size)
    result = sweep_well(narrow_well(depths))
    added.clear()
    monkeypatch.setattr(jax, "__version__", "9.9")
    # Its traces may hold other constants.
    assert_identical(sweep_well(lambda x: narrow_well(depths)(x) * 2 / 2), result)
    assert not added
    depths[0] = 0.8
    with pytest.raises(ValueError, match="made for other data"):
        sweep_well(narrow_well(depths))


@given(
    hnp.arrays(float, hnp.array_shapes(max_side=20), elements=st.floats(-9, 9)),
    st.sampled_from([0.01, np.nan, np.inf]),
    st.integers(0),
)
def test_a_sketch_tells_a_change_from_rounding(array, change, place):
    other = array.copy()
    other.flat[place % array.size] += change
    stored = json.loads(json.dumps(sketch.of(other), allow_nan=False))
    assert sketch.agree(stored, sketch.of(other * (1 + 2**-52)))
    assert not sketch.agree(stored, sketch.of(array))


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_appears_meanwhile_is_kept(has_links, monkeypatch):
    link = os.link

    def beaten_to_it(draft, target):
        PATH.write_text("another sweep's")
        if not has_links:
            raise PermissionError
        link(draft, target)

    monkeypatch.setattr(os, "link", beaten_to_it)
    with pytest.raises(ValueError, match="made by something else"):
        sweep()
    assert PATH.read_text() == "another sweep's" and list(Path().iterdir()) == [PATH]


@pytest.mark.skipif(sys.platform == "win32", reason="cannot open a folder")
def test_the_folder_of_a_new_file_is_synced(monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_ino))
    sweep()
    assert synced[:2] == [PATH.stat().st_ino, Path().stat().st_ino]


def shifted(x, centre, weight):
    return objective(x + 1e-4, centre, weight)[0], {"twice": 2 * x}


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("other starts", {"starts": STARTS + 1e-12}),
        ("80 of them, not 64", {"starts": STARTS[:64], "args": (CENTRES[:64], 2.0)}),
        ("other args", {"args": (CENTRES[::-1], 2.0)}),
        ("other args", {"args": (CENTRES, 2.5)}),
        ("another objective", {"fun": shifted}),
        ("another rule", {"method": lambda p: jaxcg.Direction(beta=p.gg / p.pp)}),
        ("gtol=1e-07, not 1e-06", {"gtol": 1e-6}),
        ("maxiter=None, not 5", {"maxiter": 5}),
        ("bounds=None, not #", {"bounds": jaxcg.Bounds(-9, 9)}),
        ("line_search=None, not Armijo", {"line_search": jaxcg.Armijo()}),
    ],
)
def test_another_sweep_is_refused(message, changes):
    shutil.copy(FORMAT_1, PATH)
    refused(message, **changes)


def flipped(data, position):
    return data[:position] + bytes([data[position] ^ 1]) + data[position:][1:]


@pytest.mark.parametrize(
    ("message", "spoil"),
    [
        ("damaged", lambda data: data[:-1]),
        ("damaged", lambda data: data[:20]),
        ("damaged", lambda data: b""),
        ("damaged", lambda data: data + b"more"),
        ("damaged", lambda data: flipped(data, 14)),
        ("damaged", lambda data: flipped(data, 200)),
        ("damaged", lambda data: flipped(data, -9)),
        ("newer format 12", lambda data: data.replace(b"sweep 2\n", b"sweep 12\n", 1)),
        ("not a checkpoint", lambda data: b"my thesis\n"),
    ],
)
def test_a_bad_file_is_refused(message, spoil):
    sweep()
    PATH.write_bytes(spoil(PATH.read_bytes()))
    refused(message)


def test_a_folder_and_a_file_in_use_are_refused():
    with pytest.raises(IsADirectoryError, match="is a folder"):
        sweep(checkpoint=".")
    fcntl = pytest.importorskip("fcntl")
    with open(shutil.copy(FORMAT_1, PATH)) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        refused("in use")


def test_keys_words_and_complex_pytrees(added):
    def fun(x, key, word):
        return jnp.abs(x["z"] - jax.random.normal(key) * {"up": 1j, "down": -1j}[word]) ** 2

    def run(word):
        starts, options = {"z": np.ones(3, "c8")}, {"args_axes": (0, None), "checkpoint": PATH}
        return jaxcg.multistart(fun, starts, (keys, word), method="fr", **options)

    keys = jax.random.split(jax.random.key(0), 3)
    result = run("up")
    np.testing.assert_allclose(result.x["z"], 1j * jax.vmap(jax.random.normal)(keys), atol=1e-5)
    added.clear()
    assert_identical(run("up"), result)
    assert not added
    with pytest.raises(ValueError, match="other args"):
        run("down")
