"""Clear errors for the habits that users bring from NumPy, SciPy and `jax.random`."""

import functools
import inspect
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

_signature = functools.cache(inspect.signature)


class ByKeyword:
    """Names a constructor's parameters when a call does not fit them."""

    def __new__(cls, *values: Any, **named: Any) -> Self:
        signature = _signature(cls.__init__)
        try:
            signature.bind_partial(None, *values, **named)
        except TypeError:
            names = list(signature.parameters)[1:]
            given = [*(["a value with no name"] if values else []), *(f"{x}=" for x in named)]
            raise TypeError(
                f"{cls.__name__} takes its parameters by keyword: {', '.join(names)}. "
                f"It got {', '.join(given)}."
            ) from None
        return super().__new__(cls)


def as_uniforms(owner: Any, u: Any) -> Array:
    """What `sample` was given, unless it is a size or a key."""
    sizes = u if isinstance(u, tuple) else (u,)
    is_size = all(isinstance(x, int) for x in sizes) and max(sizes, default=0) > 1
    if is_size or (isinstance(u, jax.Array) and _is_key(u)):
        raise TypeError(
            f"{type(owner).__name__}.sample got a {'size' if is_size else 'key'}, but takes a "
            "uniform for each draw. Pass a part of the model's `u`, as in sample(u[:5])."
        )
    return jnp.asarray(u, float)


def _is_key(x: Array) -> bool:
    return bool(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) or x.dtype == jnp.uint32)
