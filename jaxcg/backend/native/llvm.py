"""LLVM, through llvmlite: from text to this processor's code, or to a GPU's."""

import ctypes
import functools
import platform
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcg.backend.native.graph import UnsupportedError

# Where a kernel has been tested. It also needs these instruction sets.
_PLATFORM, _FEATURES = ("linux", "x86_64"), ("avx2", "fma")
# An entry of an ELF file's table of symbols, of which only the section matters here.
_SYMBOL = np.dtype({"names": ["section"], "formats": ["<u2"], "offsets": [6], "itemsize": 24})


@functools.cache
def _binding() -> Any:
    """It takes a while to load, and only a compilation needs it."""
    import llvmlite.binding as binding

    if binding.llvm_version_info < (20,):
        binding.initialize()
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


@functools.cache
def vector_bytes() -> int:
    """The width of this processor's vector registers. 0 if no kernel is made for it."""
    if (sys.platform, platform.machine()) != _PLATFORM or platform.libc_ver()[0] != "glibc":
        return 0
    features = _binding().get_host_cpu_features()
    if not all(features.get(name) for name in _FEATURES):
        return 0
    return 64 if all(features.get("avx512" + name) for name in ("f", "dq", "bw", "vl")) else 32


def _host(level: int) -> Any:
    binding = _binding()
    features = binding.get_host_cpu_features()
    features.update({name: False for name in features if "avx512" in name and vector_bytes() < 64})
    # A release of LLVM that does not know the processor would tune for one without fast vectors.
    name = binding.get_host_cpu_name()
    name = name if name != "generic" else "x86-64-v4" if vector_bytes() == 64 else "x86-64-v3"
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        name, features.flatten(), opt=level, reloc="pic", codemodel="small", jit=True
    )


def _parse(text: str, machine: Any) -> Any:
    """The module in a context of its own, since LLVM keeps every constant as long as that lives."""
    binding = _binding()
    if binding.llvm_version_info < (17,):  # opaque pointers are an option, which numba leaves off
        context = binding.context.ContextRef(binding.ffi.lib.LLVMPY_ContextCreate(True))
    else:
        context = binding.create_context()
    module = binding.parse_assembly(text, context)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()  # a fault of ours is then an exception, and not an abort
    return module


def machine_code(text: str, level: int = 1) -> bytes:
    """An object file for this processor."""
    machine = _host(level)
    with _parse(text, machine) as module:
        code = bytes(machine.emit_object(module))
    # To link a symbol can end the process. So a kernel calls the C library through pointers.
    for section in (file := _binding().ObjectFileRef.from_data(code)).sections():
        if (
            section.name() == b".symtab"
            and not np.frombuffer(section.data(), _SYMBOL)[1:]["section"].all()
        ):
            raise UnsupportedError("an operation that LLVM leaves to a library")
    file.close()
    return code


class Loaded:
    """Machine code in memory, for as long as this lives.

    Each of its variables that `callees` names is pointed to the ``work`` of that other code.
    """

    def __init__(self, code: bytes, callees: Mapping[str, "Loaded"]) -> None:
        binding, machine = _binding(), _host(0)
        # Its manager keeps the code and its constants within reach of each other.
        self._engine = binding.create_mcjit_compiler(_parse("", machine), machine, use_lmm=True)
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._callees = callees
        for symbol, callee in callees.items():
            variable = ctypes.c_void_p.from_address(self._engine.get_global_value_address(symbol))
            variable.value = callee.address("work")

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))


def ptx(text: str, architecture: str) -> str:
    """Assembly for an NVIDIA GPU, such as ``sm_75``, and for any later one."""
    binding = _binding()
    machine = binding.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(architecture)
    builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(2))
    with _parse(text, machine) as module:
        builder.getModulePassManager().run(module, builder)
        return str(machine.emit_assembly(module))
