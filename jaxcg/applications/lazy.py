"""Names that load on first use, so that an application can read its files without JAX."""

import importlib
import sys
from collections.abc import Callable
from typing import Any


def names(package: str, *modules: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's ``__getattr__`` and ``__dir__``. Its `modules` are searched in their order."""
    own = vars(sys.modules[package])

    def find(name: str) -> Any:
        if name in modules:
            return importlib.import_module(f"{package}.{name}")
        if name not in own["__all__"]:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return next(getattr(home, name) for home in map(find, modules) if hasattr(home, name))

    return find, lambda: sorted({*own, *own["__all__"]})
