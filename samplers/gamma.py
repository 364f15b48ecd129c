"""The gamma and beta laws. `incomplete` explains the coordinate s in which they are computed."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from .builtin import BuiltIn, log_power_at_zero, positive
from .distribution import WeakDerivative, as_floats
from .fastmath import log, log1p
from .hahn_jordan import hahn_jordan, negligible
from .incomplete import (
    beta_bounds,
    beta_log_density,
    beta_log_odds,
    beta_quantile,
    gamma_bounds,
    gamma_log_density,
    gamma_log_odds,
    gamma_quantile,
    log_tails,
    logit,
    probability,
)


class Gamma(BuiltIn):
    """The law with a density proportional to x^(shape - 1) exp(-x / scale), for x > 0."""

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        super().__init__(shape=shape, scale=scale)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        u, shape, scale = as_floats(u, self.shape, self.scale)
        return shape * scale * jnp.exp(gamma_quantile(logit(u), shape))

    def cdf(self, x: ArrayLike) -> Array:
        x, shape, scale = as_floats(x, self.shape, self.scale)
        outside = (x <= 0) | (x == jnp.inf)
        s = log(jnp.where(outside, 1, x) / (shape * scale))
        return jnp.where(outside, x > 0, probability(gamma_log_odds(s, shape)))

    def log_prob(self, x: ArrayLike) -> Array:
        x, shape, scale = as_floats(x, self.shape, self.scale)
        outside = (x <= 0) | (x == jnp.inf)
        safe = jnp.where(outside, 1, x)
        inside = gamma_log_density(log(safe / (shape * scale)), shape) - log(safe)
        at_zero = log_power_at_zero(shape - 1) - log(scale)
        return jnp.where(outside, jnp.where(x == 0, at_zero, -jnp.inf), inside)

    def held(self, u: Array) -> tuple[Array, Array]:
        u, shape, scale = as_floats(u, self.shape, self.scale)
        s, mean = gamma_quantile(*stop_gradient((logit(u), shape))), shape * scale
        x, log_x = stop_gradient((mean * jnp.exp(s), log(mean) + s))
        return x, gamma_log_density(s - _motion(log(mean)), shape) - log_x

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, jnp.inf

    def requirements(self) -> dict[str, ArrayLike]:
        return positive(shape=self.shape, scale=self.scale)

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        u, shape, scale = as_floats(u, self.shape, self.scale)
        if name == "shape":
            return _gamma_shape_derivative(u, shape).map(lambda s: shape * scale * jnp.exp(s))
        if name == "scale":
            larger = Gamma(shape=shape + 1, scale=scale).inverse_cdf(u)
            return WeakDerivative(shape / scale, larger, None)
        raise self._no_such_parameter(name)


class LogGamma(BuiltIn):
    """The logarithm of a gamma draw with scale 1, which underflows if its shape is small."""

    def __init__(self, *, shape: ArrayLike) -> None:
        super().__init__(shape=shape)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        u, shape = as_floats(u, self.shape)
        return log(shape) + gamma_quantile(logit(u), shape)

    def cdf(self, x: ArrayLike) -> Array:
        x, shape = as_floats(x, self.shape)
        return probability(gamma_log_odds(x - log(shape), shape))

    def log_prob(self, x: ArrayLike) -> Array:
        x, shape = as_floats(x, self.shape)
        return gamma_log_density(x - log(shape), shape)

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        if name != "shape":
            raise self._no_such_parameter(name)
        u, shape = as_floats(u, self.shape)
        return _gamma_shape_derivative(u, shape).map(lambda s: log(shape) + s)


class Beta(BuiltIn):
    """The law with a density proportional to x^(a - 1) (1 - x)^(b - 1), for 0 < x < 1."""

    def __init__(self, *, a: ArrayLike, b: ArrayLike) -> None:
        super().__init__(a=a, b=b)

    def _at(self, s: Array) -> Array:
        return probability(s + log(jnp.divide(self.a, self.b)))

    def inverse_cdf(self, u: ArrayLike) -> Array:
        u, a, b = as_floats(u, self.a, self.b)
        return self._at(beta_quantile(logit(u), a, b))

    def cdf(self, x: ArrayLike) -> Array:
        x, a, b = as_floats(x, self.a, self.b)
        outside = (x <= 0) | (x >= 1)
        s = logit(jnp.where(outside, 0.5, x)) - log(a / b)
        return jnp.where(outside, x > 0, probability(beta_log_odds(s, a, b)))

    def log_prob(self, x: ArrayLike) -> Array:
        x, a, b = as_floats(x, self.a, self.b)
        outside = (x <= 0) | (x >= 1)
        safe = jnp.where(outside, 0.5, x)
        inside = beta_log_density(logit(safe) - log(a / b), a, b) - log(safe) - log1p(-safe)
        at_zero, at_one = log_power_at_zero(a - 1) + log(b), log_power_at_zero(b - 1) + log(a)
        return jnp.select([x == 0, x == 1, outside], [at_zero, at_one, -jnp.inf], inside)

    def held(self, u: Array) -> tuple[Array, Array]:
        u, a, b = as_floats(u, self.a, self.b)
        s, centre = beta_quantile(*stop_gradient((logit(u), a, b))), log(a / b)
        odds = s + stop_gradient(centre)
        log_x, log_rest = log_tails(odds)
        return probability(odds), beta_log_density(s - _motion(centre), a, b) - log_x - log_rest

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0

    def requirements(self) -> dict[str, ArrayLike]:
        return positive(a=self.a, b=self.b)

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        u, a, b = as_floats(u, self.a, self.b)
        if name == "a":
            return _beta_shape_derivative(u, a, b).map(self._at)
        if name == "b":  # 1 - X is Beta(b, a)
            return _beta_shape_derivative(1 - u, b, a).map(lambda s: self._at(-s))
        raise self._no_such_parameter(name)


def _motion(centre: Array) -> Array:
    """Zero, with the derivatives of `centre`: s must move against it for x to stay put."""
    return centre - stop_gradient(centre)


@jax.jit
def _gamma_shape_derivative(u: Array, shape: Array) -> WeakDerivative:
    low, high = gamma_bounds(negligible(), shape)[0], gamma_bounds(-negligible(), shape)[1]
    return hahn_jordan(
        lambda s, moved: probability(gamma_log_odds(s - log(moved / shape), moved)),
        lambda s, moved: gamma_log_density(s - log(moved / shape), moved),
        shape,
        u,
        low=low,
        turn=high,
        high=high,
    )


@jax.jit
def _beta_shape_derivative(u: Array, a: Array, b: Array) -> WeakDerivative:
    low, high = beta_bounds(negligible(), a, b)[0], beta_bounds(-negligible(), a, b)[1]
    return hahn_jordan(
        lambda s, moved: probability(beta_log_odds(s - log(moved / a), moved, b)),
        lambda s, moved: beta_log_density(s - log(moved / a), moved, b),
        a,
        u,
        low=low,
        turn=low,
        high=high,
    )
