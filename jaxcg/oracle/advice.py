"""What to tell a user whose function JAX cannot trace."""

import contextlib
from collections.abc import Iterator

import jax

_FUNCTION = (
    "{} asks for the concrete value of x or of a traced number: it calls NumPy, math or float() on "
    "it, or branches on it with `if`. To compile it, write it with jax.numpy and jnp.where."
)
_PLAIN = (
    " As it is, it can run only in a plain call of one solve: without jit=True, outside jax.jit, "
    "jax.vmap and jax.grad, and not in a sweep."
)
_ADVICE = {
    "fun": _FUNCTION.format("The objective") + _PLAIN,
    "jac": _FUNCTION.format("jac") + _PLAIN,
    "callback": (
        "The callback is compiled with the solve, so it cannot use `if`, float() or NumPy on its "
        "argument. Return the condition itself, as in `return iterate.fun < 1`, and use "
        "jax.debug.print or jax.debug.callback to reach the host." + _PLAIN
    ),
}


@contextlib.contextmanager
def on_concrete_use(name: str) -> Iterator[None]:
    """Add advice to JAX's error if the function given as `name` wants a traced value."""
    try:
        yield
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise TypeError(_ADVICE.get(name) or _FUNCTION.format(name)) from error
