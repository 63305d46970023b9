"""A loop for an accelerator, which pays for each kernel it launches and each wait for the host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.backend import branchless, cost

Carry = list[Array]

# The host reads a loop's condition at each test, so this many passes are made between two tests.
BLIND_PASSES = 4
# That wastes up to three passes at the end, and so is done only if one costs less than this: about
# as long as ten waits.
MAX_BLIND_COST = 5e8
# Masking a stack of stored steps would copy it, and an inner loop waits for the host in any case. A
# callback must not run in a branch that is not taken.
_NEEDS_BRANCHES = frozenset(["dynamic_update_slice", "while", "pure_callback", "ffi_call"])


def while_loop(goes_on: Callable[[Any], Array], body: Callable[[Any], Any], carry: Any) -> Any:
    """`lax.while_loop`, with the scalars of each dtype in one array, which one kernel computes."""
    leaves, structure = jax.tree.flatten(carry)
    groups: dict[Any, list[int]] = {}
    for k, leaf in enumerate(leaves):
        groups.setdefault(k if leaf.ndim else leaf.dtype, []).append(k)

    def pack(carry: Any) -> Carry:
        leaves = jax.tree.leaves(carry)
        return [
            leaves[key] if type(key) is int else jnp.stack([leaves[k] for k in group])
            for key, group in groups.items()
        ]

    def unpack(packed: Carry) -> Any:
        found = {
            k: array if type(key) is int else array[place]
            for (key, group), array in zip(groups.items(), packed, strict=True)
            for place, k in enumerate(group)
        }
        return jax.tree.unflatten(structure, [found[k] for k in range(len(leaves))])

    def masked(packed: Carry, _: None) -> tuple[Carry, None]:
        carry = unpack(packed)
        return pack(
            tree.where(goes_on(carry), branchless.selecting(body, True)(carry), carry)
        ), None

    def passes(packed: Carry) -> Carry:
        if is_blind:
            return lax.scan(masked, packed, length=BLIND_PASSES)[0]
        return pack(body(unpack(packed)))

    traced = jax.make_jaxpr(body)(carry)
    is_blind = not traced.effects and cost.primitives(traced.jaxpr).isdisjoint(_NEEDS_BRANCHES)
    is_blind &= cost.estimate(traced.jaxpr) <= MAX_BLIND_COST
    return unpack(lax.while_loop(lambda packed: goes_on(unpack(packed)), passes, pack(carry)))
