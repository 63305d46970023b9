"""A search that resumes from its checkpoint ends as an unbroken one does."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from jaxcg.hopping import hops, loops

BOX, PATH = [(-5, 5)] * 3, Path("search.checkpoint")


def in_jax(x, centre=1.3):
    return jnp.sum((x - centre) ** 2 + 20 * jnp.sin(np.pi * (x - centre)) ** 2)


def in_numpy(x, centre=1.3):
    return np.sum((x - centre) ** 2 + 20 * np.sin(np.pi * (np.asarray(x) - centre)) ** 2)


def search(fun=in_jax, bounds=BOX, **options):
    defaults = {"maxfev": 3000, "walkers": 4, "history": 99, "checkpoint": PATH}
    return jaxcg.global_minimize(fun, bounds, **defaults | options)


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("fun", [in_jax, in_numpy])
def test_a_stopped_search_resumes(fun, x64, monkeypatch):
    monkeypatch.setattr(loops, "EARNED", 3000)
    if x64:  # it changes over from Python to a whole program
        monkeypatch.setattr(hops, "linked", lambda *_: None)
    seen = []
    with jax.enable_x64(x64):
        stopped = search(fun, callback=lambda now: now.nit >= 12)
        resumed = search(fun, callback=lambda now: seen.append(now.nit))
        assert stopped.status == Status.CALLBACK and seen[0] == 16
        assert_same(resumed, search(fun, checkpoint=None))
        assert_same(resumed, search(fun))


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_a_failure_loses_no_more_than_its_round(error):
    calls = 0

    def failing(x):
        nonlocal calls
        value, calls = in_numpy(x), calls + 1
        if calls == 2000:
            raise error
        return value

    if error is KeyboardInterrupt:
        assert search(failing).status == Status.CALLBACK
    else:
        with pytest.raises(error):
            search(failing)
    whole = search(in_numpy, checkpoint=None)
    assert_same(search(failing), whole)
    longest_round = np.diff(whole.history.nfev).max()
    assert calls <= whole.nfev + longest_round + 20 < 5000  # some calls recognise the function


def test_a_larger_budget_or_patience_goes_on():
    short = search(maxfev=500)
    longer = search(maxfev=9000, patience=20)
    assert longer.nfev > 4000 and longer.records.nfev[0] == short.records.nfev[0]
    assert_same(search(maxfev=500), short)
    with pytest.raises(ValueError, match="larger maxfev"):
        search(maxfev=2000)
    PATH.unlink()
    options = {"maxfev": None, "jit": False}
    assert search(patience=0, **options).npopulations == 1
    assert_same(search(patience=2, **options), search(patience=2, checkpoint=None, **options))


@pytest.mark.parametrize("fun", [in_jax, in_numpy])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda fun: {"seed": 1}, "seed=0, not 1"),
        (lambda fun: {"walkers": 5}, "walkers=4, not 5"),
        (lambda fun: {"bounds": [(-5, 6)] * 3}, "for other options .bounds"),
        (lambda fun: {"bounds": [(-5, 5)] * 2}, "variables=3, not 2"),
        (lambda fun: {"x0": np.ones(3)}, "x0=None"),
        (lambda fun: {"args": (1.4,)}, "other args"),
        (lambda fun: {"fun": lambda x, centre: fun(x, centre + 0.01)}, "another objective"),
        (lambda fun: {"method": "PRP"}, "method="),
        (lambda fun: {"ftarget": 0.5}, "ftarget="),
        (lambda fun: {"move": lambda key, x: -x}, "move=None"),
        (lambda fun: {"constraints": jaxcg.Constraint(lambda x, _: x[0], 0)}, "constraints=0"),
        (lambda fun: {"maxfev": 100}, "a larger maxfev"),
        (lambda fun: {"patience": 1}, "a larger patience"),
    ],
)
def test_another_search_is_refused_and_nothing_is_lost(fun, change, cause):
    first = {"fun": fun, "args": (1.3,), "maxfev": 200}
    search(**first)
    saved = PATH.read_bytes()
    with pytest.raises(ValueError, match=cause):
        search(**first | change(fun))
    assert PATH.read_bytes() == saved


def test_constraints_pytrees_and_a_move_are_recognised():
    def call(limit=1.0, sign=-1, **options):
        return search(
            lambda p: in_jax(p["a"]),
            jaxcg.Bounds({"a": np.full(2, -5.0)}, {"a": np.full(2, 5.0)}),
            constraints=jaxcg.Constraint(lambda p: np.asarray(p["a"]).sum(), upper=limit),
            move=lambda key, p: {"a": sign * p["a"]},
            maxfev=300,
            **options,
        )

    call(callback=lambda now: True)
    assert_same(call(), call(checkpoint=None))
    with pytest.raises(ValueError, match="other constraints"):
        call(limit=2.0)
    with pytest.raises(ValueError, match="another move"):
        call(sign=0.5)


def test_a_file_of_format_1_resumes():
    shutil.copy(Path(__file__).with_name("format_1.checkpoint"), PATH)
    seen = []
    result = search(ftarget=1e-9, callback=lambda now: seen.append(now.nit))
    assert seen[0] == 12 and result.status == Status.TARGET_REACHED
    np.testing.assert_allclose(result.x, 1.3, atol=1e-6)


def test_other_files_and_a_trace_are_refused():
    jaxcg.multistart(in_jax, np.ones((2, 3)), checkpoint=PATH)
    with pytest.raises(ValueError, match="not a checkpoint of a search"):
        search()
    PATH.write_bytes(b"jaxcg-search 2\n")
    with pytest.raises(ValueError, match="newer format 2"):
        search()
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(search)()
