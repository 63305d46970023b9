"""A batch that a device has no room for, on a CPU that plays one with a made-up limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.sweep import chunks, job

LEVELS = np.arange(1001.0)[:, None] + np.linspace(-1, 1, 50)


def misfit(x, levels):
    return jnp.sum((x - levels) ** 2)


@pytest.mark.parametrize("progress", [False, True])
@pytest.mark.parametrize("free", [20_000, 300_000, 10**9])
def test_no_part_is_larger_than_the_memory(free, progress, monkeypatch):
    sent, chunk = [], job.Job.chunk

    def noting(self, first, size):
        operands = chunk(self, first, size)
        sent.append(sum(leaf.nbytes for leaf in jax.tree.leaves(operands)))
        return operands

    monkeypatch.setattr(job.Job, "chunk", noting)
    monkeypatch.setattr(chunks, "_is_on_host", lambda leaves: False)
    monkeypatch.setattr(chunks, "_free_bytes", lambda leaves: free)
    found = jaxcg.multistart(misfit, np.zeros(1001), LEVELS, args_axes=0, progress=progress)
    np.testing.assert_allclose(found.x, np.arange(1001), atol=1e-5)
    assert isinstance(found.x, jax.Array) and found.success.all()
    assert bool(sent) == (progress or free < LEVELS.nbytes)
    assert max(sent, default=0) < free / 2


def test_a_cpu_has_no_limit():
    with jax.default_device(jax.devices("cpu")[0]):
        assert chunks._free_bytes([LEVELS]) is None
