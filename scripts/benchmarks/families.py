"""Seeded families of models whose minima are awkward to confirm.

Several have redundant parameters, a minimum at infinity along a variable, or noisy values.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.spatial
import scipy.special
from jax.scipy.special import gammaln, logsumexp

Rng = np.random.Generator
# The judge works in units of the true values if there are fewer than this, as units then differ.
FEW = 25


class Model(NamedTuple):
    """``loss(x, *data)`` is to be minimised from `x0`.

    Attributes:
        truth: A point in the basin of the least value.
        floor: A likelihood's zero is arbitrary, so its excess is relative to at least this.
        lower: A bound on every variable.
    """

    loss: Callable[..., Any]
    x0: np.ndarray
    data: tuple[np.ndarray, ...]
    truth: np.ndarray
    floor: float = 0
    lower: float | None = None

    def astype(self, dtype: Any) -> "Model":
        """The model with its start and data rounded to `dtype`."""
        data = tuple(column.astype(dtype) for column in self.data)
        return self._replace(x0=self.x0.astype(dtype), data=data)

    def excess(self, x: Any, start: Any) -> float:
        """The float64 value at `x` above the least that SciPy finds from `start`, as a share."""
        least = self.polished(start)
        return (self.value_and_grad(x)[0] - least) / max(abs(least), self.floor)

    def value_and_grad(self, x: Any) -> tuple[float, np.ndarray]:
        with jax.enable_x64(True):
            value, grad = _both(self.loss)(np.asarray(x, float), *self.astype(float).data)
        return float(value), np.asarray(grad)

    def polished(self, start: Any) -> float:
        """The value at which L-BFGS-B can do no more."""
        unit = abs(self.truth) if len(start) < FEW and self.truth.all() else np.ones(len(start))

        def fun(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = self.value_and_grad(unit * u)
            return value, unit * grad

        bounds = None if self.lower is None else scipy.optimize.Bounds(self.lower / unit, np.inf)
        options = {"ftol": 1e-15, "gtol": 0, "maxcor": 30, "maxfun": 1000}
        found = scipy.optimize.minimize(
            fun, start / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return float(np.fmin(found.fun, self.value_and_grad(start)[0]))


@functools.cache
def _both(loss: Any) -> Any:
    return jax.jit(jax.value_and_grad(loss))


def _mixture(p: Any, y: Any) -> Any:
    weight, mean, log_width = p.reshape(3, -1, 1)
    z = (y[None] - mean) * jnp.exp(-log_width)
    return -jnp.mean(logsumexp(jax.nn.log_softmax(weight, 0) - log_width - z**2 / 2, 0))


def mixture(rng: Rng) -> Model:
    """Three Gaussians, with weights from a softmax."""
    unit = 10 ** rng.uniform(-1, 2)
    mean, width = unit * np.cumsum(rng.uniform(2, 5, 3)), unit * rng.uniform(0.5, 1, 3)
    which = rng.integers(3, size=400)
    y = rng.normal(mean[which], width[which])
    x0 = np.r_[np.zeros(3), np.quantile(y, [0.2, 0.5, 0.8]), np.full(3, np.log(y.std() / 2))]
    return Model(_mixture, x0, (y,), np.r_[np.zeros(3), mean, np.log(width)], 1)


def _garch(p: Any, r: Any) -> Any:
    persistence, share = jax.nn.sigmoid(p[1:])

    def step(variance: Any, r: Any) -> Any:
        after = jnp.exp(p[0]) + persistence * (share * r**2 + (1 - share) * variance)
        return after, jnp.log(variance) + r**2 / variance

    return jnp.sum(jax.lax.scan(step, jnp.var(r), r)[1]) / 2


def garch(rng: Rng) -> Model:
    """GARCH(1, 1) for daily returns."""
    omega, alpha, beta = 10 ** rng.uniform(-6, -4), rng.uniform(0.1, 0.2), rng.uniform(0.6, 0.78)
    variance, r = omega / (1 - alpha - beta), rng.normal(size=600)
    for k in range(len(r)):
        r[k] *= variance**0.5
        variance = omega + alpha * r[k] ** 2 + beta * variance
    truth = np.log([omega, (alpha + beta) / (1 - alpha - beta), alpha / beta])
    return Model(_garch, np.array([np.log(r.var() / 10), 1, -1]), (r,), truth, len(r))


def _cox(w: Any, columns: Any, died: Any) -> Any:
    score = columns @ w
    return jnp.sum(died * (jax.lax.cumlogsumexp(score) - score))


def cox(rng: Rng) -> Model:
    """Cox's partial likelihood, on columns in their own units."""
    units = 10 ** rng.uniform(-1, 2, 8)
    columns = (rng.normal(size=(200, 8)) + rng.uniform(0, 5, (1, 8))) * units
    w = 0.4 * rng.normal(size=8) / units
    latest_first = np.argsort(-rng.exponential(np.exp(-columns @ w)))
    return Model(_cox, np.zeros(8), (columns[latest_first], 1.0 * (rng.random(200) < 0.7)), w)


def _kalman(p: Any, y: Any) -> Any:
    noise, drift, turn = jnp.exp(p)

    def step(state: Any, y: Any) -> Any:
        level, slope, a, b, c = state
        level, a, b, c = level + slope, a + 2 * b + c + drift, b + c, c + turn
        error, total = y - level, a + noise
        level, slope = level + a * error / total, slope + b * error / total
        after = (level, slope, a * noise / total, b * noise / total, c - b * b / total)
        return after, jnp.log(total) + error**2 / total

    zero, wide = 0 * y[0], jnp.var(jnp.diff(y))
    return jnp.mean(jax.lax.scan(step, (y[0], zero, wide, zero, wide), y[1:])[1]) / 2


def kalman(rng: Rng) -> Model:
    """The log-variances of a local linear trend. That of its slope is often best at zero."""
    unit, turn = 10 ** rng.uniform(-1, 2), rng.choice([1e-4, 0.05])
    steps = 0.5 * rng.normal(size=200) + np.cumsum(turn * rng.normal(size=200))
    y = unit * (np.cumsum(steps) + rng.normal(size=200))
    x0 = np.full(3, np.log(np.diff(y).var()))
    return Model(_kalman, x0, (y,), 2 * np.log(unit * np.array([1, 0.5, 0.05])), 1)


def _transport(p: Any, cost: Any, a: Any, b: Any, blur: Any) -> Any:
    f, g = p.reshape(2, -1)
    plan = a[:, None] * b[None] * jnp.exp((f[:, None] + g[None] - cost) / blur)
    return blur * jnp.sum(plan) - f @ a - g @ b


def transport(rng: Rng) -> Model:
    """The dual of entropic optimal transport, whose potentials may shift against each other."""
    here, there = rng.random((2, 25, 2))
    cost = np.sum((here[:, None] - there[None] - 0.3) ** 2, -1)
    data = (cost, *rng.dirichlet(np.full(25, 5), 2), np.array(rng.uniform(0.02, 0.1)))
    return Model(_transport, np.zeros(50), data, np.zeros(50))


def _rotated(q: Any, points: Any) -> Any:
    q = q / jnp.linalg.norm(q)
    twist = 2 * jnp.cross(q[None, 1:], points)
    return points + q[0] * twist + jnp.cross(q[None, 1:], twist)


def _pose(p: Any, points: Any, seen: Any) -> Any:
    return jnp.sum((_rotated(p[:4], points) + p[None, 4:] - seen) ** 2)


def pose(rng: Rng) -> Model:
    """A shift, and a rotation as a quaternion that the objective normalises."""
    unit, truth = 10 ** rng.uniform(-1, 2), rng.normal(size=7)
    points, truth[4:] = unit * rng.normal(size=(30, 3)), unit * truth[4:]
    noise = unit * 10 ** rng.uniform(-3, -1) * rng.normal(size=(30, 3))
    seen = np.asarray(_rotated(truth[:4], points)) + truth[4:] + noise
    return Model(_pose, np.eye(7)[0], (points, seen), truth)


def _total_variation(x: Any, y: Any, weight: Any) -> Any:
    return jnp.sum((x - y) ** 2) / 2 + weight * jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.01))


def total_variation(rng: Rng) -> Model:
    """Denoising of steps in grey levels."""
    steps = np.repeat(rng.uniform(20, 255, 5), 40)
    y = steps + 10 * rng.normal(size=200)
    return Model(_total_variation, y, (y, np.array(rng.uniform(3, 20))), steps)


def _squares(w: Any, design: Any, y: Any) -> Any:
    return jnp.sum((design @ w - y) ** 2)


def non_negative(rng: Rng) -> Model:
    """Non-negative least squares on overlapping spectra."""
    grid, width = np.linspace(0, 1, 100), rng.uniform(0.03, 0.07)
    design = np.exp(-(((grid[:, None] - np.linspace(0, 1, 30)[None]) / width) ** 2) / 2)
    y = design @ (rng.exponential(size=30) * (rng.random(30) < 0.4)) + 0.03 * rng.normal(size=100)
    return Model(_squares, np.zeros(30), (design, y), scipy.optimize.nnls(design, y)[0], lower=0)


def _softmax(w: Any, design: Any, chosen: Any) -> Any:
    return -jnp.mean(jnp.sum(chosen * jax.nn.log_softmax(design @ w.reshape(-1, 4)), 1))


def softmax(rng: Rng) -> Model:
    """Multinomial regression with weights for every class, one set more than it needs."""
    units = np.r_[1, 10 ** rng.uniform(-1, 2, 4)]
    design = np.c_[np.ones(300), rng.normal(size=(300, 4)) + 1] * units
    w = 0.5 * rng.normal(size=(5, 4)) / units[:, None]
    chosen = np.eye(4)[np.argmax(design @ w + rng.gumbel(size=(300, 4)), 1)]
    return Model(_softmax, np.zeros(20), (design, chosen), w.ravel())


def _factors(p: Any, table: Any) -> Any:
    left, right = p.reshape(2, -1, 2)
    return jnp.sum((left @ right.T - table) ** 2)


def factors(rng: Rng) -> Model:
    """A table as a product of rank two."""
    truth = 10 ** rng.uniform(-0.5, 1.5) * rng.normal(size=(2, 12, 2))
    table = truth[0] @ truth[1].T
    table += 10 ** rng.uniform(-2, -0.5) * table.std() * rng.normal(size=table.shape)
    return Model(_factors, 0.1 * rng.normal(size=48), (table,), truth.ravel())


def _random_effects(p: Any, y: Any) -> Any:
    within, size = jnp.exp(p[1]), y.shape[1]
    total = within + size * jnp.exp(p[2])
    between = size * (y.mean(1) - p[0]) ** 2 / total + jnp.log(total)
    return jnp.sum(between + size * y.var(1) / within + (size - 1) * p[1]) / 2


def random_effects(rng: Rng) -> Model:
    """Groups that do not differ, so that the variance between them is often best at zero."""
    unit = 10 ** rng.uniform(-1, 2)
    y = unit * (3 + rng.normal(size=(20, 6)))
    truth = np.array([3 * unit, 2 * np.log(unit), 2 * np.log(unit) - 2])
    return Model(_random_effects, np.zeros(3), (y,), truth, y.size)


def _student(p: Any, y: Any) -> Any:
    dof, z = jnp.exp(p[2]), (y - p[0]) * jnp.exp(-p[1])
    constant = gammaln(dof / 2) - gammaln((dof + 1) / 2) + p[2] / 2 + p[1]
    return constant + (dof + 1) / 2 * jnp.mean(jnp.log1p(z**2 / dof))


def student(rng: Rng) -> Model:
    """The location, scale and degrees of freedom of Student's t."""
    unit, dof = 10 ** rng.uniform(-2, 2), rng.uniform(2, 5)
    y = unit * (5 + rng.standard_t(dof, 400))
    truth = np.array([5 * unit, np.log(unit), np.log(dof)])
    return Model(_student, np.array([y.mean(), np.log(y.std()), 2]), (y,), truth, 1)


def _gaussian_process(p: Any, gaps: Any, y: Any) -> Any:
    kernel = jnp.exp(p[0] - gaps @ jnp.exp(-2 * p[2:]) / 2)
    factor = jnp.linalg.cholesky(kernel + jnp.exp(p[1]) * jnp.eye(len(y)))
    white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
    return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))


def gaussian_process(rng: Rng) -> Model:
    """A length for each of three inputs, of which one is irrelevant."""
    t = rng.uniform(-2, 2, (40, 3))
    y = np.sin(2 * t[:, 0]) + np.cos(1.5 * t[:, 1]) + 0.2 * rng.normal(size=40)
    gaps = (t[:, None] - t[None]) ** 2
    return Model(_gaussian_process, np.zeros(5), (gaps, y), np.array([0, -3, 0, 0, 3.0]), len(y))


def _stress(p: Any, distances: Any) -> Any:
    places = p.reshape(-1, 2)
    first, second = np.triu_indices(len(places), 1)
    return jnp.sum((jnp.linalg.norm(places[first] - places[second], axis=1) - distances) ** 2)


def survey(rng: Rng) -> Model:
    """Places from the distances between them, which leave a shift and a rotation free."""
    unit = 10 ** rng.uniform(0, 3)
    places = unit * rng.random((15, 2))
    distances = scipy.spatial.distance.pdist(places) + 0.01 * unit * rng.normal(size=105)
    x0 = places + 0.2 * unit * rng.normal(size=places.shape)
    return Model(_stress, x0.ravel(), (distances,), places.ravel())


def _huber(w: Any, design: Any, y: Any) -> Any:
    error = abs(design @ w - y)
    return jnp.sum(jnp.where(error < 1, error**2 / 2, error - 0.5))


def huber(rng: Rng) -> Model:
    """Robust regression, whose second derivative jumps."""
    units = np.r_[1, 10 ** rng.uniform(-1, 2, 9)]
    design = np.c_[np.ones(150), rng.normal(size=(150, 9)) + 2] * units
    w = 5 * rng.normal(size=10) / units
    return Model(_huber, np.zeros(10), (design, design @ w + rng.standard_t(1.5, 150)), w)


def _logistic_growth(p: Any, t: Any, y: Any) -> Any:
    return jnp.sum((p[0] * jax.nn.sigmoid(p[1] * (t - p[2])) - y) ** 2)


def growth(rng: Rng) -> Model:
    """A logistic curve, from a poor start."""
    height, time = 10 ** rng.uniform(-1, 3, 2)
    t = time * np.linspace(0, 1, 50)
    truth = np.array([height, rng.uniform(8, 25) / time, rng.uniform(0.3, 0.6) * time])
    y = height * (scipy.special.expit(truth[1] * (t - truth[2])) + 0.03 * rng.normal(size=50))
    return Model(_logistic_growth, truth * 3 ** rng.uniform(-1, 0.5, 3), (t, y), truth)


FAMILIES: list[Callable[[Rng], Model]] = [
    mixture, garch, cox, kalman, transport, pose, total_variation, non_negative, softmax, factors,
    random_effects, student, gaussian_process, survey, huber, growth,
]  # fmt: skip
# In these, a point above the least value may be a minimum too.
SEVERAL_MINIMA = (mixture, garch, kalman, gaussian_process, survey)
