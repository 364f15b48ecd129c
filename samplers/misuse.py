"""Clear errors for the habits that users bring from NumPy, SciPy and `jax.random`."""

import functools
import inspect
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .settings import standard_promotion, under

MASKED = (
    "Got a masked array, but JAX has none and would use the numbers under the mask. Pass "
    "`x.compressed()` to leave them out, or `x.filled(0)` and, through `args`, `x.mask`."
)

_signature = functools.cache(inspect.signature)


class ByKeyword:
    """Names a constructor's parameters when a call does not fit them.

    The methods of the built-in laws and processes also work under JAX's strict promotion.
    """

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith(__package__ or ""):
            for name, method in list(vars(cls).items()):
                if inspect.isfunction(method) and not name.startswith("_"):
                    setattr(cls, name, under(standard_promotion)(method))

    def __new__(cls, *values: Any, **named: Any) -> Self:
        signature = _signature(cls.__init__)
        try:
            signature.bind_partial(None, *values, **named)
        except TypeError:
            names = list(signature.parameters)[1:]
            given = [*(["a positional value"] if values else []), *(f"{x}=" for x in named)]
            raise TypeError(
                f"{cls.__name__} takes its parameters by keyword: {', '.join(names)}. "
                f"It got {', '.join(given)}."
            ) from None
        return super().__new__(cls)


def refuse_mask(value: Any) -> None:
    if np.ma.is_masked(value):
        raise TypeError(MASKED)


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
