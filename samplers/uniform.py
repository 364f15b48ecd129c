"""The uniform law on an interval."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .builtin import BuiltIn
from .distribution import WeakDerivative, as_floats
from .fastmath import log


class Uniform(BuiltIn):
    """The uniform law on [low, high]."""

    support_parameters = ("low", "high")

    def __init__(self, *, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> None:
        super().__init__(low=low, high=high)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        u, low, high = as_floats(u, self.low, self.high)
        return low + (high - low) * u

    def cdf(self, x: ArrayLike) -> Array:
        x, low, high = as_floats(x, self.low, self.high)
        outside = (x < low) | (x > high)
        return jnp.where(outside, x > high, jnp.where(outside, 0, x - low) / (high - low))

    def log_prob(self, x: ArrayLike) -> Array:
        x, low, high = as_floats(x, self.low, self.high)
        return jnp.where((x < low) | (x > high), -jnp.inf, -log(high - low))

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high

    def requirements(self) -> dict[str, ArrayLike]:
        finite = (self.low > -jnp.inf) & (self.high < jnp.inf)
        return {"low < high": self.low < self.high, "finite bounds": finite}

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        low, high = as_floats(self.low, self.high)
        if name == "low":
            return WeakDerivative(1 / (high - low), None, low + jnp.zeros_like(u))
        if name == "high":
            return WeakDerivative(1 / (high - low), high + jnp.zeros_like(u), None)
        raise self._no_such_parameter(name)
