"""Which programs XLA may give wide vectors."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg.backend import xla


def test_only_a_large_matrix_of_the_users_keeps_vectors_narrow():
    def may_widen(objective):
        solve = jax.make_jaxpr(lambda x: jaxcg.minimize(objective, x).x)
        return xla._may_widen(solve(np.ones(200_000)).jaxpr)

    assert may_widen(lambda x: jnp.sum(jnp.exp(x) - x))
    assert not may_widen(lambda x: jnp.sum((jnp.ones((2, x.size)) @ x) ** 2))
