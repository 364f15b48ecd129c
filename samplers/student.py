"""Student's t law. log T^2 is the coordinate s that `incomplete` uses for Beta(1/2, df/2)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from .builtin import BuiltIn
from .distribution import WeakDerivative, as_floats
from .fastmath import log, log1p
from .gaussian import LOG_SQRT_2PI
from .hahn_jordan import hahn_jordan, negligible
from .incomplete import (
    beta_bounds,
    beta_log_density,
    beta_log_odds,
    beta_quantile,
    log_tails,
    probability,
    stirling_error,
)
from .roots import epsilon


class StudentT(BuiltIn):
    """Student's t law with `df` degrees of freedom, which need not be a whole number."""

    def __init__(self, *, df: ArrayLike) -> None:
        super().__init__(df=df)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        u, df = as_floats(u, self.df)
        t = (u - 0.5) / jnp.exp(_log_peak(df))
        central = _is_central(t, df)
        size = jnp.exp(_log_square(jnp.where(central, 0.25, u), df) / 2)
        return jnp.where(central, t + _cubic(t, df), jnp.where(u < 0.5, -size, size))

    def cdf(self, x: ArrayLike) -> Array:
        x, df = as_floats(x, self.df)
        central, infinite = _is_central(x, df), jnp.isinf(x)
        t = jnp.where(central, x, 0)
        s = 2 * log(abs(jnp.where(central | infinite, 1, x)))
        tail = jnp.where(infinite, 0, probability(-beta_log_odds(s, *_shapes(df))) / 2)
        series = 0.5 + jnp.exp(_log_peak(df)) * (t - _cubic(t, df))
        return jnp.where(central, series, jnp.where(x < 0, tail, 1 - tail))

    def log_prob(self, x: ArrayLike) -> Array:
        x, df = as_floats(x, self.df)
        size = jnp.where(abs(x) > 1e9, abs(x), 1)  # keeps x^2 from overflowing
        far = -log_tails(2 * log(size) - log(df))[1]
        near = log1p(jnp.where(size > 1, 0, x) ** 2 / df)
        return _log_peak(df) - (df + 1) / 2 * jnp.where(size > 1, far, near)

    def held(self, u: Array) -> tuple[Array, Array]:
        u, df = as_floats(u, self.df)
        s = _log_square(*stop_gradient((u, df)))
        x = jnp.where(u < 0.5, -1, 1) * jnp.exp(s / 2)
        return x, _log_peak(df) + (df + 1) / 2 * log_tails(s - log(df))[1]

    def requirements(self) -> dict[str, ArrayLike]:
        return {"0 < df < inf": (self.df > 0) & (self.df < jnp.inf)}

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        if name != "df":
            raise self._no_such_parameter(name)
        u, df = as_floats(u, self.df)
        sizes = _log_square_derivative(abs(2 * u - 1), df)
        return sizes.map(lambda s: jnp.where(u < 0.5, -1, 1) * jnp.exp(s / 2))


def _shapes(df: Array) -> list[Array]:
    return as_floats(0.5, df / 2)


def _log_peak(df: Array) -> Array:
    errors = stirling_error((df + 1) / 2) - stirling_error(df / 2)
    return df / 2 * log1p(1 / df) - 0.5 + errors - LOG_SQRT_2PI


def _cubic(t: Array, df: Array) -> Array:
    """Near 0, where s is singular, F(t) = 1/2 + f(0) (t - this) to rounding."""
    return (df + 1) / (6 * df) * t**3


def _is_central(t: Array, df: Array) -> Array:
    return t * t * (df + 1) / df < epsilon() ** 0.5


def _log_square(u: Array, df: Array) -> Array:
    tails = 2 * jnp.where(u < 0.5, u, 1 - u)
    return beta_quantile(log1p(-tails) - log(tails), *_shapes(df))


@jax.jit
def _log_square_derivative(u: Array, df: Array) -> WeakDerivative:
    """The score in df is positive up to t^2 = 1, and falls from there on."""
    return hahn_jordan(
        lambda s, moved: probability(beta_log_odds(s, *_shapes(moved))),
        lambda s, moved: beta_log_density(s, *_shapes(moved)),
        df,
        u,
        low=beta_bounds(negligible(), *_shapes(df))[0],
        turn=0.0,
        high=beta_bounds(-negligible(), *_shapes(df))[1],
    )
