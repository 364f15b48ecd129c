"""The logarithmic series law, which is the frailty of Frank's copula."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .builtin import BuiltIn
from .discrete import Geometric, is_whole
from .distribution import WeakDerivative, as_floats
from .fastmath import log, log1p
from .roots import epsilon, newton

_NEGLIGIBLE = 40  # exp(-40) is below the rounding of 1


class Logarithmic(BuiltIn):
    """P(X = k) = p^k / (k theta) on 1, 2, ..., with p = 1 - exp(-theta)."""

    discrete = True
    edge_parameters = ("theta",)

    def __init__(self, *, theta: ArrayLike) -> None:
        super().__init__(theta=theta)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        return _quantile(*lax.stop_gradient(as_floats(u, self.theta)))

    def cdf(self, x: ArrayLike) -> Array:
        x, theta = as_floats(x, self.theta)
        outside = (x < 1) | (x == jnp.inf)
        k = jnp.where(outside, 1, jnp.floor(x))
        return jnp.where(outside, x > 1, 1 - _tail_sum(k, theta) / theta)

    def log_prob(self, x: ArrayLike) -> Array:
        x, theta = as_floats(x, self.theta)
        k = jnp.where(is_whole(x, 1), x, 1)
        return jnp.where(is_whole(x, 1), -k * _decay(theta) - log(k) - log(theta), -jnp.inf)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 1.0, jnp.inf

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        """theta dF(k)/dtheta = (1 - p^k) - F(k), and 1 - p^k is a geometric law's CDF."""
        if name != "theta":
            raise self._no_such_parameter(name)
        u, theta = as_floats(u, self.theta)
        return WeakDerivative(1 / theta, Geometric(p=jnp.exp(-theta)).inverse_cdf(u), None)


def _decay(theta: Array) -> Array:
    """-log p."""
    return log1p(-jnp.exp(-theta) / jnp.expm1(-theta))


def _integral(f: Callable[[Array], Array], low: Array, high: Array, points: int) -> Array:
    """Gauss-Legendre quadrature, along a new first axis."""
    rule = np.polynomial.legendre.leggauss(points)
    nodes, weights = as_floats(*(x.reshape(-1, *[1] * low.ndim) for x in rule))
    half = (high - low) / 2
    return half * jnp.sum(weights * f(low + half * (1 + nodes)), axis=0)


@jax.jit
def _tail_sum(k: Array, theta: Array) -> Array:
    """The sum of p^j / j over j > k, as the integral of exp(-k x) / (exp(x) - 1) over x > -log p.

    The series itself takes about exp(theta) terms. Up to the knee of the integrand, its pole at 0
    is integrated exactly; from there on it is integrated in log x.
    """
    k, start = jnp.broadcast_arrays(k, _decay(theta))
    early = start < 1 / (k + 1)
    knee = jnp.where(early, 1 / (k + 1), start)

    def far(log_x: Array) -> Array:
        x = jnp.exp(log_x)
        return -jnp.exp(-(k + 1) * x) * (x / jnp.expm1(-x))

    pole = theta + log(-jnp.expm1(-knee))
    near = _integral(lambda x: jnp.expm1(-k * x) / jnp.expm1(x), start, knee, 6)
    end = knee + _NEGLIGIBLE / (k + 1)
    return jnp.where(early, pole + near, 0) + _integral(far, log(knee), log(end), 24)


@jax.jit
def _quantile(u: Array, theta: Array) -> Array:
    """Solves for a real k, in the coordinate log(1 + k), and rounds up."""
    level, decay = theta * (1 - u), _decay(theta)

    def excess(y: Array) -> Array:
        return log(level / _tail_sum(jnp.expm1(y), theta))

    def correction(y: Array) -> tuple[Array, Array]:
        value, slope = jax.jvp(excess, (y,), (jnp.ones_like(y),))
        return value, value / slope

    # The guess is exact for a tail sum of -log(1 - p^k).
    guess, most = log1p(_decay(level) / decay), log1p(2 * _NEGLIGIBLE / decay)
    y = newton(correction, guess, 0.0, most, epsilon() ** 0.5 / 10)
    return jnp.maximum(jnp.ceil(jnp.expm1(y)), 1)
