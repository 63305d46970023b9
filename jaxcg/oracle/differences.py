"""Derivatives by central differences, inside bounds, with steps that owe nothing to units.

Let a function of size F and noise v change over a length L of one variable. A step h then shows a
rise of about F h / L and a bend of F (h / L)^2, and the best step has h / L = (v / F)^(1/3). So
each difference tells whether its own step was right. The noise is measured, by differences of a
high order (Moré and Wild, 2011), whenever a step seems wrong. A variable that the function hardly
feels moves by a small part of its own size, and by more only if a search shows that it must.
"""

import contextlib
import functools
import math
import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

EPS = float(np.finfo(float).eps)
# A step stays while its error is within this factor of the least: the derivative is then smooth.
STEADY = 16.0
# Any other is changed by at most this factor, and its difference is taken at most this many times.
MOST_CHANGE, ROUNDS = 1e4, 7
# A variable that the function hardly feels is moved by at most this fraction of its size or unit.
LONGEST = 0.01
# The shortest step is this fraction of its variable, a few roundings, and its square is not zero.
SHORTEST, TINY = 8 * EPS, 1e-150
# Noise is what differences of this order leave, at these multiples of a short move. A smooth
# function leaves (h / L)^4 of its size. On an even grid, rounded values could still lie on a line.
ORDER, NODES = 4, np.array([0, 7, 17, 23, 34, 39, 48, 56, 64])
# Such a difference is typically 6 times the noise. It is safer to take the noise for more.
GAIN = 3.0
# Less noise than this, as a fraction of the function's size, is float64's own.
NOISY = 1e-12
# What is rougher than this fraction of the function's size is its shape, seen with too long a step.
NOISIEST = 1e-3
# So is what is rougher than this, which float32 is not, and gone at a step this many times shorter.
DOUBTFUL, CLOSER = 1e-6, 1e3
# Above this noise, steps are so long that their error counts, and a second difference removes it.
COARSE = 1e-8
# A fine step is a thousandth of its length L. This makes it a fifth.
STRETCH = 256.0
# Noise alone can make a rise or a bend this many times as large as itself.
SCATTER = 20.0
# Terms may cancel, so a value counts as up to this many times its noise: six digits for a slope.
CANCELLED = 1e9


class Steps(NamedTuple):
    """How to take differences. SciPy calls these eps, finite_diff_rel_step and workers."""

    absolute: Any = None
    relative: Any = None
    workers: Any = None

    @property
    def rule(self) -> Callable[[np.ndarray], Any] | None:
        """From x to the steps, if the user has fixed them."""
        if self.absolute is not None:
            return lambda x: self.absolute * np.ones_like(x)
        return None if self.relative is None else lambda x: self.relative * np.maximum(abs(x), 1)

    @contextlib.contextmanager
    def with_workers(self) -> Iterator["Steps"]:
        """These steps, whose `workers` is a function like `map`."""
        if self.workers in (None, 1) or callable(self.workers):
            yield self._replace(workers=self.workers if callable(self.workers) else map)
            return
        # Forking a process that runs JAX can deadlock.
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(None if self.workers == -1 else self.workers, context) as pool:
            yield self._replace(workers=pool.map)


class _SpentError(Exception):
    """The next round would take more calls than are left."""


class Differences:
    """The derivative of a function from a flat float64 vector to a number or an array.

    It remembers its steps, so make one for each solve. A call takes 2 n values, and a few more when
    it mends its steps. The entries of an array are judged together, by their largest.

    Args:
        function: It is called only within `lower` and `upper`, each time on a new array.
        steps: From x to the user's own steps, which are then not adapted.
        mapper: Like `map`. It is given all the points of a round at once.

    Attributes:
        calls: How often `function` has been called.
        noise: That of the values, as a fraction of their size, when it was last measured.
        is_spent: Whether a derivative was given up for want of calls.
        is_fine: Set it for longer steps and twice the calls, which gain two digits or more.
        is_flat: Whether no step has ever changed the value. None before the first.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], Any],
        lower: Any = -math.inf,
        upper: Any = math.inf,
        *,
        steps: Callable[[np.ndarray], Any] | None = None,
        mapper: Callable[..., Iterable[Any]] = map,
    ) -> None:
        self._function, self._bounds = function, (lower, upper)
        self._given, self._map = steps, mapper
        self._steps: Any = None
        self._guesses: Any = None  # at each variable's unit, from the start
        self._units: Any = None  # those that a search has found
        self._is_idle: Any = None  # for each variable, whether the search for its unit has failed
        self._stretched: Any = np.False_
        self._refuted: Any = np.False_
        self._peak = self._noise = 0.0  # the largest size seen, and the noise last measured
        self._terms = 0.0  # the size of those of J x, if the values are an array
        self._is_far = False
        self._most, self.is_fine = math.inf, False
        self.is_flat: bool | None = None
        self.calls, self.noise, self.is_spent = 0, EPS, False

    def __call__(self, x: np.ndarray, value: Any, most: float = math.inf) -> np.ndarray:
        """The derivative at `x`, where the function is `value`. Its last axis runs over x.

        It is NaN if `value` is not finite, or if it would take more than `most` calls.
        """
        self._most = self.calls + most
        shape, value = np.shape(value), np.asarray(value, float).ravel()
        slopes = np.full((len(x), len(value)), np.nan)
        if np.isfinite(value).all() and np.isfinite(x).all():
            # What a trial far uphill shows of sizes and units does not hold where the solve is.
            level = abs(value).max(initial=0) if shape else value[0]
            self._is_far = bool(self._peak and level > STEADY * max(self._peak, self._terms))
            known = self._peak, self._noise, self.noise
            try:
                self._fill(slopes, x, value)
            except _SpentError:
                slopes[:], self.is_spent = np.nan, True
            if self._is_far:
                self._peak, self._noise, self.noise = known
            elif shape:
                self._terms = float(np.fmax(abs(x) @ abs(slopes), 0).max(initial=0))
        return slopes.T.reshape(*shape, len(x))

    @property
    def roughness(self) -> float:
        """The noise last measured, over the largest size of the function or of its terms."""
        return self._noise / max(self._peak, self._terms) if self._peak else 0

    def _fill(
        self, slopes: np.ndarray, x: np.ndarray, value: np.ndarray, is_new: bool = False
    ) -> None:
        """`is_new` says that a unit has changed, so that the noise is measured again."""
        lower, upper = box = [np.array(np.broadcast_to(a, x.shape), float) for a in self._bounds]
        if self._units is None:
            self._guesses = np.where(x == 0, 1, abs(x))
            self._units, self._is_idle = np.zeros(len(x)), np.zeros(len(x), bool)
        is_first, changes = self._steps is None or is_new, np.full(len(x), np.inf)
        shortest = np.maximum(SHORTEST * abs(x), TINY)
        longest = np.minimum(np.maximum(self._longest(x, *box), shortest), (upper - lower) / 4)
        steps = self._first_steps(x, shortest, longest)
        size = max(float(abs(value).max(initial=0)), TINY**2)
        self._peak = max(self._peak, size)
        slopes[lower == upper] = 0
        todo = np.flatnonzero(lower < upper)

        for _ in range(ROUNDS):
            if not len(todo):
                break
            ends = _ends(x, steps, lower, upper)[:, todo]
            rises = self._rises(x, value, todo, ends)
            slopes[todo], rise, bend = _parabolas(ends - x[todo], rises)

            # The edge of the function's domain is one more bound, unless it lies on both sides.
            outside = ~np.isfinite(rises).all(axis=2)
            edge = (outside[0] != outside[1]) & (ends[0] > x[todo]) & (ends[1] < x[todo])
            for bound, blocked in zip((upper, lower), outside & edge, strict=True):
                bound[todo[blocked]] = x[todo[blocked]]
            if self._given:
                todo = todo[edge]
                continue

            # On a bound, a slope that is only the error of a bend would pass for one that holds it.
            is_level = rise <= np.minimum(SCATTER * self.noise * size + bend / MOST_CHANGE, bend)
            slopes[todo[is_level & ((x == box[0]) | (x == box[1]))[todo]]] = 0
            changes[todo] = np.fmax(rise, bend)
            old, limits = steps[todo], (shortest[todo], longest[todo])
            wanted = np.where(self._stretched, STRETCH * steps, steps)[todo]
            new = np.clip(wanted * self._factors(size, rise, bend), *limits)
            doubts = _differ(old, new) & ~edge & ((new < old) | (self.noise > STEADY * EPS))
            if is_first or doubts.any():
                self._steps, short = steps, steps.copy()
                short[todo] = np.minimum(old, new)
                sample = functools.partial(self._sample, x, value, box)
                self._measure_noise(sample, size, bend.max(), short)
                new = np.clip(wanted * self._factors(size, rise, bend), *limits)
            # As a value falls so does its step, so a shorter one is made with room to spare.
            spare = np.where(new < old, np.maximum(new / STEADY**0.5, limits[0]), new)
            steps[todo] = np.where(_differ(old, new) & ~edge, spare, old)
            todo = todo[edge | _differ(old, new)]
        self._steps = steps
        if is_first:
            lengths = STEADY * steps / self.noise ** (1 / 3)
            self._guesses = np.where(x == 0, np.minimum(self._guesses, lengths), self._guesses)
        is_capped = (STEADY * steps >= longest) & (lower < upper) & (not self._is_far)
        if not self._given and self._widen(
            x, value, box, size, np.where(is_capped, changes, np.inf)
        ):
            return self._fill(slopes, x, value, is_new=True)
        if (self.is_fine or self._noise > COARSE * self._size(size)) and not self._given:
            errors = self._extrapolate(slopes, x, value, box) / (self.noise * size)
            if self.is_fine and self._restretch(errors):
                self._fill(slopes, x, value)

    def _longest(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Any:
        """A function may be singular on a bound, so the distance to one is a size too."""
        room = np.minimum(x - lower, upper - x)
        sizes = np.maximum(abs(x), self._guesses)
        sizes = np.where((room > 0) & ~self._is_idle, np.minimum(sizes, room), sizes)
        return LONGEST * np.maximum(sizes, self._units)

    def _widen(
        self, x: np.ndarray, value: np.ndarray, box: Any, size: float, changes: np.ndarray
    ) -> bool:
        """Seek a larger unit for each variable whose step shows little. Returns whether one has.

        The search leads away from zero, where a domain often ends. While nothing shows, it goes as
        much further than it would in float64 as the noise may hide.
        """
        noise = self.noise * size
        enough = max(SCATTER * noise, noise ** (2 / 3) * self._size(size) ** (1 / 3))
        hidden = 1 / EPS if self.is_flat else self.noise / EPS if self.noise > NOISY else 1
        limits = LONGEST * np.maximum(abs(x), 1) * min(hidden, MOST_CHANGE**3)
        outward = np.where(x < 0, x - box[0], box[1] - x)
        inward = np.where(x < 0, box[1] - x, x - box[0])
        inward = np.where(x == 0, inward, np.minimum(inward, abs(x)))
        ways, rooms = (
            np.where((x < 0) == (outward >= inward), -1, 1),
            np.maximum(outward, inward) / 2,
        )
        todo = np.flatnonzero((changes < enough) & ~self._is_idle)
        steps, last, found = self._steps.copy(), changes[todo], False
        self._is_idle[todo] = True
        while True:
            steps[todo] *= STEADY
            goes = (steps <= rooms)[todo] & ((steps <= limits)[todo] | (last > SCATTER * noise))
            if not len(todo := todo[goes]):
                return found
            rises = abs(self._rises(x, value, todo, (x + ways * steps)[None, todo])[0]).max(axis=1)
            shows = np.isfinite(rises) & (rises >= enough)
            shown, found = todo[shows], found or bool(shows.any())
            # This is the length over which the function changes by its size, if it is a parabola.
            spans = np.clip(np.sqrt(size / rises[shows]), 1 / LONGEST, STEADY / LONGEST)
            self._units[shown], self._steps[shown] = spans * steps[shown], steps[shown]
            self._is_idle[shown] = False
            # A change that no longer grows with the step has shown all that it will.
            goes = (rises < enough) & ((rises <= SCATTER * noise) | (rises > 2 * last[goes]))
            todo, last = todo[goes], rises[goes]

    def _restretch(self, errors: np.ndarray) -> bool:
        """Let steps be far longer where they show no error. Returns whether one was too long."""
        too_long = self._stretched & (errors > STRETCH**3)
        self._refuted = self._refuted | too_long
        self._stretched = (self._stretched | (errors <= SCATTER)) & ~self._refuted
        return bool(too_long.any())

    def _extrapolate(self, slopes: np.ndarray, x: np.ndarray, value: np.ndarray, box: Any) -> Any:
        """Take out the error of long steps (Richardson's rule). Returns its size over each step."""
        todo, errors = np.flatnonzero(box[0] < box[1]), np.zeros(len(x))
        near, far = (_ends(x, k * self._steps, *box)[:, todo] for k in (1, 2))
        coarse = _parabolas(far - x[todo], self._rises(x, value, todo, far))[0]
        with np.errstate(all="ignore"):
            ratio = np.prod((far - x[todo]) / (near - x[todo]), axis=0)[:, None]  # of their errors
            change = (slopes[todo] - coarse) / (ratio - 1)
        slopes[todo] += np.where(np.isfinite(change) & (abs(ratio) > 2), change, 0)
        errors[todo] = abs(change).max(axis=1) * self._steps[todo]
        return errors

    def _rises(self, x: np.ndarray, value: np.ndarray, todo: np.ndarray, ends: np.ndarray) -> Any:
        rises = self._values(_moved(x, todo, ends), ends.size).reshape(*ends.shape, -1) - value
        self.is_flat = not rises.any() and self.is_flat is not False
        return rises

    def _measure_noise(self, sample: Any, size: float, bend: float, short: np.ndarray) -> None:
        """A long step may take shape for noise, and a short one may miss the rounding of a term."""
        peak, steps = self._peak, self._steps
        noise, _ = sample(steps)
        if (steps > STEADY * short).any() and not bend <= SCATTER * noise <= NOISIEST * size:
            self._peak = peak
            closer, repeats = sample(short)
            noise = noise if repeats else closer
        if noise > DOUBTFUL * self._peak:
            closer, repeats = sample(short / CLOSER)
            noise = closer if closer * CLOSER < noise and not repeats else noise
        self._noise = noise if noise <= NOISIEST * self._peak else 0
        self.noise = max(self._noise / size, EPS)

    def _first_steps(self, x: np.ndarray, shortest: np.ndarray, longest: np.ndarray) -> Any:
        usual = EPS ** (1 / 3) * np.where(x == 0, 1, abs(x))
        if self._given:
            steps = abs(self._given(x))
            return np.where(x + steps == x, usual, steps)
        return np.clip(usual if self._steps is None else self._steps, shortest, longest)

    def _size(self, size: float) -> float:
        """That of the terms in a value of this size."""
        return max(size, min(CANCELLED * self.noise * size, self._peak))

    def _factors(self, size: float, rise: np.ndarray, bend: np.ndarray) -> np.ndarray:
        """By how much to lengthen each step."""
        noise = self.noise * size
        size = self._size(size)
        rise, bend = (np.maximum(change - SCATTER * noise, 0) for change in (rise, bend))
        with np.errstate(all="ignore"):
            factors = (noise / size) ** (1 / 5 if self.is_fine else 1 / 3) / np.maximum(
                rise / size, np.sqrt(bend / size)
            )
        return np.fmin(np.fmax(factors, 1 / MOST_CHANGE), MOST_CHANGE)  # type: ignore[no-any-return]

    def _sample(self, x: np.ndarray, value: np.ndarray, box: Any, steps: Any) -> tuple[float, bool]:
        """The noise within these steps of x, and whether a value repeats."""
        move = _inward(x, steps, *box)
        points = (np.clip(x + k * move, *box) for k in NODES[1:])
        rises = np.vstack([value, self._values(points, len(NODES) - 1)]) - value
        if not np.isfinite(rises).all():
            return 0, True
        self._peak = max(self._peak, float(abs(rises).max()))
        # The median passes over a spike that the steps are too long to resolve.
        rough = np.median(abs(_stencils() @ rises).max(axis=1))
        return float(rough) / GAIN, not np.diff(rises, axis=0).any(axis=1).all()

    def _values(self, points: Iterable[np.ndarray], count: int) -> np.ndarray:
        if self.calls + count > self._most:
            raise _SpentError
        self.calls += count
        # A list, since `map` would take a StopIteration from the function for its own end.
        function, mapper = self._function, self._map
        found = [function(p) for p in points] if mapper is map else list(mapper(function, points))
        return np.array(found, float).reshape(count, -1)


@functools.cache
def _stencils() -> np.ndarray:
    """The divided differences on the `NODES`, which gain noise as those of an even grid do."""
    rows = np.eye(len(NODES))
    for k in range(1, ORDER + 1):
        rows = np.diff(rows, axis=0) / (NODES[k:] - NODES[:-k])[:, None]
    return rows * math.comb(2 * ORDER, ORDER) ** 0.5 / np.linalg.norm(rows, axis=1)[:, None]  # type: ignore[no-any-return]


def _moved(x: np.ndarray, indices: np.ndarray, ends: np.ndarray) -> Iterable[np.ndarray]:
    for side in ends:
        for index, end in zip(indices, side, strict=True):
            point = x.copy()
            point[index] = end
            yield point


def _ends(x: np.ndarray, steps: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Two other values for each variable: one on each side or, near a bound, both on one."""
    below, above = x - lower, upper - x
    step = np.where(above >= below, 1, -1) * np.minimum(steps, np.maximum(above, below) / 2)
    fits = np.minimum(above, below) >= steps
    return np.clip(np.where(fits, [x + steps, x - steps], [x + step, x + 2 * step]), lower, upper)  # type: ignore[no-any-return]


def _inward(x: np.ndarray, steps: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A move whose multiples are exact, and stay within two steps and the bounds."""
    first, second = _ends(x, steps, lower, upper)
    far = np.where(abs(second - x) > 1.5 * abs(first - x), second, first)
    return (x + (far - x) / NODES[-1]) - x  # type: ignore[no-any-return]


def _parabolas(offsets: np.ndarray, rises: np.ndarray) -> tuple[np.ndarray, ...]:
    """Through x and both ends: the slope at x, and the largest rise and bend over one step."""
    with np.errstate(all="ignore"):
        (a, b), (to_a, to_b) = offsets[..., None], rises / offsets[..., None]
        slope, bend = (b * to_a - a * to_b) / (b - a), 2 * (to_b - to_a) / (b - a) * a * a
        line = np.where(np.isfinite(to_a), to_a, to_b)
        sizes = (abs(change).max(axis=1, initial=0) for change in (slope * a, bend))
        return np.where(np.isfinite(slope), slope, line), *sizes


def _differ(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return (new > STEADY * old) | (old * old > STEADY * new * new)  # type: ignore[no-any-return]
