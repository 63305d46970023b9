"""Inner products, at each length for which they are summed in another way."""

import jax
import numpy as np
import pytest

from jaxcg import tree

SHAPES = [(3,), (65,), (tree.SHORT + 1,), (tree.LONG,), (tree.LONG + 5,), (131, 67)]


@pytest.mark.parametrize("shape", SHAPES)
def test_products_of_integers_are_exact(shape):
    u, v = np.random.default_rng(0).integers(-9, 10, (2, *shape))
    found = jax.jit(lambda u, v: tree.dots([u, v], [u, v], [v, u]))(1.0 * u, 1.0 * v)
    assert list(map(float, found)) == [np.sum(u * u + v * v), 2 * np.sum(u * v)]
