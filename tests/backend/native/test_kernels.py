"""Solves as native kernels: when they are used, and what they promise of a batch."""

import ctypes
import gc
import logging
import os
import signal
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import linalg, special

import jaxcg
from jaxcg.applications import robot
from jaxcg.backend import cache, xla
from jaxcg.backend.native import llvm, runtime, targets
from jaxcg.backend.native.targets import Target
from tests.backend.native.kernels import needs_kernels, run
from tests.compiling import compilations
from tests.sweep.landscapes import himmelblau, normal

pytestmark = needs_kernels

T = np.linspace(0, 4, 30)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def ripples(x):
    return jnp.sum(x**2 - 3 * jnp.cos(3 * x)) + 0.1 * x[0] * x[-1]


def fit(rate):
    return jaxcg.curve_fit(decay, T, decay(T, 2, rate), [1.0, 1.0]).x[1]


def on_a_circle(radius):
    circle = jaxcg.Constraint(lambda x, r: x @ x - r**2, 0, 0)
    found = jaxcg.minimize(lambda x, r: x[0], jnp.array([-1.0, 1.0]), (radius,), constraints=circle)
    return -found.x[0]


# Each gives back the number that it is given.
SOLVES = {
    "minimize": lambda c: jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - c)), jnp.zeros(3)).x[1],
    "curve_fit": fit,
    "root": lambda c: jaxcg.root(lambda x: x**3 - c**3, jnp.ones(2)).x[0],
    "constrained": on_a_circle,
}


def is_native(function, *args):
    text = jax.jit(function).lower(*args).as_text()
    return runtime.TARGET in text


@pytest.mark.parametrize("name", SOLVES)
def test_each_solver_is_a_kernel_alone_mapped_and_scanned(name, caplog):
    solve, numbers = SOLVES[name], np.linspace(0.5, 2, 21)
    with caplog.at_level(logging.INFO, "jaxcg"):
        for each in (jax.vmap(solve), lambda numbers: jax.lax.map(solve, numbers)):
            lowered = jax.jit(each).lower(numbers)
            assert runtime.TARGET in lowered.as_text()
            np.testing.assert_allclose(lowered.compile()(numbers), numbers, rtol=1e-6)
    assert "left to XLA" not in caplog.text


def test_the_robot_and_the_hops_are_kernels():
    assert is_native(lambda angles: robot.track(start=angles).angles, np.array([0.0, 1.0]))
    assert is_native(
        lambda c: jaxcg.global_minimize(lambda x: ripples(x - c), [(-3, 3)] * 2).x, 1.0
    )


def test_a_plain_batch_of_any_count_gives_xla_nothing_to_compile():
    starts = np.asarray(normal(50, 2))
    with compilations() as compiled:
        first = jaxcg.multistart(himmelblau, starts)
    # The sweep, and the function alone for its comparison with Python.
    assert compiled == ["native"] * len(compiled) and len(compiled) <= 2
    with compilations() as compiled:
        fewer = jaxcg.multistart(himmelblau, starts[:7])
    assert not compiled and np.all(first.success) and np.all(fewer.success)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_member_depends_on_no_neighbour_and_on_no_thread(dtype, monkeypatch):
    starts = np.asarray(normal(3000, 5), dtype)
    starts[::7] *= 1e20
    starts[::11] = np.nan
    together, order = jaxcg.multistart(ripples, starts), np.argsort(starts[:, 0])
    for cores, rows in [(1, order), (5, order[::-1]), (2, order[:3]), (2, order[1500:1501])]:
        monkeypatch.setattr(xla, "cores", lambda cores=cores: cores)
        apart = jaxcg.multistart(ripples, starts[rows])
        for ours, theirs in zip(*map(jax.tree.leaves, (apart, together)), strict=True):
            np.testing.assert_array_equal(ours, np.asarray(theirs)[rows])
    mapped = jax.jit(jax.vmap(lambda x0: jaxcg.minimize(ripples, x0).x))
    for count in (1, 3):  # these have fewer lanes
        np.testing.assert_array_equal(mapped(starts[1:][:count]), mapped(starts[1:99])[:count])


@pytest.mark.parametrize("vector", [32, 64])
def test_xla_comes_to_the_same_ends(vector, monkeypatch):
    if vector > llvm.vector_bytes():
        pytest.skip("This processor has no such vectors.")
    monkeypatch.setattr(llvm, "vector_bytes", lambda: vector)
    jax.clear_caches()
    starts = normal(200, 2)
    ours = jaxcg.multistart(himmelblau, starts, gtol=1e-9)
    monkeypatch.setenv("JAXCG_NATIVE", "0")
    assert not is_native(lambda x0: jaxcg.minimize(himmelblau, x0).x, starts[0])
    theirs = jaxcg.multistart(himmelblau, starts, gtol=1e-9)
    np.testing.assert_array_equal(ours.status, theirs.status)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-9)
    assert abs(np.mean(ours.nfev) / np.mean(theirs.nfev) - 1) < 0.01


@pytest.mark.parametrize(
    ("fun", "n"),
    [
        (lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x - 1)) ** 2), 4),
        (lambda x: jnp.sum((x - 1) ** 2), targets.MAX_LENGTH + 1),
        (lambda x: jnp.sum((x - 1) ** 2), (900, 900)),
    ],
    ids=["unknown primitive", "large", "an image"],
)
def test_all_else_is_left_to_xla(fun, n):
    def solve(x0):
        return jaxcg.minimize(fun, x0, gtol=1e-6).x

    assert not is_native(solve, jnp.zeros(n))
    np.testing.assert_allclose(jax.jit(solve)(jnp.zeros(n)), 1, atol=1e-6)


def test_a_system_that_is_factored_by_a_library_call_is_native():
    def solve(b):
        return jaxcg.root(lambda x: x**3 + jnp.roll(x, 1) - b, jnp.ones(40)).x

    assert is_native(solve, 10.0)
    np.testing.assert_allclose(jax.jit(solve)(10.0), 2)


def test_an_export_holds_no_kernel():
    solve = jax.jit(SOLVES["minimize"])
    assert solve(2.0) == pytest.approx(2)
    exported = jax.export.export(solve)(2.0)
    assert runtime.TARGET not in exported.mlir_module() and exported.call(2.0) == pytest.approx(2)


def test_a_kernel_lives_as_long_as_its_program_and_no_longer(monkeypatch):
    monkeypatch.setattr(runtime, "_recent", cache.Recent())
    monkeypatch.setattr(cache, "CAPACITY", 0)

    def compiled(power):
        solve = jax.jit(lambda c: jaxcg.minimize(lambda x: (x - c) ** 2 + (x - c) ** power, 0.0).x)
        return solve.lower(1.0).compile()

    def loaded():
        return np.count_nonzero(runtime._runtime().table[:, 0] > 1)

    kept = compiled(4)
    jax.clear_caches(), gc.collect()
    for power in (6, 8, 10, 12):
        before = loaded()
        assert compiled(power)(1.0) == pytest.approx(1)
        jax.clear_caches(), gc.collect()
    assert loaded() <= before and kept(3.0) == pytest.approx(3)


def test_a_program_without_its_kernel_is_an_error():
    runtime._runtime()
    call = jax.ffi.ffi_call(runtime.TARGET, jax.ShapeDtypeStruct((), "f4"))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="not in this process"):
        call(np.array([2, 3, 1, 1, 0], "u4")).block_until_ready()


def test_ctrl_c_stops_a_sweep(request):
    def slow(x):
        return jax.lax.fori_loop(0, 20_000, lambda _, y: jnp.sin(y) + x, x) ** 2

    jaxcg.multistart(slow, np.ones(1), maxiter=5)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        jaxcg.multistart(slow, np.ones(10**6), maxiter=5)  # which would take minutes
    for thread in threading.enumerate():
        if thread.name == "jaxcg":
            thread.join(60)
            assert not thread.is_alive()


def test_the_caller_keeps_its_subnormal_numbers():
    (found,) = run(lambda x: x / 4, [np.array([np.finfo("f4").tiny], "f4")], Target())
    assert found == 0 and ctypes.c_double(sys.float_info.min / len("four")).value > 0


def spd(x):
    return jnp.outer(x, x) + jnp.diag(1 + x)


COMMON = [
    *(
        getattr(jnp, name)
        for name in ["arctan", "cbrt", "cumprod", "exp2", "log2", "log10", "sort"]
    ),
    *(getattr(jnp, name) for name in ["max", "nanmean", "prod", "sinc", "std", "tan", "vander"]),
    *(getattr(special, name) for name in ["erf", "erfc", "log_ndtr", "logit", "logsumexp"]),
    *(getattr(jax.nn, name) for name in ["elu", "gelu", "log_softmax", "relu", "softplus"]),
    lambda x: jax.lax.cond(x[0] > 0.5, jnp.sin, jnp.cos, x) + jnp.median(x) + jnp.tile(x, 2)[1],
    lambda x: jnp.polyval(x, x) + jnp.hypot(x, 2) + jnp.logaddexp(x, 1) + jnp.clip(x, 0, 0.5),
    lambda x: jnp.outer(x**x, jnp.roll(x, 1)) + jnp.linalg.norm(x) + special.gammaln(T[5]),
    lambda x: jnp.interp(x, np.arange(4) / 3, np.arange(4.0) ** 2) + jnp.ldexp(x, 2),
    lambda x: jnp.convolve(x, np.hanning(5), "same") ** 2,
    lambda x: jnp.linalg.solve(spd(x)[::-1], x) + jnp.linalg.slogdet(spd(x))[1],
    lambda x: linalg.cho_solve(linalg.cho_factor(spd(x)), x) + jnp.linalg.inv(spd(x))[0],
    lambda x: jnp.concatenate(jnp.linalg.qr(jnp.vander(x, 3))),
    lambda x: jax.lax.scan(lambda c, a: (jnp.tanh(c + a), c), x[0], x)[1],
]


@pytest.mark.parametrize(("n", "target"), [(4, Target(8)), (11, Target(run=8))])
def test_common_functions_and_their_gradients(n, target):
    def each(x):
        return [jax.value_and_grad(lambda x, f=f: jnp.sum(jnp.sin(f(x))))(x) for f in COMMON]

    points = np.random.default_rng(0).uniform(0.1, 0.9, (3, n))
    expected = jax.tree.leaves(jax.jit(lambda points: jax.lax.map(each, points))(points))
    for ours, theirs in zip(run(each, [points], target), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def test_a_long_sum_is_as_exact_as_xlas():
    terms = np.random.default_rng(0).uniform(1, 2, (2, 10**6)).astype("f4")
    (found,) = run(jnp.sum, [terms], Target(run=8))
    np.testing.assert_allclose(found, terms.sum(1, dtype=float), rtol=2e-6)
