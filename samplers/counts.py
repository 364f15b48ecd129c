"""The Poisson and binomial laws."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .builtin import BuiltIn
from .discrete import is_whole
from .distribution import WeakDerivative, as_floats
from .fastmath import log, log1p
from .gaussian import ndtri
from .incomplete import (
    beta_log_density,
    beta_log_odds,
    gamma_log_density,
    gamma_log_odds,
    logit,
    probability,
)
from .roots import epsilon, least_count

# Summing from 0 is the faster search while log P(X = 0) is above this, and is safe in float32.
_LEAST_LOG_FIRST = -80.0


class Poisson(BuiltIn):
    """The Poisson law with mean `rate`, which may be 0."""

    discrete = True
    edge_parameters = ("rate",)

    def __init__(self, *, rate: ArrayLike) -> None:
        super().__init__(rate=rate)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        return _poisson_quantile(*lax.stop_gradient(as_floats(u, self.rate)))

    def cdf(self, x: ArrayLike) -> Array:
        x, rate = as_floats(x, self.rate)
        return _poisson_cdf(jnp.floor(x), rate)

    def log_prob(self, x: ArrayLike) -> Array:
        return _poisson_log_mass(*as_floats(x, self.rate))

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, jnp.inf

    def requirements(self) -> dict[str, ArrayLike]:
        return {"rate >= 0": self.rate >= 0, "rate < inf": self.rate < jnp.inf}

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        if name != "rate":
            raise self._no_such_parameter(name)
        return WeakDerivative(1.0, self.inverse_cdf(u) + 1, None)


class Binomial(BuiltIn):
    """The number of successes in `n` trials that each succeed with probability `p`."""

    discrete = True
    support_parameters = ("n",)
    edge_parameters = ("p",)

    def __init__(self, *, n: ArrayLike, p: ArrayLike) -> None:
        super().__init__(n=n, p=p)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        return _binomial_quantile(*lax.stop_gradient(as_floats(u, self.n, self.p)))

    def cdf(self, x: ArrayLike) -> Array:
        x, n, p = as_floats(x, self.n, self.p)
        return _binomial_cdf(jnp.floor(x), n, p)

    def log_prob(self, x: ArrayLike) -> Array:
        return _binomial_log_mass(*as_floats(x, self.n, self.p))

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, self.n

    def requirements(self) -> dict[str, ArrayLike]:
        return {
            "a whole number n >= 0": is_whole(jnp.asarray(self.n, float), 0),
            "0 <= p <= 1": (self.p >= 0) & (self.p <= 1),
        }

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        if name != "p":
            raise self._no_such_parameter(name)
        n = jnp.asarray(self.n, float)
        others = Binomial(n=jnp.maximum(n - 1, 0), p=self.p).inverse_cdf(u)
        return WeakDerivative(n, jnp.minimum(others + 1, n), others)


def _quantile(
    u: Array,
    *,
    log_first: Array,
    ratio: Callable[[Array], Array],
    log_odds: Callable[[Array], Array],
    guess: Callable[[Array], Array],
    most: Array,
) -> Array:
    """Sums the probabilities from 0 where that is quick and accurate, and searches elsewhere.

    `log_first` is log P(X = 0), or NaN for an invalid law. `ratio(k)` is P(k + 1) / P(k), and
    `guess(z)` is near the quantile for the normal quantile z.
    """
    u = jnp.broadcast_to(u, jnp.broadcast_shapes(u.shape, log_first.shape))
    valid = (u >= 0) & (u <= 1) & (log_first <= 0)
    by_sum = valid & (log_first > _LEAST_LOG_FIRST) & (u < 1 - 1000 * epsilon())
    level = jnp.where(by_sum, u, 0)

    def add(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, mass, total, count = state
        mass *= ratio(k)
        return k + 1, mass, total + mass, count + (total < level)

    def goes_on(state: tuple[Array, Array, Array, Array]) -> Array:
        _, mass, total, _ = state
        return jnp.any((total < level) & (mass > 0))

    first = jnp.exp(log_first)
    summed = lax.while_loop(goes_on, add, (jnp.zeros(()), first, first, jnp.zeros_like(u)))[-1]

    most = jnp.where(log_first == 0, 0, most)
    start = jnp.round(guess(jnp.clip(ndtri(u), -40, 40)))
    by_search = valid & ~by_sum & (u > 0) & (u < 1)
    found = least_count(lambda k: log_odds(k) - logit(u), start, most, by_search)
    found = jnp.where((u == 0) & (log_first > -jnp.inf), 0, found)
    return jnp.where(by_sum, summed, jnp.where(valid, found, jnp.nan))


@jax.jit
def _poisson_quantile(u: Array, rate: Array) -> Array:
    return _quantile(
        u,
        log_first=jnp.where(rate < jnp.inf, -rate, jnp.nan),
        ratio=lambda k: rate / (k + 1),
        log_odds=lambda k: _poisson_log_odds(k, rate),
        guess=lambda z: rate + jnp.sqrt(rate) * z + (z * z - 1) / 6,  # Cornish-Fisher
        most=jnp.asarray(jnp.inf),
    )


@jax.jit
def _binomial_quantile(u: Array, n: Array, p: Array) -> Array:
    log_first = jnp.where(n == 0, 0, n * log1p(-p))
    return _quantile(
        u,
        log_first=jnp.where(is_whole(n, 0) & (p >= 0) & (p <= 1), log_first, jnp.nan),
        ratio=lambda k: (n - k) / (k + 1) * (p / (1 - p)),
        log_odds=lambda k: _binomial_log_odds(k, n, p),
        guess=lambda z: n * p + jnp.sqrt(n * p * (1 - p)) * z + (1 - 2 * p) * (z * z - 1) / 6,
        most=n,
    )


def _poisson_log_odds(k: Array, rate: Array) -> Array:
    return -gamma_log_odds(log(rate / (k + 1)), k + 1)


def _binomial_log_odds(k: Array, n: Array, p: Array) -> Array:
    a, b = k + 1, n - k
    return jnp.where(k >= n, jnp.inf, -beta_log_odds(logit(p) - log(a / b), a, b))


def _poisson_log_mass(k: Array, rate: Array) -> Array:
    inside = is_whole(k, 1)
    a = jnp.where(inside, k, 1)
    log_mass = gamma_log_density(log(jnp.where(inside, rate, 1) / a), a) - log(a)
    return jnp.where(inside, log_mass, jnp.where(k == 0, -rate, -jnp.inf))


def _binomial_log_mass(k: Array, n: Array, p: Array) -> Array:
    inside, at_end = is_whole(k, 1, n - 1), (k == 0) | (k == n)
    a, b = jnp.where(inside, k, 1), jnp.where(inside, n - k, 1)
    s = logit(jnp.where(inside, p, 0.5)) - log(a / b)
    log_mass = beta_log_density(s, a, b) + log(1 / a + 1 / b)
    all_alike = k * log(jnp.where(k == 0, 1, p)) + (n - k) * log1p(-jnp.where(k == n, 0, p))
    return jnp.where(inside, log_mass, jnp.where(at_end, all_alike, -jnp.inf))


# The derivatives below are differences of probabilities, so they hold at rate 0 and p = 0 or 1.


@jax.custom_jvp
def _poisson_cdf(k: Array, rate: Array) -> Array:
    outside = (k < 0) | (k == jnp.inf)
    return jnp.where(outside, k > 0, probability(_poisson_log_odds(k, rate)))


@jax.custom_jvp
def _poisson_mass(k: Array, rate: Array) -> Array:
    return jnp.exp(_poisson_log_mass(k, rate))


@jax.custom_jvp
def _binomial_cdf(k: Array, n: Array, p: Array) -> Array:
    return jnp.where(k < 0, 0, probability(_binomial_log_odds(k, n, p)))


@jax.custom_jvp
def _binomial_mass(k: Array, n: Array, p: Array) -> Array:
    return jnp.where(n < 0, 0, jnp.exp(_binomial_log_mass(k, n, p)))


_poisson_cdf.defjvps(None, lambda d, _, k, rate: -_poisson_mass(k, rate) * d)
_poisson_mass.defjvps(None, lambda d, mass, k, rate: (_poisson_mass(k - 1, rate) - mass) * d)
_binomial_cdf.defjvps(None, None, lambda d, _, k, n, p: -n * _binomial_mass(k, n - 1, p) * d)
_binomial_mass.defjvps(
    None,
    None,
    lambda d, _, k, n, p: n * (_binomial_mass(k - 1, n - 1, p) - _binomial_mass(k, n - 1, p)) * d,
)
