"""Counts what is compiled, and shows what would be."""

import contextlib

import jax
import pytest

from jaxcg.backend.native import llvm
from jaxcg.inputs.options import Options
from jaxcg.oracle.capture import capture
from jaxcg.oracle.function import Function


def captured(fun, x, args=(), jac=None, options=Options()):  # noqa: B008
    """The call that stands in for an objective."""
    return capture((Function(fun, jac, is_scalar=True),), options, x, args)


@contextlib.contextmanager
def compilations():
    """A list that gains "XLA" or "native" for each program compiled inside the block."""
    compiled, machine_code = [], llvm.machine_code

    def note(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append("XLA")

    def noted(text, **options):
        compiled.extend(["native"] * ("@work(" in text))
        return machine_code(text, **options)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(llvm, "machine_code", noted)
            yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
