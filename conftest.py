"""Settings for the tests and for the examples in docstrings and docs."""

import os
import tempfile

import jax
import pytest
from hypothesis import settings

collect_ignore = ["docs/conf.py", "docs/_build"]  # they belong to Sphinx

os.environ.setdefault("MPLBACKEND", "Agg")
if "JAXCG_CACHE_DIR" not in os.environ:  # workers and subprocesses inherit it, and share solvers
    _solvers = tempfile.TemporaryDirectory(prefix="jaxcg-solvers-")
    os.environ["JAXCG_CACHE_DIR"] = _solvers.name
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for the processes that tests start
if jax.__version_info__ < (0, 11):  # its older code generator compiles three times as fast
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false " + os.getenv("XLA_FLAGS", "")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """Most solves here run once, so optimising them is waste. Tests marked `optimised` need it."""
    wanted = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not wanted)


@pytest.fixture(autouse=True)
def _work_in_scratch_folder(tmp_path, monkeypatch):
    """Keep the files that commands and examples save out of the checkout."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
