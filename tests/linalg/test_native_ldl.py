"""The factorisation inside a kernel, against NumPy's dense one and the host's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from jaxcg.backend.native import runtime
from jaxcg.backend.native.function import Function
from jaxcg.linalg import native_ldl

N, M = 30, 12


@pytest.mark.skipif(not runtime.is_on(), reason="it needs the native back end")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_kernel_and_xla_agree_with_a_dense_solve(dtype):
    rng, size = np.random.default_rng(0), N + M
    lower = sparse.tril(sparse.random_array((size, size), density=0.1, rng=rng), -1).tocoo()
    twice = np.tile(np.arange(size), 2)
    rows, columns = np.r_[lower.row, twice], np.r_[lower.col, twice]
    entries = np.r_[lower.data, np.where(twice < N, 3, -3)].astype(dtype)
    matrix = lower.toarray() + lower.toarray().T + np.diag(np.where(twice < N, 6, -6)[:size])
    rhs, analysis = rng.normal(size=size).astype(dtype), native_ldl.analyse(rows, columns, size)

    @jax.jit
    def solve(entries):
        factor = analysis.factor(entries)
        return factor.positive, factor.negative, analysis.solve(factor, rhs)

    with jax.enable_x64(dtype == "f8"):
        for way in (Function(solve.trace(entries)), solve):
            positive, negative, x = way(entries)
            assert (positive, negative) == (N, M)
            assert_allclose(x, np.linalg.solve(matrix, rhs), atol=10 * np.finfo(dtype).eps)
            assert way(0 * entries)[:2] == (0, 0)
        assert_allclose(jax.vmap(solve)(np.stack([entries, -entries]))[2], [x, -x], rtol=1e-5)
