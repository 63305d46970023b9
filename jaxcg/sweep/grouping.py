"""Which of many points lie together."""

import numpy as np

# Sorting along this many coordinates separates nearly all groups; a tree search does the rest.
SORTED_COORDINATES = 12


def leaders(points: np.ndarray, tolerance: float) -> np.ndarray:
    """For each row, the row that leads its group.

    The first row leads all rows within `tolerance` of it in every coordinate, the first of the
    others leads those near it, and so on.
    """
    order, edges = _islands(points, tolerance)
    sizes = np.diff(edges, append=len(points))
    leader = np.empty(len(points), np.intp)
    leader[order] = np.repeat(np.minimum.reduceat(order, edges), sizes)
    # The first row of an island usually reaches all of it.
    far = np.flatnonzero(np.abs(points - points[leader]).max(axis=1) > tolerance)
    if len(far):
        leader[far] = far[_one_by_one(points[far], tolerance)]
    return leader


def _islands(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """An order of the rows, and where in it runs begin that no group can straddle."""
    order, begins = np.arange(len(points)), np.arange(len(points)) == 0
    widths = np.ptp(points, axis=0)
    for axis in np.argsort(-widths)[:SORTED_COORDINATES]:
        if widths[axis] <= tolerance:
            break
        order = order[np.lexsort((points[order, axis], np.cumsum(begins)))]
        begins[1:] |= np.diff(points[order, axis]) > tolerance
    return order, np.flatnonzero(begins)


def _one_by_one(points: np.ndarray, tolerance: float) -> np.ndarray:
    from scipy.spatial import cKDTree

    search, leader = cKDTree(points), np.full(len(points), -1)
    for row, point in enumerate(points):
        if leader[row] < 0:
            near = np.array(search.query_ball_point(point, tolerance, p=np.inf))
            leader[near[leader[near] < 0]] = row
    return leader
