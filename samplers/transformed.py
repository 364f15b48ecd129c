"""The laws that estimators put in the place of a draw which a model writes out by hand."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import discrete, exponential
from .distribution import Distribution
from .fastmath import log
from .marker import Form


class Exponential(exponential.Exponential):
    """Drawn as -log(u)."""

    def inverse_cdf(self, u: ArrayLike) -> Array:
        return -self._mean * log(jnp.asarray(u, float))


class Bernoulli(discrete.Bernoulli):
    """Drawn as u < p."""

    def inverse_cdf(self, u: ArrayLike) -> Array:
        return jnp.less(u, self.p).astype(float)


class Transformed(Distribution):
    """offset + B^(1 / root) / divisor, for a draw B of the law `base`. `root` may be missing.

    Its support stays put if B is positive and the offset is 0, or if B takes any real value.
    """

    discrete = False
    support_parameters = ()
    base: ClassVar[Form]

    def inverse_cdf(self, u: ArrayLike) -> Array:
        b = self._base().inverse_cdf(u)
        return self.offset + (b ** (1 / self.root) if "root" in vars(self) else b) / self.divisor

    def log_prob(self, x: ArrayLike) -> Array:
        y, stretch = (x - self.offset) * self.divisor, log(abs(self.divisor))
        if "root" in vars(self):
            y, stretch = y**self.root, stretch + log(abs(self.root)) + (self.root - 1) * log(y)
        return self._base().log_prob(y) + stretch

    def requirements(self) -> dict[str, ArrayLike]:
        return self._base().requirements()

    def _base(self) -> Any:
        return self.base.fill([getattr(self, name) for name in self.base.names])


@functools.cache
def transformed(base: Form) -> type[Transformed]:
    """Faults and reasons name the class of a law, so it gets the name of its base."""
    return type(str(base), (Transformed,), {"base": base})
