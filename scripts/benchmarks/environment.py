"""The machine and the software that a figure was measured on."""

import contextlib
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

import jaxcg
from jaxcg.backend.xla import cores

PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "optax", "optimistix", "jaxopt", "pycgdescent")


def keep_cores(count: int) -> None:
    """Confine this process to `count` cores. XLA sizes its thread pool at the first computation."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def describe() -> dict[str, Any]:
    """The device, the processor and the versions."""
    versions = {"python": platform.python_version(), "jaxcg": jaxcg.__version__}
    for package in PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    device = jax.devices()[0].device_kind
    return {"device": device, "processor": _processor(), "cores": cores(), "versions": versions}


def summary() -> str:
    """`describe` in two lines."""
    facts = describe()
    versions = ", ".join(f"{name} {version}" for name, version in facts["versions"].items())
    return "Device: {device}. Host: {processor}, cores: {cores}.\n".format(**facts) + versions
