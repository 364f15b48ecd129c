"""Laws of a single value, through which plain arithmetic gets two privileges of a draw.

The engine checks a draw's requirements in every run, and takes a continuous draw to be smooth
however it is computed. These draws take no uniform, so no estimator holds them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .autodiff import derivative
from .distribution import Distribution
from .roots import bisect


class _Checked(Distribution):
    discrete = False
    vector_parameters = ("margin",)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        return self.value + jnp.where(self._holds(), 0.0, jnp.nan)

    def requirements(self) -> dict[str, ArrayLike]:
        return {self.condition: self._holds()}

    def _holds(self) -> Array:
        return jnp.all(self.margin > 0 if self.strict else self.margin >= 0)


@functools.cache
def _checked_for(owner: str) -> type[_Checked]:
    """A fault names the class of its law."""
    return type(owner, (_Checked,), {})


def checked(value: Any, owner: str, condition: str, margin: Any = None, strict: bool = True) -> Any:
    """`value`, provided that `margin` is positive, or not negative. By default it is `value`.

    A known margin fails at once, and a traced one in the run. Plain JAX then gives NaN.
    """
    margin = value if margin is None else margin
    if isinstance(margin, jax.core.Tracer):
        parameters = {"value": jnp.asarray(value, float), "margin": margin.ravel()}
        return _checked_for(owner)(condition=condition, strict=strict, **parameters).sample(0.5)
    if not np.all(np.asarray(margin) > 0 if strict else np.asarray(margin) >= 0):
        raise ValueError(f"{owner} needs {condition}. Pass parameters in that range.")
    return value


class _Search(Distribution):
    discrete = False

    def inverse_cdf(self, u: ArrayLike) -> Array:
        known = lax.stop_gradient([x for name, x in vars(self).items() if name != "function"])
        far = jnp.full_like(u, jnp.inf)
        return bisect(lambda x: self.function(x, *known) >= 0, -far, far)[1]


def root(function: Callable[..., Array], *parameters: Any) -> Array:
    """The zero of `function(x, *parameters)`, which rises in x; not finite if there is none.

    Two of Newton's steps from the zero leave it in place, and give it three exact derivatives.
    """
    named = {f"p{i}": jnp.asarray(value, float) for i, value in enumerate(parameters)}
    x = _Search(function=function, **named).sample(0.5)
    for _ in range(2):
        x -= function(x, *named.values()) / derivative(function)(x, *named.values())
    return x
