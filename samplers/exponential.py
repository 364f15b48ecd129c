"""The exponential law, and the laws that are increasing functions of a unit exponential."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike
from scipy.special import gammainccinv, gammaincinv

from .builtin import BuiltIn, exactly_one, log_power_at_zero, positive
from .distribution import WeakDerivative, as_floats
from .fastmath import fitted, log, log1p
from .hahn_jordan import hahn_jordan, negligible

_ERLANG_SCALE, _ERLANG_END = 6.0, 0.59  # c; and s / (s + c) for the largest uniform, rounded up


def unit_exponential(u: ArrayLike) -> Array:
    return -log1p(-jnp.asarray(u, float))


def unit_erlang(u: ArrayLike) -> Array:
    """The quantile of a sum of two unit exponentials: the y with y - log(1 + y) = -log(1 - u)."""
    e = unit_exponential(u)
    s = jnp.sqrt(2 * e)
    return e + s * fitted(_erlang_excess, 20, 2 / _ERLANG_END * s / (s + _ERLANG_SCALE) - 1)


def _erlang_excess(t: Any) -> Any:
    """(y - e) / s, which is smooth in s / (s + c)."""
    share = (t + 1) / 2 * _ERLANG_END
    s = _ERLANG_SCALE * share / (1 - share)
    e = s * s / 2
    return (np.where(e < 1, gammaincinv(2, -np.expm1(-e)), gammainccinv(2, np.exp(-e))) - e) / s


def _cdf(x: Array, least: ArrayLike, hazard: Callable[[Array], Array]) -> Array:
    """1 - exp(-hazard(x)) above `least`. `hazard` sees no x at which its derivatives are NaN."""
    outside = (x <= least) | (x == jnp.inf)
    return jnp.where(outside, x > least, -jnp.expm1(-hazard(jnp.where(outside, least + 1, x))))


@jax.jit
def _power_derivative(u: Array) -> WeakDerivative:
    """The weak derivative of log(E) / k at k = 1, for a unit exponential E."""
    return hahn_jordan(
        lambda s, k: -jnp.expm1(-jnp.exp(k * s)),
        lambda s, k: log(k) + k * s - jnp.exp(k * s),
        jnp.ones(()),
        u,
        low=negligible(),
        turn=0.0,
        high=log(-negligible()),
    )


class Exponential(BuiltIn):
    """The exponential law, given by its `rate` or by its `mean`."""

    def __init__(self, *, rate: ArrayLike | None = None, mean: ArrayLike | None = None) -> None:
        super().__init__(**exactly_one("Exponential", rate=rate, mean=mean))

    @property
    def _mean(self) -> Array:
        if "mean" in vars(self):
            return jnp.asarray(self.mean, float)
        return 1 / jnp.asarray(self.rate, float)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        return self._mean * unit_exponential(u)

    def cdf(self, x: ArrayLike) -> Array:
        return _cdf(jnp.asarray(x, float), 0.0, lambda x: x / self._mean)

    def log_prob(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x, float)
        return jnp.where(x < 0, -jnp.inf, -log(self._mean) - x / self._mean)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, jnp.inf

    def requirements(self) -> dict[str, ArrayLike]:
        return positive(**vars(self))

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        if name not in vars(self):
            raise self._no_such_parameter(name)
        longer = self._mean * unit_erlang(u)
        if name == "mean":
            return WeakDerivative(1 / self._mean, longer, None)
        return WeakDerivative(self._mean, None, longer)


class Weibull(BuiltIn):
    """P(X > x) = exp(-(x / scale)^shape), for x >= 0."""

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        super().__init__(shape=shape, scale=scale)

    def _from_exponential(self, e: Array) -> Array:
        return self.scale * jnp.exp(log(e) / self.shape)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        return self._from_exponential(unit_exponential(u))

    def cdf(self, x: ArrayLike) -> Array:
        x, shape, scale = as_floats(x, self.shape, self.scale)
        return _cdf(x, 0.0, lambda x: jnp.exp(shape * log(x / scale)))

    def log_prob(self, x: ArrayLike) -> Array:
        x, shape, scale = as_floats(x, self.shape, self.scale)
        outside = (x <= 0) | (x == jnp.inf)
        inside = self._log_density(log(jnp.where(outside, 1, x)))
        at_zero = log_power_at_zero(shape - 1) - log(scale)
        return jnp.where(outside, jnp.where(x == 0, at_zero, -jnp.inf), inside)

    def held(self, u: Array) -> tuple[Array, Array]:
        e = stop_gradient(unit_exponential(u))
        log_x = stop_gradient(log(self.scale) + log(e) / self.shape)
        return stop_gradient(self._from_exponential(e)), self._log_density(log_x)

    def _log_density(self, log_x: Array) -> Array:
        log_e = self.shape * (log_x - log(self.scale))
        return log(self.shape) - log_x + log_e - jnp.exp(log_e)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, jnp.inf

    def requirements(self) -> dict[str, ArrayLike]:
        return positive(shape=self.shape, scale=self.scale)

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        shape, scale = as_floats(self.shape, self.scale)
        if name == "shape":
            unit = _power_derivative(jnp.asarray(u, float))
            return unit._replace(c=unit.c / shape).map(lambda s: scale * jnp.exp(s / shape))
        if name == "scale":
            return WeakDerivative(shape / scale, self._from_exponential(unit_erlang(u)), None)
        raise self._no_such_parameter(name)


class Pareto(BuiltIn):
    """P(X > x) = (scale / x)^shape, for x >= scale."""

    support_parameters = ("scale",)

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        super().__init__(shape=shape, scale=scale)

    def _from_exponential(self, e: Array) -> Array:
        return self.scale * jnp.exp(e / self.shape)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        return self._from_exponential(unit_exponential(u))

    def cdf(self, x: ArrayLike) -> Array:
        x, shape, scale = as_floats(x, self.shape, self.scale)
        return _cdf(x, scale, lambda x: shape * log(x / scale))

    def log_prob(self, x: ArrayLike) -> Array:
        x, shape, scale = as_floats(x, self.shape, self.scale)
        inside = log(shape / scale) - (shape + 1) * log(jnp.where(x < scale, 1, x / scale))
        return jnp.where(x < scale, -jnp.inf, inside)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.scale, jnp.inf

    def requirements(self) -> dict[str, ArrayLike]:
        return positive(shape=self.shape, scale=self.scale)

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        shape, scale = as_floats(self.shape, self.scale)
        if name == "shape":
            return WeakDerivative(1 / shape, None, self._from_exponential(unit_erlang(u)))
        if name == "scale":
            return WeakDerivative(shape / scale, None, scale + jnp.zeros_like(u))
        raise self._no_such_parameter(name)


class Lomax(BuiltIn):
    """P(X > x) = (1 + x / scale)^-shape, for x >= 0."""

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        super().__init__(shape=shape, scale=scale)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        return self.scale * jnp.expm1(unit_exponential(u) / self.shape)

    def cdf(self, x: ArrayLike) -> Array:
        x, shape, scale = as_floats(x, self.shape, self.scale)
        return _cdf(x, 0.0, lambda x: shape * log1p(x / scale))

    def log_prob(self, x: ArrayLike) -> Array:
        x, shape, scale = as_floats(x, self.shape, self.scale)
        inside = log(shape / scale) - (shape + 1) * log1p(jnp.where(x < 0, 0, x) / scale)
        return jnp.where(x < 0, -jnp.inf, inside)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, jnp.inf

    def requirements(self) -> dict[str, ArrayLike]:
        return positive(shape=self.shape, scale=self.scale)

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        shape, scale = as_floats(self.shape, self.scale)
        if name == "shape":
            return WeakDerivative(1 / shape, None, scale * jnp.expm1(unit_erlang(u) / shape))
        if name == "scale":
            lighter = scale * jnp.expm1(unit_exponential(u) / (shape + 1))
            return WeakDerivative(shape / scale, None, lighter)
        raise self._no_such_parameter(name)
