"""The normal and lognormal laws."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv

from .builtin import BuiltIn
from .distribution import WeakDerivative, as_floats
from .fastmath import fitted, log, log1p
from .gaussian import log_phi, ndtr, ndtri

_MOST_Z, _MAXWELL_SCALE = 37.0, 3.0  # the normal quantile of 1 - 1e-299; c
_MAXWELL_END = 1 / (1 + _MAXWELL_SCALE / _MOST_Z ** (2 / 3))


def _cdf(x: Array, loc: Array, scale: Array) -> Array:
    step = (scale == 0) | jnp.isinf(x)
    z = jnp.where(step, 0, x - loc) / jnp.where(step, 1, scale)
    return jnp.where(step, x >= loc, ndtr(z))


def _log_density(x: Array, loc: Array, scale: Array) -> Array:
    point_mass = jnp.where(x == loc, jnp.inf, -jnp.inf)
    return jnp.where(scale == 0, point_mass, log_phi((x - loc) / scale) - log(scale))


def _shift_derivative(loc: Array, scale: Array, u: Array) -> WeakDerivative:
    """Rayleigh laws to the right and to the left of the mean, each at its quantile u."""
    right, left = jnp.sqrt(-2 * log1p(-u)), jnp.sqrt(-2 * log(u))
    c = 1 / (scale * math.sqrt(2 * math.pi))
    return WeakDerivative(c, loc + scale * right, loc - scale * left)


def _spread_derivative(loc: Array, scale: Array, u: Array) -> WeakDerivative:
    """The two-sided Maxwell law at its quantile u, against the normal itself."""
    return WeakDerivative(1 / scale, loc + scale * unit_maxwell(u), None)


def unit_maxwell(u: Array) -> Array:
    """The quantile of the law with density x^2 phi(x), from that of the normal."""
    z = ndtri(u)
    root = jnp.exp(log(jnp.minimum(abs(z), _MOST_Z)) / 3)
    share = root**2 / (root**2 + _MAXWELL_SCALE)
    return z + jnp.copysign(root, z) * fitted(_maxwell_excess, 28, 2 * share / _MAXWELL_END - 1)


def _maxwell_excess(t: Any) -> Any:
    """(x - z) / r for r = z^(1/3), which is smooth in r^2 / (r^2 + c)."""
    share = (t + 1) / 2 * _MAXWELL_END
    root = np.sqrt(_MAXWELL_SCALE * share / (1 - share))
    e = root**6 / 2
    near, far = gammaincinv(1.5, gammainc(0.5, e)), gammainccinv(1.5, gammaincc(0.5, e))
    return (np.sqrt(2 * np.where(e < 1, near, far)) - root**3) / root


class Normal(BuiltIn):
    """The normal law with mean `loc` and standard deviation `scale`, which may be 0."""

    def __init__(self, *, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(loc=loc, scale=scale)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        u, loc, scale = as_floats(u, self.loc, self.scale)
        return loc + scale * ndtri(u)

    def cdf(self, x: ArrayLike) -> Array:
        return _cdf(*as_floats(x, self.loc, self.scale))

    def log_prob(self, x: ArrayLike) -> Array:
        return _log_density(*as_floats(x, self.loc, self.scale))

    def requirements(self) -> dict[str, ArrayLike]:
        return {"scale >= 0": self.scale >= 0}

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        u, loc, scale = as_floats(u, self.loc, self.scale)
        if name == "loc":
            return _shift_derivative(loc, scale, u)
        if name == "scale":
            return _spread_derivative(loc, scale, u)
        raise self._no_such_parameter(name)


class LogNormal(BuiltIn):
    """The law of exp(mu + sigma Z), for a standard normal Z."""

    def __init__(self, *, mu: ArrayLike = 0.0, sigma: ArrayLike = 1.0) -> None:
        super().__init__(mu=mu, sigma=sigma)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        u, mu, sigma = as_floats(u, self.mu, self.sigma)
        return jnp.exp(mu + sigma * ndtri(u))

    def cdf(self, x: ArrayLike) -> Array:
        x, mu, sigma = as_floats(x, self.mu, self.sigma)
        return jnp.where(x <= 0, 0, _cdf(log(jnp.where(x <= 0, 1, x)), mu, sigma))

    def log_prob(self, x: ArrayLike) -> Array:
        x, mu, sigma = as_floats(x, self.mu, self.sigma)
        log_x = log(jnp.where(x <= 0, 1, x))
        return jnp.where(x <= 0, -jnp.inf, _log_density(log_x, mu, sigma) - log_x)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, jnp.inf

    def requirements(self) -> dict[str, ArrayLike]:
        return {"sigma >= 0": self.sigma >= 0}

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        u, mu, sigma = as_floats(u, self.mu, self.sigma)
        if name == "mu":
            return _shift_derivative(mu, sigma, u).map(jnp.exp)
        if name == "sigma":
            return _spread_derivative(mu, sigma, u).map(jnp.exp)
        raise self._no_such_parameter(name)
