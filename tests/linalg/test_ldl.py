"""Sparse factorisations, against dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qdldl
from scipy import sparse

from jaxcg.linalg import fill, ldl, lu, normal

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


def mesh(*shape):
    places = np.arange(np.prod(shape)).reshape(shape)
    pairs = [np.moveaxis(places, axis, 0) for axis in range(len(shape))]
    return np.hstack([[a[:-1].ravel(), a[1:].ravel()] for a in pairs])


def random_edges(size, count):
    return np.random.default_rng(0).integers(size, size=(2, count))


GRAPHS = {
    "square": mesh(100, 100),
    "cube": mesh(16, 16, 16),
    "strip": mesh(8, 1000),
    "tree": np.stack([np.arange(1, 60_000), np.arange(59_999) // 2]),
    "star": np.stack([np.arange(60_000), np.zeros(60_000, int)]),
    "shortcuts": np.hstack([mesh(60_000), random_edges(60_000, 1000)]),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_size_of_a_factor_is_foreseen(name):
    size = GRAPHS[name].max() + 1
    pattern = fill.graph(*GRAPHS[name], size)
    lower = qdldl.Solver(sparse.csc_matrix(pattern + size * sparse.eye_array(size))).factors()[0]
    assert 0.5 < fill.entries(pattern, is_optional=True) / (lower.nnz + size) < 5


def test_a_factor_that_would_not_fit_is_refused():
    assert ldl.analyse(*random_edges(100_000, 500_000), 100_000) is None
    assert ldl.analyse(*random_edges(4000, 20_000), 4000, is_optional=True) is None
    assert ldl.analyse(*random_edges(4000, 20_000), 4000) is not None


def test_the_normal_equations_keep_a_long_row_apart():
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((60, 40), density=0.05, rng=rng).toarray()
    matrix[7] = rng.normal(size=40)
    equations = normal.analyse(*matrix.nonzero(), 40, np.array([7]), None)
    factor = equations.factor(matrix[matrix != 0], diagonal := rng.random(40))
    truth = np.linalg.solve(matrix.T @ matrix + np.diag(diagonal), np.ones(40))
    np.testing.assert_allclose(equations.solve(factor, np.ones(40)), truth)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_square_system_needs_no_diagonal(transposed):
    matrix = np.roll(np.diag(np.arange(1.0, 10)) + np.eye(9, k=1), 4, 0)
    square = lu.analyse(*matrix.nonzero(), 9)
    x = square.solve(matrix[matrix != 0], np.ones(9), transposed=transposed)
    np.testing.assert_allclose((matrix.T if transposed else matrix) @ x, 1)


def test_a_singular_square_system_leaves_an_idle_variable_alone():
    square = lu.analyse(np.arange(3), np.arange(3), 3)
    x = square.solve(np.array([2.0, 0, 4]), np.ones(3))
    np.testing.assert_allclose(x, [0.5, 0, 0.25], atol=1e-100)
