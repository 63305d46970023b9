"""How large the factor of a sparse symmetric matrix will be, before it is computed.

Ordering a graph to find that out can take minutes, just where the answer is "too large".
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# Beyond this many entries a factor takes gigabytes, and beyond this many operations, a minute.
MOST_ENTRIES, MOST_WORK = 2**27, 2**36
# A Krylov method is the better choice if a factorisation takes more operations than this for each
# entry of the matrix, and more than this in all. Such a graph is well connected, so it converges.
MOST_WORK_EACH, SLIGHT_WORK = 10_000, 2**28
# Nodes of low degree are eliminated in at most this many rounds.
MOST_ROUNDS = 64


def graph(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    """The symmetric pattern with these entries and a diagonal."""
    half = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return half + half.T + sparse.eye_array(size, dtype=bool)


def band(pattern: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each row's rank in the reverse Cuthill-McKee order, and how far it then reaches left."""
    rank = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    return rank, rank - np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])


def entries(pattern: sparse.csr_array, is_optional: bool = False) -> int | None:
    """An estimate, for a `graph` in an order of minimum degree. None if it is too large.

    If the factor `is_optional`, None too where a Krylov method would be quicker.
    """
    most_work = max(MOST_WORK_EACH * pattern.nnz, SLIGHT_WORK) if is_optional else MOST_WORK
    lengths = np.diff(pattern.indptr)
    is_short = lengths <= 10 * np.sqrt(len(lengths))  # AMD leaves the others to the end
    short, long = pattern[is_short][:, is_short], np.count_nonzero(~is_short)
    for peel in (lambda: (short, np.zeros(0)), lambda: _peeled(short)):
        core, degrees = peel()
        count, work = _dissected(core) if core.nnz else (0.0, 0.0)
        count, work = count + degrees.sum(), work + degrees @ degrees
        count, work = (
            count + (long + 1) * len(lengths),
            work + long * (2 * count + long * len(lengths)),
        )
        if count <= MOST_ENTRIES and work <= min(most_work, MOST_WORK):
            return int(count)
    return None


def _dissected(pattern: sparse.csr_array) -> tuple[float, float]:
    """The entries and operations of a factor: those of the band, or else of nested dissection.

    The band's width is that of a separator, which becomes dense. The rest is as on a plane mesh
    (George, 1973).
    """
    reach = band(pattern)[1].astype(float)
    width = reach.max()
    count = width**2 / 2 + 8 * np.log2(reach + 1).sum()
    return min(reach.sum(), count), min(reach @ reach, width**3 + 30 * reach.sum())


def _peeled(pattern: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """What is left once trees and chains are eliminated, and the degree of each node as it went.

    They widen a band, and yet fill nothing. A round takes each node that has a lower degree than
    all its neighbours. The rounds end when the graph has grown.
    """
    most, degrees, generator = 2 * pattern.nnz, [np.zeros(0)], np.random.default_rng(0)
    while 0 < pattern.nnz <= most and len(degrees) <= MOST_ROUNDS:
        degree = np.diff(pattern.indptr) - 1.0
        key = degree + generator.random(len(degree))
        goes = key == np.minimum.reduceat(key[pattern.indices], pattern.indptr[:-1])
        if degree[goes] @ degree[goes] > min(32 * most, MOST_ENTRIES):
            break
        rest = pattern[~goes]
        links = rest[:, goes]
        pattern = rest[:, ~goes] + links @ links.T
        degrees.append(degree[goes])
    return pattern, np.concatenate(degrees)
