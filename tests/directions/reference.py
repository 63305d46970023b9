"""The published formulas on NumPy vectors, written apart from the library's rules.

g is the new gradient, p the previous one, d the previous direction and a the step along it.
"""

import numpy as np
from numpy.linalg import norm


def direction(name, g, p, d, a=1.0, *, t=0.1, mu=1e-3):
    """The new direction, with no safeguard."""
    y = g - p
    m = norm(g) / norm(p)
    guard = mu * norm(d) * norm(y)
    unclipped = 0 <= g @ p <= g @ g
    betas = {
        "fr": lambda: g @ g / (p @ p),
        "prp": lambda: g @ y / (p @ p),
        "prp+": lambda: max(g @ y / (p @ p), 0),
        "hs": lambda: g @ y / (d @ y),
        "hs+": lambda: max(g @ y / (d @ y), 0),
        "cd": lambda: g @ g / -(p @ d),
        "dy": lambda: g @ g / (d @ y),
        "ls": lambda: g @ y / -(p @ d),
        "dl": lambda: g @ (y - t * a * d) / (d @ y),
        "dl+": lambda: max(g @ y / (d @ y), 0) - t * g @ (a * d) / (d @ y),
        "hz": lambda: max((y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y), 0.4 * p @ d / (d @ d)),
        "dk": lambda: max((y - d * (y @ y) / (d @ y)) @ g / (d @ y), 0.5 * g @ d / (d @ d)),
        "rmil": lambda: g @ y / (d @ d),
        "rmil+": lambda: unclipped * g @ y / (d @ d),
        "umw": lambda: g @ g / (d @ d - (m + 1) * g @ d),
    }
    three_term_divisors = {
        "ttprp": p @ p,
        "tths": np.inf if a * d @ y < 1e-6 * norm(p) * a**2 * (d @ d) else d @ y,
        "ttrmil": d @ d,
        "zhs": max(guard, d @ y),
        "zprp": max(guard, p @ p),
    }
    spectral_divisors = {"jyjll": max(p @ p, d @ y), "fmsd": max(guard, d @ y)}

    if name in betas:
        return -g + betas[name]() * d
    if name in three_term_divisors:
        return -g + ((g @ y) * d - (g @ d) * y) / three_term_divisors[name]
    if name in spectral_divisors:
        beta = (g @ g - (g @ d) ** 2 / (d @ d)) / spectral_divisors[name]
        return -(1 + abs(g @ d) / -(p @ d)) * g + beta * d
    beta = {"ttrmil+": betas["rmil+"], "ttumw": lambda: g @ g / (d @ d - m * g @ d)}[name]()
    return -g + beta * d - g @ d / (d @ d) * y


class Rule:
    """A formula with a restart policy and the fallback to -g."""

    def __init__(self, name, restart=None, **constants):
        self.name, self.restart, self.constants = name, restart, constants
        self.age = self.restarts = self.fallbacks = 0

    def update(self, g, p, d, a):
        self.age += 1
        overlap = abs(g @ p) >= 0.2 * g @ g
        if self.age == self.restart or (self.restart == "powell" and overlap):
            self.age, self.restarts = 0, self.restarts + 1
            return -g
        new = direction(self.name, g, p, d, a, **self.constants)
        if g @ new < 0:
            return new
        self.age, self.fallbacks = 0, self.fallbacks + 1
        return -g


class Beale:
    """Beale's three terms with the restart tests of Powell (1977)."""

    def __init__(self):
        self.pair, self.age = None, 0
        self.restarts = self.fallbacks = self.three_term_steps = 0

    def update(self, g, p, d, a):
        two_term = direction("hs", g, p, d)
        if self.pair and self.age < len(g) and abs(g @ p) < 0.2 * g @ g:
            stored_d, stored_y = self.pair
            new = two_term + g @ stored_y / (stored_d @ stored_y) * stored_d
            if -1.2 * g @ g <= g @ new <= -0.8 * g @ g:
                self.age, self.three_term_steps = self.age + 1, self.three_term_steps + 1
                return new
        if g @ two_term < 0:
            self.pair, self.age, self.restarts = (d, g - p), 1, self.restarts + 1
            return two_term
        self.pair, self.fallbacks = None, self.fallbacks + 1
        return -g
