"""Constrained problems that are built from their solutions, and posed in any units.

Each family is written in variables z near 1. The solver sees x = unit * z, with units from 1e-9 to
1e9, and with the objective and each row multiplied by 1e-6 to 1e6. Answers are judged in z.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg import Status

N, M = 6, 8  # variables and rows: one shape, so that all share a solver
# An answer is right if its value and its rows are this near, relative to 1 plus their size.
TOLERANCES = {"float32": (1e-3, 1e-4), "float64": (1e-6, 1e-8)}
ENDS = ("right", "false success", "false infeasible", "false alarm", "other failure")

Rng = np.random.Generator
Function = Callable[[Any, Any, "Data"], Any]  # of NumPy or JAX, z, and the data


class Data(NamedTuple):
    """The coefficients of an objective and its rows."""

    square: Any
    slope: Any
    matrix: Any
    centres: Any


class Known(NamedTuple):
    """A problem in z, with its least value or else the status that it should end with."""

    fun: Function
    rows: Function
    data: Data
    limits: tuple[np.ndarray, np.ndarray]
    bounds: tuple[np.ndarray, np.ndarray]
    answer: float | Status
    is_positive: bool = False  # whether a start must be


def _quadratic(xp: Any, z: Any, d: Data) -> Any:
    return xp.sum((d.square @ z) ** 2) / 2 + d.slope @ z


def _entropy(xp: Any, z: Any, d: Data) -> Any:
    return z @ xp.log(z) + d.slope @ z


def _powers(xp: Any, z: Any, d: Data) -> Any:
    return d.slope @ z - xp.sum(z**0.6)


def _huber(xp: Any, z: Any, d: Data) -> Any:
    return xp.sum(xp.sqrt(1 + (d.square @ z) ** 2)) + z @ z / 20 + d.slope @ z


def _quartic(xp: Any, z: Any, d: Data) -> Any:
    return xp.sum((d.square @ z) ** 4) / 4 + d.slope @ z


def _volume(xp: Any, z: Any, d: Data) -> Any:
    return -z[0] * z[1] * z[2] + xp.sum((z[3:] * d.slope[3:]) ** 2)


def _linear(xp: Any, z: Any, d: Data) -> Any:
    return d.matrix @ z


def _balls(xp: Any, z: Any, d: Data) -> Any:
    return xp.sum((z - d.centres) ** 2, axis=1)


def _cones(xp: Any, z: Any, d: Data) -> Any:
    return xp.sqrt(1 + _balls(xp, z, d)) + d.matrix @ z / 4


def _products(xp: Any, z: Any, d: Data) -> Any:
    return xp.concatenate([z[::2] * z[1::2], (d.matrix @ z)[N // 2 :]])


def _data(rng: Rng, rank: int = N) -> Data:
    square = rng.normal(size=(N, N)) * (np.arange(N) < rank)[:, None]
    matrix = rng.normal(size=(M, N)) * (rng.random((M, N)) < rng.choice([0.5, 1]))
    matrix[np.arange(M), np.arange(M) % N] += 1
    return Data(square, rng.normal(size=N), matrix, rng.normal(size=(M, N)))


def _derivative(function: Function, z: np.ndarray, data: Data) -> np.ndarray:
    """By complex steps, which are exact to rounding."""
    return np.array([function(np, z + step, data).imag * 1e30 for step in 1e-30j * np.eye(N)]).T


def _convex(
    rng: Rng,
    fun: Function = _quadratic,
    rows: Function = _linear,
    *,
    rank: int = N,
    active: int = 3,
    weak: int = 0,
    is_redundant: bool = False,
    is_positive: bool = False,
) -> Known:
    """Choose z and its multipliers, and then the slope for which they meet the KKT conditions.

    So many rows are `active`, and so many more are at their limits with no multiplier.
    """
    data, z = _data(rng, rank), rng.uniform(0.2, 2, N)
    lower, upper, held = np.zeros(N), np.full(N, np.inf), np.zeros(N)
    if not is_positive:
        z *= rng.choice([-1, 1], N)
        kind = rng.integers(0, 4, N) * rng.integers(0, 2)  # free, in a box, above 0, on 0
        z = np.select([kind == 2, (kind == 3) & (np.arange(N) < 3)], [abs(z), 0], z)
        lower = np.select([kind == 1, (kind > 1) & (z >= 0)], [-3, 0], -np.inf)
        upper = np.where(kind == 1, 3, np.inf)
        held = np.where(z == 0, rng.uniform(0.2, 2, N) * (weak == 0), 0)
    place = np.arange(M)
    is_equality = (place < rng.integers(0, 3)) & (rows is _linear)
    if is_redundant:
        data.matrix[2:4] = np.array([[1, 1], [3, 0]]) @ data.matrix[:2]
        is_equality = place < 4
    y = -rng.uniform(0.2, 2, M) * (place < active)
    slope = y @ _derivative(rows, z, data) + held - _derivative(fun, z, data) + data.slope
    data = data._replace(slope=np.where(abs(slope) < 1e-14, 0, slope))
    values = rows(np, z, data)
    most = values + np.where((place < active + weak) | is_equality, 0, rng.uniform(0.2, 3, M))
    limits = np.where(is_equality, most, -np.inf), most
    return Known(fun, rows, data, limits, (lower, upper), fun(np, z, data), is_positive)


def _infeasible(rng: Rng, rank: int) -> Known:
    """A positive sum of the first rows is zero, and that of their upper limits is negative."""
    known, weights = _convex(rng, rank=rank, active=N), rng.uniform(0.5, 2, 3)
    known.data.matrix[3] = -weights @ known.data.matrix[:3]
    known.limits[1][3] = -weights @ known.limits[1][:3] - 10 ** rng.uniform(-1, 0.5)
    return known._replace(answer=Status.INFEASIBLE)


def _unbounded(rng: Rng) -> Known:
    """Along a ray from a feasible point, the objective and every row fall."""
    data, ray = _data(rng, 0), rng.uniform(0.2, 2, N)
    matrix = -data.matrix * np.sign(data.matrix @ ray)[:, None]
    data = data._replace(matrix=matrix, slope=-data.slope * np.sign(data.slope @ ray))
    limits = np.full(M, -np.inf), matrix @ rng.uniform(0.2, 2, N) + rng.uniform(0.2, 3, M)
    return Known(_quadratic, _linear, data, limits, _above(0), Status.UNBOUNDED)


def _apart(rng: Rng) -> Known:
    """Two of the balls do not meet."""
    known = _convex(rng, rows=_balls)
    known.limits[1][:2] = np.sum(np.diff(known.data.centres[:2], axis=0) ** 2) / 6
    return known._replace(answer=Status.INFEASIBLE)


def _transport(rng: Rng) -> Known:
    """Two sources and three sinks, whose five balances are redundant."""
    sums = np.r_[np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3)), np.zeros((3, N))]
    z = rng.uniform(0.2, 2, N) * (rng.random(N) < 0.6)
    costs = rng.uniform(0.2, 2, M) @ sums + (z == 0) * rng.uniform(0.2, 2, N)
    data = _data(rng, 0)._replace(matrix=sums, slope=costs)
    return Known(_quadratic, _linear, data, (sums @ z, sums @ z), _above(0), costs @ z)


def _sphere(rng: Rng) -> Known:
    """The least eigenvalue. At zero every derivative vanishes."""
    data = _data(rng)._replace(slope=np.zeros(N), centres=np.zeros((M, N)))
    limits = np.where(np.arange(M) == 0, 1, -np.inf), np.where(np.arange(M) == 0, 1, np.inf)
    least = np.linalg.svd(data.square)[1][-1] ** 2 / 2
    return Known(_quadratic, _balls, data, limits, _above(-np.inf), least)


def _box(rng: Rng) -> Known:
    """The largest box within a budget. Zero is a saddle of the third order."""
    prices, data = rng.uniform(0.5, 2, 3), _data(rng)
    data = data._replace(matrix=np.outer(np.arange(M) == 0, np.r_[prices, 0, 0, 0]))
    limits = np.full(M, -np.inf), np.full(M, 3.0)
    return Known(_volume, _linear, data, limits, _above(0), -1 / prices.prod())


def _areas(rng: Rng) -> Known:
    """The cheapest rectangles of given areas. Zero is a saddle of the violation."""
    areas, prices = rng.uniform(0.5, 2, N // 2), rng.uniform(0.5, 2, N)
    data = _data(rng, 0)._replace(slope=prices)
    limits = np.r_[areas, np.full(M - N // 2, -np.inf)], np.full(M, np.inf)
    least = 2 * np.sqrt(areas * prices[::2] * prices[1::2]).sum()
    return Known(_quadratic, _products, data, limits, _above(0), least)


def _above(lower: float) -> tuple[np.ndarray, np.ndarray]:
    return np.full(N, lower, float), np.full(N, np.inf)


FAMILIES: dict[str, Callable[[Rng], Known]] = {
    "qp": _convex,
    "degenerate-qp": functools.partial(_convex, active=2, weak=5),
    "redundant-qp": functools.partial(_convex, active=5, is_redundant=True),
    "infeasible-qp": functools.partial(_infeasible, rank=N),
    "lp": functools.partial(_convex, rank=0, active=N),
    "degenerate-lp": functools.partial(_convex, rank=0, active=4, weak=4),
    "redundant-lp": functools.partial(_convex, rank=0, active=M, is_redundant=True),
    "unbounded-lp": _unbounded,
    "balls": functools.partial(_convex, rows=_balls),
    "entropy": functools.partial(_convex, fun=_entropy, is_positive=True),
    "sphere": _sphere,
    "box": _box,
    "singular-qp": functools.partial(_convex, rank=2),
    "infeasible-lp": functools.partial(_infeasible, rank=0),
    "transport": _transport,
    "apart": _apart,
    "powers": functools.partial(_convex, fun=_powers, is_positive=True),
    "cones": functools.partial(_convex, fun=_huber, rows=_cones),
    "quartic": functools.partial(_convex, fun=_quartic),
    "areas": _areas,
}


@functools.cache
def _posed(fun: Function, rows: Function) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return (
        lambda x, data, units, by, offsets: by[0] * fun(jnp, x / units, data),
        lambda x, data, units, by, offsets: by[1:] * rows(jnp, x / units, data) - offsets,
    )


def solve(family: str, seed: int, dtype: str, **options: Any) -> tuple[str, Any]:
    """Which of `ENDS` one problem comes to, and the result.

    The seed says whether all variables share a unit, and whether x starts at zero, at random in
    its units, or at 1 in units from 1e-4 to 1e9.
    """
    rng = np.random.default_rng([seed, *family.encode()])
    known, start = FAMILIES[family](rng), ("zeros", "random", "zeros", "random", "ones")[seed % 5]
    decades = rng.uniform(-4 if start == "ones" else -9, 9, N if seed % 2 else 1)
    units, by = np.broadcast_to(10**decades, N), 10 ** rng.uniform(-6, 6, M + 1)
    z0 = rng.uniform(0.1, 3, N) * np.where(known.bounds[0] == 0, 1, rng.choice([-1, 1], N))
    x0 = {"zeros": np.zeros(N), "random": z0 * units, "ones": np.ones(N)}[start]
    lower, upper = (by[1:] * side for side in known.limits)
    # Half of them hide their limits in the function, as SciPy's dicts do.
    offsets = np.where(np.isfinite(upper), upper, 0) * rng.integers(0, 2)
    fun, rows = _posed(known.fun, known.rows)
    data = Data(*(part.astype(dtype) for part in known.data))
    result = jaxcg.minimize(
        fun,
        x0.astype(dtype),
        (data, *(part.astype(dtype) for part in (units, by, offsets))),
        bounds=jaxcg.Bounds(*(units * side for side in known.bounds)),
        constraints=jaxcg.Constraint(rows, lower - offsets, upper - offsets),
        **{"jit": False, "maxfev": 20_000, **options},
    )
    return _judge(
        known, np.asarray(result.x, float) / units, Status(int(result.status)), dtype
    ), result


def _judge(known: Known, z: np.ndarray, status: Status, dtype: str) -> str:
    is_right = status == known.answer
    if not isinstance(known.answer, Status):
        with np.errstate(all="ignore"):
            value, rows = known.fun(np, z, known.data), known.rows(np, z, known.data)
            of_value, of_rows = TOLERANCES[dtype]
            is_met = np.all(abs(rows - rows.clip(*known.limits)) <= of_rows * (1 + abs(rows)))
        is_right = is_met and value - known.answer <= of_value * (1 + abs(known.answer))
        if is_right and status != Status.CONVERGED:
            return "false infeasible" if status == Status.INFEASIBLE else "false alarm"
    claims = {Status.CONVERGED: "false success", Status.INFEASIBLE: "false infeasible"}
    return "right" if is_right else claims.get(status, "other failure")


def score(dtype: str, seeds: range, memory: int | None) -> dict[str, Any]:
    """A row of the table, with the names of the problems that were not solved."""
    ends, evaluations = collections.defaultdict(list), []
    for family in FAMILIES:
        for seed in seeds:
            end, result = solve(family, seed, dtype, method=jaxcg.Method(memory=memory))
            ends[end].append(f"{family} {seed}")
            evaluations.append(int(result.nfev))
    return {
        "dtype": dtype,
        "solver": "jaxcg",
        "runs": len(evaluations),
        **{end: len(ends[end]) for end in ENDS},
        "median evaluations": int(np.median(evaluations)),
        "unsolved": {end: ends[end] for end in ENDS[1:] if ends[end]},
    }
