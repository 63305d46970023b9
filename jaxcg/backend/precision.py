"""Matrix products at the full precision of their dtype, which a GPU's and a TPU's default is not.

With TF32 a product has three digits, and hardly any solve converges.
"""

import contextlib
from typing import Any

import jax


def in_full() -> contextlib.AbstractContextManager[Any]:
    """The context in which a user's functions run. A precision that they have chosen stands."""
    if jax.default_matmul_precision.value is None:
        return jax.default_matmul_precision("highest")
    return contextlib.nullcontext()
