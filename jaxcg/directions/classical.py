"""The classical two-term rules and the modern baselines."""

import jax.numpy as jnp

from jaxcg.directions.products import Direction, Products


def fr(p: Products) -> Direction:
    """Fletcher and Reeves (1964)."""
    return Direction(beta=p.gg / p.pp)


def prp(p: Products) -> Direction:
    """Polak and Ribiere, and Polyak (1969)."""
    return Direction(beta=p.gy / p.pp)


def prp_plus(p: Products) -> Direction:
    """PRP, never negative (Gilbert and Nocedal, 1992)."""
    return Direction(beta=jnp.maximum(p.gy / p.pp, 0))


def hs(p: Products) -> Direction:
    """Hestenes and Stiefel (1952)."""
    return Direction(beta=p.gy / p.dy)


def hs_plus(p: Products) -> Direction:
    """Hestenes-Stiefel, never negative."""
    return Direction(beta=jnp.maximum(p.gy / p.dy, 0))


def cd(p: Products) -> Direction:
    """Conjugate descent (Fletcher, 1987)."""
    return Direction(beta=p.gg / -p.pd)


def dy(p: Products) -> Direction:
    """Dai and Yuan (1999). Goes downhill after any Wolfe step."""
    return Direction(beta=p.gg / p.dy)


def ls(p: Products) -> Direction:
    """Liu and Storey (1991)."""
    return Direction(beta=p.gy / -p.pd)


def dl(p: Products, *, t: float = 0.1) -> Direction:
    """Dai and Liao (2001). Gives y'd = -t g's."""
    return Direction(beta=(p.gy - t * p.step * p.gd) / p.dy)


def dl_plus(p: Products, *, t: float = 0.1) -> Direction:
    """Dai-Liao, with its Hestenes-Stiefel part never negative."""
    return Direction(beta=jnp.maximum(p.gy / p.dy, 0) - t * p.step * p.gd / p.dy)


def hz(p: Products, *, eta: float = 0.4) -> Direction:
    """Hager and Zhang (2005, 2013). Before truncation, g'd <= -7/8 g'g."""
    beta = (p.gy - 2 * p.yy * (p.gd / p.dy)) / p.dy
    return Direction(beta=jnp.maximum(beta, eta * p.pd / p.dd))


def dk(p: Products, *, eta: float = 0.5) -> Direction:
    """Dai and Kou (2013). Before truncation, g'd <= -3/4 g'g."""
    beta = (p.gy - p.yy * (p.gd / p.dy)) / p.dy
    return Direction(beta=jnp.maximum(beta, eta * p.gd / p.dd))
