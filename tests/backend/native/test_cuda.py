"""The GPU's kernel with no GPU: it assembles, and a made-up driver runs its threads in turn."""

import ctypes
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.backend.native import cuda, llvm, source
from jaxcg.backend.native.source import Members
from jaxcg.backend.native.targets import Target
from jaxcg.driver import whole
from tests.backend.native.kernels import needs_kernels
from tests.backend.native.test_kernels import SOLVES, ripples

pytestmark = needs_kernels


def find_ptxas():
    wheels = (Path(folder).glob("nvidia/*/bin/ptxas") for folder in sys.path)
    return next((path for paths in wheels for path in paths), None) or shutil.which("ptxas")


@pytest.mark.parametrize("name", ["sweep", *SOLVES])
def test_the_same_translation_assembles_for_a_gpu(name):
    solve = SOLVES.get(name, lambda c: jaxcg.minimize(ripples, jnp.full(4, c, "f4")).x)
    closed = jax.make_jaxpr(solve)(1.0)
    written = source.write(
        lambda translator, inputs: translator.run(closed, inputs),
        closed.in_avals,
        Members((), ((True,),)),
        Target(platform="cuda"),
        whole.RULES,
    )
    Path("kernel.ptx").write_text(ptx := llvm.ptx(written.text, "sm_75"))
    assert ".entry work" in ptx and ".extern" not in ptx and written.room == 0
    if not (ptxas := find_ptxas()):
        pytest.skip("NVIDIA's assembler is not installed.")
    for card in ("sm_75", "sm_90"):  # a T4 and an H100
        subprocess.run([ptxas, f"-arch={card}", "-O1", "kernel.ptx"], check=True)


STREAM = 0x5EED


class Driver:
    """Compiles the text that became PTX for this CPU, with a thread's numbers as arguments."""

    def __init__(self, monkeypatch):
        self.status, ptx = 0, llvm.ptx
        monkeypatch.setattr(llvm, "ptx", lambda text, card: self.keep(text) or ptx(text, card))
        monkeypatch.setattr(cuda, "_driver", lambda: self)
        monkeypatch.setattr(cuda, "_register", lambda: None)
        monkeypatch.setattr(cuda, "_loaded", {})
        monkeypatch.setenv("JAXCG_NATIVE", "cuda")

    def keep(self, text):
        self.arrays = len(re.findall(r"ptr noalias %array", text))
        text = re.sub(r"call i32 @llvm.nvvm.read.ptx.sreg.(\w+).x\(\)", r"add i32 %\1, 0", text)
        text = text.replace(
            "ptx_kernel void @work(", "void @work(i32 %ctaid, i32 %ntid, i32 %tid, "
        )
        self.code = llvm.Loaded(llvm.machine_code(text), {})

    def cuLibraryLoadData(self, library, ptx, *options):
        assert b".entry work" in ptx and len(options) == 6

    def cuLibraryGetKernel(self, kernel, library, name):
        kernel._obj.value = self.code.address(name.decode())

    def cuLaunchKernel(self, kernel, blocks, _, __, threads, *rest):
        *_, stream, places, _ = rest
        assert stream.value == STREAM and len(places) == 1 + self.arrays
        values = [ctypes.c_uint64.from_address(place) for place in places]
        work = ctypes.CFUNCTYPE(None)(kernel.value)
        for block, thread in np.ndindex(blocks, threads):
            work(block, threads, thread, *values)
        return self.status


def handle(arrays, inputs, **attributes):
    """Call the handler as XLA would. Returns the message of any error."""
    kept, errors = [], []

    def words(*values):
        kept.append(np.array(values, np.uint64))
        return kept[-1].ctypes.data

    def listed(arrays):
        return 40, 0, len(arrays), 0, words(*(words(48, 0, 0, a.ctypes.data) for a in arrays))

    @cuda._Handler
    def create_error(given):
        errors.append(ctypes.string_at(cuda._word(given, 16)).decode())
        return 1

    @cuda._Handler
    def get_stream(given):
        ctypes.c_uint64.from_address(given + 24).value = STREAM

    first, second = (ctypes.cast(f, ctypes.c_void_p).value for f in (create_error, get_stream))
    api = words(*[0] * 6, first, 0, 0, 0, second)
    scalars = words(*(words(0, words(attributes[name])) for name in sorted(attributes)))
    frame = (176, 0, api, 0, 3, *listed(arrays[:inputs]), *listed(arrays[inputs:]))
    assert bool(cuda.handler(words(*frame, 48, 0, 2, 0, 0, scalars))) == bool(errors)
    return "".join(errors)


def test_a_batch_is_one_launch_with_a_thread_for_each_member(monkeypatch):
    def cubes(numbers):
        return jax.vmap(lambda c: jaxcg.minimize(lambda x: jnp.cosh(x - c) + x**4, 0.0).x)(numbers)

    numbers, calls = np.linspace(-3, 3, 300), []
    expected = jax.jit(cubes)(numbers)
    assert (
        cuda.TARGET
        not in jax.jit(cubes).trace(numbers).lower(lowering_platforms=("cuda",)).as_text()
    )
    driver = Driver(monkeypatch)
    jax.clear_caches()
    text = jax.jit(cubes).trace(numbers).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count(f"custom_call @{cuda.TARGET}") == 1 and "stablehlo.while" not in text

    def on_host(self, operands, kinds, count, *_):
        def launch(*inputs):
            outputs = [np.empty(kind.shape, kind.dtype) for kind in kinds]
            arrays = [*(np.array(a) for a in inputs), *outputs]
            calls.append(
                SimpleNamespace(arrays=arrays, inputs=len(inputs), count=count, key=self.key)
            )
            assert not handle(**vars(calls[-1]))
            return outputs

        return jax.pure_callback(launch, list(kinds), *operands)

    lower = whole._lower
    monkeypatch.setattr(cuda.Kernel, "call", on_host)
    rule = jax.interpreters.mlir.register_lowering
    rule(whole._solve_p, lambda *given, **params: lower("cuda", *given, **params), platform="cpu")
    try:
        jax.clear_caches()
        np.testing.assert_allclose(jax.jit(cubes)(numbers), expected, atol=1e-7)
    finally:
        rule(
            whole._solve_p, lambda *given, **params: lower("cpu", *given, **params), platform="cpu"
        )
        jax.clear_caches()
    assert "not in this process" in handle(**vars(calls[0]) | {"key": 7})
    driver.status = 701
    assert "cuLaunchKernel failed with the status 701" in handle(**vars(calls[0]))


def test_xla_accepts_the_handler_and_reports_its_error():
    jax.ffi.register_ffi_target("ptx_on_cpu", jax.ffi.pycapsule(cuda.handler), platform="cpu")
    call = jax.ffi.ffi_call("ptx_on_cpu", jax.ShapeDtypeStruct((), "f4"))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=f"{2**55 + 5} for 9 solves"):
        call(count=np.uint64(9), key=np.uint64(2**55 + 5)).block_until_ready()
