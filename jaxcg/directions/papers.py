"""The rules of the three papers, and those they are compared with."""

import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.directions.products import Direction, Products

# The papers give no value for mu. At 1e-3 the guard it scales seldom binds, so conjugacy is kept;
# from about 0.5 it always does, and the methods slow to steepest descent.
MU = 1e-3


def _three_term(p: Products, divisor: Array) -> Direction:
    """-g + ((g'y) d - (g'd) y) / divisor. The bracket is orthogonal to g, so g'd = -g'g."""
    return Direction(beta=p.gy / divisor, theta=-p.gd / divisor)


def _guard(p: Products, mu: float) -> Array:
    return mu * jnp.sqrt(p.dd) * jnp.sqrt(p.yy)


# Sulaiman et al. (2022), doi:10.1186/s13662-021-03638-9


def rmil(p: Products) -> Direction:
    """Rivaie, Mamat, June and Mohd (2012)."""
    return Direction(beta=p.gy / p.dd)


def rmil_plus(p: Products) -> Direction:
    """RMIL, with beta = 0 unless 0 <= g'p <= g'g (Dai, 2016)."""
    return Direction(beta=jnp.where((p.gp >= 0) & (p.gp <= p.gg), p.gy / p.dd, 0))


def ttrmil(p: Products) -> Direction:
    """Three-term RMIL (Liu, Feng and Zou, 2018). Gives g'd = -g'g for any step."""
    return _three_term(p, p.dd)


def ttrmil_plus(p: Products) -> Direction:
    """Three-term RMIL+ (Sulaiman et al., 2022)."""
    return Direction(beta=rmil_plus(p).beta, theta=-p.gd / p.dd)


# Novkaniza et al. (2022), doi:10.3389/fams.2022.1014956


def _spectral(p: Products, divisor: Array) -> Direction:
    numerator = jnp.maximum(p.gg - p.gd * (p.gd / p.dd), 0)  # negative only by rounding
    return Direction(beta=numerator / divisor, spectral=1 + jnp.abs(p.gd) / -p.pd)


def jyjll(p: Products) -> Direction:
    """Spectral rule of Jian et al. (2020). Gives g'd <= -g'g for any step."""
    return _spectral(p, jnp.maximum(p.pp, p.dy))


def fmsd(p: Products, *, mu: float = MU) -> Direction:
    """Spectral rule of Novkaniza et al. (2022). Gives g'd <= -g'g for any step."""
    return _spectral(p, jnp.maximum(_guard(p, mu), p.dy))


def zhs(p: Products, *, mu: float = MU) -> Direction:
    """Three-term HS with a guarded divisor (Zheng and Shi, 2018). Gives g'd = -g'g."""
    return _three_term(p, jnp.maximum(_guard(p, mu), p.dy))


def zprp(p: Products, *, mu: float = MU) -> Direction:
    """Three-term PRP with a guarded divisor (Zheng and Shi, 2018). Gives g'd = -g'g."""
    return _three_term(p, jnp.maximum(_guard(p, mu), p.pp))


# Omesa et al. (2023), doi:10.37575/b/sci/220053


def ttprp(p: Products) -> Direction:
    """Three-term PRP (Zhang, Zhou and Li, 2006). Gives g'd = -g'g."""
    return _three_term(p, p.pp)


def tths(p: Products, *, epsilon: float = 1e-6, r: float = 1.0) -> Direction:
    """Three-term HS (Zhang, Zhou and Li, 2007). Gives g'd = -g'g."""
    too_flat = p.dy < epsilon * p.pp ** (r / 2) * p.step * p.dd  # s'y < epsilon |p|^r s's
    return tree.where(too_flat, Direction(), _three_term(p, p.dy))


def umw(p: Products) -> Direction:
    """The UMW rule, equation 1.9 of Omesa et al. (2023). Can point uphill."""
    return Direction(beta=p.gg / (p.dd - (jnp.sqrt(p.gg / p.pp) + 1) * p.gd))


def ttumw(p: Products, *, beta: str = "ttumw", theta: int = 1) -> Direction:
    """Three-term UMW (Omesa et al., 2023). Can point uphill.

    `beta` is "ttumw" (equation 2.3) or "umw" (equation 1.9); `theta` is the paper's 1 or 2.
    """
    own = p.gg / (p.dd - jnp.sqrt(p.gg / p.pp) * p.gd)
    return Direction(
        beta=umw(p).beta if beta == "umw" else own,
        theta=-p.gd / (p.dd if theta == 1 else p.gy),
    )
