"""Optimal control by trapezoidal collocation, written once for JAX and for CasADi.

The variables are a dict of vectors, and `xp` is `jax.numpy` or `casadi`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxcg

Variables = dict[str, Any]


class Control(NamedTuple):
    """A problem. Its functions take ``(variables, xp, data)``, and a limit holds for a name."""

    cost: Callable[..., Any]
    zeros: Callable[..., list[Any]]
    start: Variables
    limits: dict[str, tuple[Any, Any]]
    positives: Callable[..., list[Any]] | None = None
    data: Any = np.zeros(1)

    @property
    def size(self) -> int:
        return sum(map(len, self.start.values()))

    @property
    def bounds(self) -> jaxcg.Bounds:
        ends = {k: self.limits.get(k, (-np.inf, np.inf)) for k in self.start}
        return jaxcg.Bounds(*({k: pair[side] for k, pair in ends.items()} for side in (0, 1)))

    def solve(self, start: Variables, data: Any, **options: Any) -> Any:
        """By jaxcg."""

        def stacked(rows: Callable[..., list[Any]]) -> Callable[..., Any]:
            return lambda v, data: jnp.hstack(rows(v, jnp, data))

        constraints = [jaxcg.Constraint(stacked(self.zeros), 0, 0)]
        if self.positives:
            constraints.append(jaxcg.Constraint(stacked(self.positives), lower=0))
        return jaxcg.minimize(
            lambda v, data: self.cost(v, jnp, data),
            start,
            (data,),
            bounds=self.bounds,
            constraints=constraints,
            **options,
        )


def defects(v: Variables, h: Any, /, **rates: Any) -> list[Any]:
    """Those of the trapezoidal rule, for states with these rates."""
    return [v[k][1:] - v[k][:-1] - h / 2 * (rate[1:] + rate[:-1]) for k, rate in rates.items()]


def at(v: Variables, index: int, /, **values: Any) -> list[Any]:
    """Conditions at one time."""
    return [v[k][index] - value for k, value in values.items()]


def integral(xp: Any, h: Any, values: Any) -> Any:
    return h / 2 * xp.sum(values[1:] + values[:-1])


def lines(intervals: int, **ends: tuple[float, float]) -> Variables:
    """A start that goes straight from one value to another."""
    return {k: np.linspace(*pair, intervals + 1) for k, pair in ends.items()}


def cart_pole(intervals: int) -> Control:
    """Swing a pole up in two seconds, with the least effort (Kelly, 2017)."""
    h = 2 / intervals

    def zeros(v: Variables, xp: Any, _: Any) -> list[Any]:
        s, c, w, u = xp.sin(v["q"]), xp.cos(v["q"]), v["w"], v["u"]
        mass = 1 + 0.3 * s**2
        push = (0.15 * s * w**2 + u + 2.943 * c * s) / mass
        turn = -(0.15 * c * s * w**2 + u * c + 12.753 * s) / (0.5 * mass)
        ends = at(v, 0, x=0, q=0, v=0, w=0) + at(v, -1, x=1, q=np.pi, v=0, w=0)
        return ends + defects(v, h, x=v["v"], q=w, v=push, w=turn)

    start = lines(intervals, x=(0, 1), q=(0, np.pi), v=(0, 0), w=(0, 0), u=(0, 0))
    limits = {"x": (-2, 2), "u": (-20, 20)}
    return Control(lambda v, xp, _: integral(xp, h, v["u"] ** 2), zeros, start, limits)


def car(intervals: int, h: float = 0.1) -> Control:
    """Bring a car from the state in `data` into its lane, at 10 m/s, past a parked one."""

    def cost(v: Variables, xp: Any, _: Any) -> Any:
        off = v["y"] ** 2 + v["heading"] ** 2 + 0.5 * (v["speed"] - 10) ** 2
        return integral(xp, h, off + 0.1 * v["throttle"] ** 2 + 10 * v["steer"] ** 2)

    def zeros(v: Variables, xp: Any, now: Any) -> list[Any]:
        speed, heading = v["speed"], v["heading"]
        return at(v, 0, x=now[0], y=now[1], heading=now[2], speed=now[3]) + defects(
            v, h, x=speed * xp.cos(heading), y=speed * xp.sin(heading),
            heading=speed * xp.tan(v["steer"]) / 2.7, speed=v["throttle"],
        )  # fmt: skip

    def positives(v: Variables, *_: Any) -> list[Any]:
        x, y = v["x"][3:], v["y"][3:]  # it is too late to steer for the first places
        return [((x - 30) / 6) ** 2 + ((y + 0.5) / 2) ** 2 - 1]

    start = lines(
        intervals, x=(0, 5 * h * intervals), y=(2, 2), heading=(0, 0), speed=(5, 5),
        throttle=(0, 0), steer=(0, 0),
    )  # fmt: skip
    limits = {"throttle": (-3, 2), "steer": (-0.4, 0.4), "speed": (0, 15), "y": (-1, 4)}
    return Control(cost, zeros, start, limits, positives, np.array([0, 2, 0, 5.0]))


def rocket(intervals: int) -> Control:
    """Goddard's rocket, with a free final time and a singular arc (COPS 3.0)."""

    def zeros(v: Variables, xp: Any, _: Any) -> list[Any]:
        height, speed, mass, thrust = v["height"], v["speed"], v["mass"], v["thrust"]
        drag = 310 * speed**2 * xp.exp(-500 * (height - 1))
        ends = at(v, 0, height=1, speed=0, mass=1) + at(v, -1, mass=0.6)
        climb = (thrust - drag) / mass - 1 / height**2
        return ends + defects(v, v["time"] / intervals, height=speed, speed=climb, mass=-2 * thrust)

    t = np.linspace(0, 1, intervals + 1)
    start = lines(intervals, height=(1, 1), mass=(1, 0.6), thrust=(1.75, 1.75))
    start |= {"speed": t * (1 - t), "time": np.ones(1)}
    limits = dict.fromkeys(("speed", "time"), (0, np.inf))
    limits |= {"height": (1, np.inf), "mass": (0.6, 1), "thrust": (0, 3.5)}
    return Control(lambda v, *_: -v["height"][-1], zeros, start, limits)


def chain(intervals: int) -> Control:
    """A chain of length 4 that hangs between heights of 1 and 3 (COPS 3.0)."""
    h, t = 1 / intervals, np.linspace(0, 1, intervals + 1)

    def cost(v: Variables, xp: Any, _: Any) -> Any:
        return integral(xp, h, v["y"] * xp.sqrt(1 + v["slope"] ** 2))

    def zeros(v: Variables, xp: Any, _: Any) -> list[Any]:
        length = integral(xp, h, xp.sqrt(1 + v["slope"] ** 2))
        return [length - 4, *at(v, 0, y=1), *at(v, -1, y=3), *defects(v, h, y=v["slope"])]

    return Control(cost, zeros, {"y": 8 * t * (t / 2 - 0.25) + 1, "slope": 8 * (t - 0.25)}, {})


def oscillator(intervals: int) -> Control:
    """Van der Pol's oscillator, brought to rest with a limit on its state."""
    h = 10 / intervals

    def cost(v: Variables, xp: Any, _: Any) -> Any:
        return integral(xp, h, v["x"] ** 2 + v["v"] ** 2 + v["u"] ** 2)

    def zeros(v: Variables, *_: Any) -> list[Any]:
        force = (1 - v["x"] ** 2) * v["v"] - v["x"] + v["u"]
        return at(v, 0, x=1, v=0) + defects(v, h, x=v["v"], v=force)

    start = lines(intervals, x=(0, 0), v=(0, 0), u=(0, 0))
    return Control(cost, zeros, start, {"u": (-1, 1)}, lambda v, *_: [v["v"] + 0.25])


def race(intervals: int) -> Control:
    """The least time over a track whose speed limit varies."""

    def zeros(v: Variables, *_: Any) -> list[Any]:
        h, ends = v["time"] / intervals, at(v, 0, x=0, v=0) + at(v, -1, x=1)
        return ends + defects(v, h, x=v["v"], v=v["u"] - v["v"])

    def positives(v: Variables, xp: Any, _: Any) -> list[Any]:
        return [1 - xp.sin(2 * np.pi * v["x"]) / 2 - v["v"]]

    start = lines(intervals, x=(0, 0), v=(1, 1), u=(0, 0)) | {"time": np.ones(1)}
    limits = {"u": (0, 1), "time": (0, np.inf)}
    return Control(lambda v, *_: v["time"][0], zeros, start, limits, positives)


def quadrotor(intervals: int) -> Control:
    """A planar quadrotor flies round a pillar, from a start that goes through it."""
    h = 3 / intervals

    def cost(v: Variables, xp: Any, _: Any) -> Any:
        return integral(xp, h, (v["left"] - 2.45) ** 2 + (v["right"] - 2.45) ** 2)

    def zeros(v: Variables, xp: Any, _: Any) -> list[Any]:
        lift, rest = (v["left"] + v["right"]) / 0.5, {"tilt": 0, "vx": 0, "vz": 0, "spin": 0}
        return at(v, 0, x=0, z=0, **rest) + at(v, -1, x=4, z=1, **rest) + defects(
            v, h, x=v["vx"], z=v["vz"], tilt=v["spin"], vx=-lift * xp.sin(v["tilt"]),
            vz=lift * xp.cos(v["tilt"]) - 9.8, spin=0.2 * (v["right"] - v["left"]) / 0.004,
        )  # fmt: skip

    def positives(v: Variables, *_: Any) -> list[Any]:
        return [(v["x"] - 2) ** 2 + (v["z"] - 0.3) ** 2 - 0.8**2]

    still = dict.fromkeys(("tilt", "vx", "vz", "spin"), (0, 0))
    start = lines(intervals, x=(0, 4), z=(0, 1), left=(2.45, 2.45), right=(2.45, 2.45), **still)
    return Control(cost, zeros, start, {"left": (0, 3.2), "right": (0, 3.2)}, positives)


def reactor(intervals: int) -> Control:
    """The temperature, in kelvin, at which A -> B -> C yields the most B."""
    h = 1 / intervals

    def zeros(v: Variables, xp: Any, _: Any) -> list[Any]:
        made = 4000 * xp.exp(-2500 / v["kelvin"]) * v["a"] ** 2
        lost = 620_000 * xp.exp(-5000 / v["kelvin"]) * v["b"]
        return at(v, 0, a=1, b=0) + defects(v, h, a=-made, b=made - lost)

    start = lines(intervals, a=(1, 1), b=(0, 0), kelvin=(340, 340))
    return Control(lambda v, *_: -v["b"][-1], zeros, start, {"kelvin": (298, 398)})


# The solver's constants were chosen without the last two.
PROBLEMS: dict[str, tuple[Callable[[int], Control], int]] = {
    "cart-pole 60": (cart_pole, 60),
    "cart-pole 200": (cart_pole, 200),
    "cart-pole 2000": (cart_pole, 2000),
    "car": (car, 60),
    "rocket": (rocket, 400),
    "chain": (chain, 2000),
    "oscillator": (oscillator, 1000),
    "race": (race, 200),
    "quadrotor": (quadrotor, 150),
    "reactor": (reactor, 500),
}
