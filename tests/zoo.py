"""Small objectives behind one switch, so that one compiled solve serves them all."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

METHODS = {
    "auto": "auto",
    "ttrmil+": "ttrmil+",
    "plain": jaxcg.Method(memory=0),
    "limited": jaxcg.Method(memory=3),
}
# For all but the default method, starts are padded to this size with variables that no objective
# reads. Fewer sizes need compiling, and a memory of 3 does not span the space.
PADDED = 5


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@jax.custom_jvp
def with_slope(x, value, slope):
    """`value`, with a derivative in x that need not be the true one."""
    return value


with_slope.defjvp(lambda primals, tangents: (primals[1], primals[2] * tangents[0]))


def _printed_regression(a, b, c):
    """Equation 25 of Novkaniza et al. (2022) as printed. Its misprints make it indefinite."""
    squares = 26.0 * a**2 + 2610621.0 * b**2 + 15333.0 * c**2
    products = 702.0 * a * b + 12402.0 * a * c + 246402.0 * b * c
    return (
        squares + products - 209806038.0 * a - 17172778.0 * b - 4006838782.0 * c + 4152673772991.0
    )


OBJECTIVES = {
    "square": lambda a, *_: a**2,
    "shifted square": lambda a, b, _: (a - 1) ** 2 + (b - 1) ** 2,
    "zero at the start": lambda a, b, _: a**2 + b**2 - 2,
    "ellipse": lambda a, b, _: a**2 + 10 * b**2,
    "quartic": lambda a, *_: (a - 0.1) ** 4,
    "square and exp": lambda a, *_: a**2 + jnp.exp(a),
    "rosenbrock": lambda a, b, _: 100 * (b - a**2) ** 2 + (1 - a) ** 2,
    "irrational valley": lambda a, b, _: 100 * (b - a**2) ** 2 + (a**2 - 2) ** 2 + 7,
    "log cosh": lambda a, b, _: jnp.logaddexp(a - 0.3, 0.3 - a) + jnp.cosh(a + 3 * b),
    "barrier": lambda a, *_: 100 * a - jnp.log(a),
    "cliff": lambda a, *_: 100 - a + jnp.exp(a - 100),
    "gap": lambda t, *_: jnp.where(t <= 1, 4 - 3 * t, jnp.where(t < 3, jnp.nan, t - 2)),
    "kink": lambda a, *_: jnp.abs(a),
    "near kink": lambda a, *_: jnp.abs(a) ** 1.05,
    "ramp": lambda a, *_: -a,
    "printed regression": _printed_regression,
    "nan": lambda a, *_: jnp.full_like(a, jnp.nan),
    "infinity": lambda a, *_: jnp.full_like(a, jnp.inf),
    "nan gradient": lambda a, *_: with_slope(a, a**2, jnp.full_like(a, jnp.nan)),
    "wrong sign": lambda a, *_: with_slope(a, a**2, -2 * a),
}


def _objective(x, index, scale):
    return scale * jax.lax.switch(index, list(OBJECTIVES.values()), *jnp.pad(x, (0, 2))[:3])


def solve(name, x0, method="auto", *, dtype=np.float64, scale=1, **options):
    """Minimise ``scale * OBJECTIVES[name]``. The result holds NumPy arrays, without the padding."""
    n = len(x0)
    start = np.pad(np.asarray(x0, dtype), (0, 0 if method == "auto" else PADDED - n))
    args = (np.int32(list(OBJECTIVES).index(name)), dtype(scale))
    options = {"maxiter": 10_000, "maxfev": np.inf, "ftarget": -np.inf} | options
    result = jaxcg.minimize(_objective, start, args, method=METHODS.get(method, method), **options)
    result = jax.tree.map(np.asarray, result)
    result.x, result.jac = result.x[:n], result.jac[:n]
    return result


def is_finite(result):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
