"""Whether other parameters may draw the same curve: a positive width, or a lower frequency."""

from jaxcg.fitting.search import descent
from jaxcg.fitting.search.landscape import Array, Landscape

# Two curves are the same if they differ by this share of what one parameter does.
SAME = 1e-2
# A phase that turns by about this much from point to point may be aliased. Nyquist's limit is pi.
FAST = 2.0

# Which parameters are left to test; whether one may be aliased; the plainer point; and by how much
# its curve may differ.
_Search = tuple[Array, Array, Array, Array]


def plainer(land: Landscape, point: Array, reading: Array) -> tuple[Array, Array]:
    """`point` without the negative signs that it need not have, and whether that takes a search.

    It does if a phase turns fast, or if other parameters must follow a sign nonlinearly. Each
    parameter that is negative or fast costs one more `reading`.
    """
    xp, free = land.xp, land.lower < land.upper
    norm, effects = xp.linalg.norm, point[:, None] * reading[:-1]
    # For a frequency f, f dy/df = x dy/dx.
    spacing = xp.ptp(land.axes, axis=1, keepdims=True) / len(land.y)
    slopes = effects[:, None] * (spacing / (xp.abs(land.axes) + spacing))[None]
    is_fast = (norm(slopes, axis=2) > FAST * norm(land.flat())).any(1)
    is_negative = (point < 0) & (-point <= land.upper)

    def test(state: _Search) -> _Search:
        todo, is_aliased, mended, allowed = state
        k = xp.argmax(todo)
        own = xp.arange(len(point)) == k
        moved = land.clip(xp.where(own, point * xp.where(is_negative, -1, 0.5), point)[None])
        there, step = land.read(moved, free)[0], moved[0] - point
        change, least = there[-1] - reading[-1], SAME * norm(effects[k])
        is_curved = norm(change - step[k] * reading[k]) > least
        is_curved &= (there[:-1] != reading[:-1]).any()  # or else that was rounding
        others, left = descent.cancelling(land, there[:-1], free & ~own, change)
        flips = is_curved & (norm(left) < least)
        return (
            todo & ~own,
            is_aliased | (is_curved & is_fast[k]),
            xp.where(flips, mended + step + others, mended),
            xp.where(flips, xp.minimum(allowed, least), allowed),
        )

    first = free & (is_fast | is_negative), xp.asarray(False), point, xp.full_like(point[0], xp.inf)
    _, is_aliased, mended, allowed = land.repeat(lambda s: s[0].any() & ~s[1], test, first)
    mended = land.clip(mended[None])
    is_same = norm(land.read(mended, free & False)[0, -1] - reading[-1]) < allowed
    needs_search = is_aliased | ~is_same
    return xp.where(needs_search, point, mended[0]), needs_search
