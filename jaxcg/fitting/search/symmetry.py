"""Whether other parameters may draw the same curve: a positive width, or a lower frequency."""

from jaxcg.fitting.search import descent
from jaxcg.fitting.search.landscape import Array, Landscape

# Two curves are the same if they differ by this share of what one parameter does.
SAME = 1e-2
# A phase that turns by about this much from point to point may be aliased. Nyquist's limit is pi.
FAST = 2.0


def is_suspect(land: Landscape, point: Array, reading: Array) -> Array:
    """True if a nonlinear parameter turns a phase fast, or is negative and need not be.

    It takes one more `reading` for each parameter that is negative or fast.
    """
    xp, free = land.xp, land.lower < land.upper
    norm, effects = xp.linalg.norm, point[:, None] * reading[:-1]
    # For a frequency f, f dy/df = x dy/dx.
    spacing = xp.ptp(land.axes, axis=1, keepdims=True) / len(land.y)
    slopes = effects[:, None] * (spacing / (xp.abs(land.axes) + spacing))[None]
    is_fast = (norm(slopes, axis=2) > FAST * norm(land.flat())).any(1)
    is_negative = (point < 0) & (-point <= land.upper)

    def test(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k = xp.argmax(state[0])
        own = xp.arange(len(point)) == k
        moved = land.clip(xp.where(own, point * xp.where(is_negative, -1, 0.5), point)[None])
        there = land.read(moved, free)[0]
        change, least = there[-1] - reading[-1], SAME * norm(effects[k])
        is_curved = norm(change - (moved[0] - point)[k] * reading[k]) > least
        is_curved &= (there[:-1] != reading[:-1]).any()  # or else that was rounding
        left = descent.unexplained(land, there[:-1], free & ~own, change)
        return state[0] & ~own, is_curved & (is_fast[k] | (norm(left) < least))

    first = free & (is_fast | is_negative), xp.asarray(False)
    return land.repeat(lambda state: state[0].any() & ~state[1], test, first)[1]
