"""How large the factor of a sparse symmetric matrix will be, before it is computed."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

# Beyond this many entries a factor takes gigabytes, and beyond this many operations, a minute.
MOST_ENTRIES, MOST_WORK = 2**27, 2**36


def graph(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    """The symmetric pattern with these entries and a diagonal."""
    half = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return half + half.T + sparse.eye_array(size, dtype=bool)


def band(pattern: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each row's rank in the reverse Cuthill-McKee order, and how far it then reaches left."""
    rank = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    return rank, rank - np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])


def entries(pattern: sparse.csr_array) -> int | None:
    """An estimate, for a `graph` in an order of minimum degree. None if it is too large."""
    lengths = np.diff(pattern.indptr)
    is_short = lengths <= 10 * np.sqrt(len(lengths))  # AMD leaves the others to the end
    rest, long = pattern[is_short][:, is_short], np.count_nonzero(~is_short)
    for count in (lambda: band(rest)[1], lambda: _by_minimum_degree(rest)):
        counts = np.append(count() if rest.nnz else [], np.zeros(long)) + long + 1.0
        if counts.sum() <= MOST_ENTRIES and counts @ counts <= MOST_WORK:
            return int(counts.sum())
    return None


def _by_minimum_degree(pattern: sparse.csr_array) -> np.ndarray:
    """The entries below the diagonal in each column of the factor."""
    # SciPy orders a matrix only as it factors it. This factor drops nearly everything.
    size = pattern.shape[0]
    dominant = sparse.csc_matrix(pattern + 1e3 * size * sparse.eye_array(size))
    order = np.argsort(spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A").perm_c)
    return column_counts(pattern[order][:, order])


def column_counts(pattern: sparse.csr_array) -> np.ndarray:
    """The entries below the diagonal in each column of the Cholesky factor of a `graph`.

    Gilbert, Ng and Peyton (1994): each row of the factor is a subtree of the elimination tree.
    """
    size = pattern.shape[0]
    parent = _elimination_tree(pattern)
    ends, indices = pattern.indptr.tolist(), pattern.indices.tolist()
    counts, ancestor, last = [0] * (size + 1), list(range(size + 1)), [-1] * size
    for j in _postorder(parent):
        counts[parent[j]] -= 1
        for i in indices[ends[j] : ends[j + 1]]:
            if i >= j:
                counts[j] += 1
                if (shared := last[i]) >= 0:  # the paths from two entries of row i join there
                    while ancestor[shared] != shared:
                        ancestor[shared] = shared = ancestor[ancestor[shared]]
                    counts[shared] -= 1
                last[i] = j
        ancestor[j] = parent[j]
        counts[parent[j]] += counts[j]
    return np.array(counts[:size]) - 1


def _elimination_tree(pattern: sparse.csr_array) -> list[int]:
    """Each column's parent, by Liu's algorithm. That of a root is the size."""
    size = pattern.shape[0]
    ends, indices = pattern.indptr.tolist(), pattern.indices.tolist()
    parent, ancestor = [size] * size, [size] * size
    for i in range(size):
        for j in indices[ends[i] : ends[i + 1]]:
            while j < i:
                above, ancestor[j] = ancestor[j], i
                if above == size:
                    parent[j] = i
                j = above
    return parent


def _postorder(parent: list[int]) -> list[int]:
    children: list[list[int]] = [[] for _ in range(len(parent) + 1)]
    for child, above in enumerate(parent):
        children[above].append(child)
    order, waiting = [], children[-1]
    while waiting:
        order.append(waiting.pop())
        waiting += children[order[-1]]
    return order[::-1]
