"""Sparse factorisations, against dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxcg.linalg import fill, ldl

either_way = pytest.mark.parametrize("banded", [False, True])


def saddle(n, seed=0):
    """A shuffled, banded KKT matrix with n positive eigenvalues, and n - 2 negative ones."""
    rng = np.random.default_rng(seed)
    hessian = sparse.diags_array([3 + rng.random(n), rng.random(n - 1)], offsets=[0, 1])
    jacobian = sparse.diags_array(rng.normal(size=(3, n - 2)), offsets=[0, 1, 2], shape=(n - 2, n))
    half = sparse.block_array(
        [[hessian, None], [jacobian, -1e-3 * sparse.eye_array(n - 2)]]
    ).tocoo()
    order = np.random.default_rng(n).permutation(2 * n - 2)
    return order[half.row], order[half.col], half.data


def dense(rows, columns, entries):
    half = sparse.coo_array((entries, (rows, columns))).toarray()
    return half + half.T - np.diag(half.diagonal())


def solved(analysis, entries, rhs):
    factor = analysis.factor(entries)
    return analysis.solve(factor, rhs), factor.positive, factor.negative


@either_way
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_a_batch_of_systems_is_solved_with_its_inertia(banded, dtype, error):
    rows, columns, _ = saddle(30)
    entries = np.stack([saddle(30, k)[2] for k in range(3)]).astype(dtype)
    entries[2, :30] -= dtype(3.5)
    analysis, rhs = ldl.analyse(rows, columns, 58, banded=banded), np.arange(58, dtype=dtype)
    with jax.enable_x64(dtype == np.float64):
        found = jax.jit(jax.vmap(lambda e: solved(analysis, e, rhs)))(entries)
    for own, x, positive, negative in zip(entries, *map(np.asarray, found), strict=True):
        matrix = dense(rows, columns, own.astype(float))
        signs, truth = np.sign(np.linalg.eigvalsh(matrix)), np.linalg.solve(matrix, rhs)
        assert (positive, negative, x.dtype) == ((signs > 0).sum(), (signs < 0).sum(), dtype)
        assert abs(x - truth).max() < 10 * error * abs(truth).max()


@either_way
def test_an_older_factor_still_serves_many_right_hand_sides(banded):
    rows, columns, entries = saddle(10)
    analysis = ldl.analyse(np.tile(rows, 2), np.tile(columns, 2), 18, banded=banded)

    def inverses(entries):
        factors = [analysis.factor(jnp.tile(k * entries, 2)) for k in (0.5, 1)]
        return [jax.vmap(analysis.solve, (None, 0))(factor, jnp.eye(18)) for factor in factors]

    first, second = jax.jit(inverses)(entries)
    np.testing.assert_allclose(first, np.linalg.inv(dense(rows, columns, entries)), atol=1e-9)
    np.testing.assert_allclose(first, 2 * second, atol=1e-9)


@either_way
@pytest.mark.parametrize("last", [1.0, np.nan])
def test_a_singular_matrix_has_no_inertia(banded, last):
    analysis = ldl.analyse(np.array([0, 0, 1]), np.array([0, 1, 1]), 2, banded=banded)
    x, positive, negative = solved(analysis, jnp.array([1, 1, last]), jnp.ones(2))
    assert (positive, negative, np.isnan(x).all()) == (0, 0, True)


def random_graph(size, edges):
    return fill.graph(*np.random.default_rng(0).integers(size, size=(2, edges)), size)


def test_the_counts_are_those_of_the_cholesky_factor():
    pattern = random_graph(80, 100)
    factor = np.linalg.cholesky(20 * np.eye(80) - pattern.toarray())
    np.testing.assert_array_equal(fill.column_counts(pattern), (factor != 0).sum(0) - 1)


def test_a_factor_is_refused_only_if_minimum_degree_leaves_it_too_large(monkeypatch):
    monkeypatch.setattr(fill, "MOST_ENTRIES", 50_000)
    assert fill.entries(random_graph(3000, 12_000)) is None
    tree = fill.graph(np.arange(1, 4095), np.arange(4094) // 2, 4095)
    assert fill.band(tree)[1].sum() > 50_000 > 4 * fill.entries(tree)
