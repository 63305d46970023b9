"""The plan for a GPU, checked with none present."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.backend import xla
from jaxcg.driver import pool, program
from jaxcg.sweep import chunks
from tests.sweep.landscapes import bowl, himmelblau, normal


def test_lanes_follow_the_device_that_is_compiled_for():
    """Fits to one large matrix, which no lane is charged for."""

    def fit(matrix, x0):
        return jaxcg.minimize(lambda x: jnp.sum((matrix @ x - 1) ** 2), x0, method="fr", gtol=0.1).x

    fits = jax.jit(jax.vmap(fit, (None, 0)))
    shapes = [jax.ShapeDtypeStruct(shape, "f4") for shape in [(100_000, 100), (5000, 100)]]
    text = jax.export.export(fits, platforms=["cuda"])(*shapes).mlir_module()
    assert not re.search(r"stablehlo\.(custom_call|send|recv|infeed|outfeed)", text)
    assert 200 < max(map(int, re.findall(r"tensor<100000x(\d+)xf32>", text))) < 1000


def test_a_checkpoint_saves_as_results_come(monkeypatch):
    class PlannedError(Exception):
        pass

    def stop(*given):
        raise PlannedError(given, step_size(*given))

    step_size = chunks.step_size
    monkeypatch.setattr(xla, "platform", lambda leaves: "gpu")
    monkeypatch.setattr(chunks, "step_size", stop)
    with pytest.raises(PlannedError) as planned:
        jaxcg.multistart(himmelblau, np.zeros((500_000, 2), "f4"), checkpoint="sweep")
    (_, lanes, threads), size = planned.value.args
    assert threads == 1 and lanes > 10_000 and 10_000 < size < 500_000 / 7


def test_its_pool_gives_the_same_results(monkeypatch):
    monkeypatch.setenv("JAXCG_NATIVE", "0")
    run = pool.run
    monkeypatch.setattr(pool, "run", lambda *given: run(*given[:3], lanes=16, on_cpu=False))
    centres = normal(100, 2)

    def solve(centre):
        return jaxcg.minimize(bowl, 0 * centre, (centre, 2.0), method="fr", gtol=1e-7, maxfev=900)

    np.testing.assert_allclose(jax.vmap(solve)(centres).x, 2 * centres, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "fr", jaxcg.Method(memory=2)])
def test_its_loop_gives_the_same_result(method, monkeypatch):
    monkeypatch.setenv("JAXCG_NATIVE", "0")
    run = program.TracedSolver.run

    def solve():
        return jax.jit(lambda x0: jaxcg.minimize(bowl, x0, (centre, 2.0), method=method))(
            0 * centre
        )

    centre = normal(5)
    monkeypatch.setattr(
        program.TracedSolver, "run", lambda self, values, _=None: run(self, values, False)
    )
    jax.clear_caches()
    result = solve()
    assert result.success and result.nfev < 100
    np.testing.assert_allclose(result.x, 2 * centre, atol=1e-6)
