"""Names the cause and the cure when a model cannot be traced."""

import contextlib
import traceback
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from ..estimators._ir.source import is_library, place
from ..samplers.misuse import MASKED
from .arguments import as_array

_OF_A_SIZE = (
    "A size or a count of turns must be known when the model is traced. Pass a fixed one through "
    "`args`, not theta. For a random one, take the most that it can be, and mask the rest, as in "
    "`jnp.where(jnp.arange(most) < count, x, 0)`."
)
_OF_A_VALUE = (
    "So do `if`, `while`, `max`, `float`, `math` and NumPy. dsim traces a model once for all "
    "values: write `jnp.where` or `jax.lax.cond` for an `if`, `jax.lax.while_loop` for a `while`, "
    "and take functions such as `maximum` from `jax.numpy`."
)
_CURES = {
    jax.errors.TracerIntegerConversionError: _OF_A_SIZE,
    jax.errors.NonConcreteBooleanIndexError: (
        "The size of `x[mask]` would differ among replications: write `jnp.where(mask, x, 0)`."
    ),
    jax.errors.ConcretizationTypeError: _OF_A_VALUE,
    jax.errors.TracerArrayConversionError: _OF_A_VALUE,
}


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """A context that adds the cause and the cure to JAX's errors of tracing."""
    try:
        yield
    except tuple(_CURES) as error:
        cure = next(text for kind, text in _CURES.items() if isinstance(error, kind))
        raise TypeError(
            f"The model asks Python for the value of a traced array{_line(error)}. {cure}"
        ) from error
    except TypeError as error:
        if "Shapes must be" in str(error):
            error.add_note(_OF_A_SIZE)
        if "float32" in str(error) and "float64" in str(error):
            error.add_note(
                "dsim runs models in float64, unless it is given `dtype`. Make constants "
                "inside the model, or with NumPy, and name no precision there."
            )
        raise
    except ValueError as error:
        if "masked arrays" in str(error):
            raise TypeError(f"The model fails{_line(error)}. {MASKED}") from error
        raise


@contextlib.contextmanager
def naming_none(theta: Any) -> Iterator[None]:
    """A context that names the parameter, if the model fails on one that is `None`."""
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        leaves = jax.tree.leaves_with_path(theta, is_leaf=lambda x: x is None)
        missing = [jax.tree_util.keystr(path) for path, x in leaves if x is None]
        if not (missing and "None" in str(error)):
            if theta is None:
                error.add_note("theta is None. If the model uses it, pass a number.")
            raise
        raise TypeError(
            f"theta{missing[0]} is None, but the model uses it{_line(error)}. Pass a number, an "
            "array, or a dict of them."
        ) from error


def real_output(result: Any) -> Any:
    """The model's output as arrays. Raises unless it is real numbers."""
    arrays = jax.tree.map(as_array, result)
    leaves = jax.tree.leaves(arrays)
    complete = len(leaves) == len(jax.tree.leaves(result)) and sum(x.size for x in leaves)
    if not complete or any(jnp.iscomplexobj(x) for x in leaves):
        raise TypeError(
            "A model must return real numbers (a scalar, an array or a pytree of them), but this "
            f"one returns {result!r}."
        )
    return jax.tree.map(jnp.asarray, arrays)


def _line(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not is_library(frame.filename)]
    return f" at {place(own[-1].filename, own[-1].lineno)} (`{own[-1].line}`)" if own else ""
