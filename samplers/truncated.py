"""The normal law restricted to an interval, which may lie far in a tail."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .builtin import BuiltIn
from .distribution import WeakDerivative, as_floats
from .fastmath import log, log1p
from .gaussian import log_ndtr, log_phi, ndtri_exp
from .hahn_jordan import hahn_jordan, negligible

# Stands for an infinite z, whose derivatives would be NaN. Its square fits in a float32.
_REMOTE = 1e15


class TruncatedNormal(BuiltIn):
    """Normal(loc, scale), given that it lies in [low, high]. The bounds may be infinite."""

    support_parameters = ("low", "high")

    def __init__(
        self,
        *,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        low: ArrayLike = -jnp.inf,
        high: ArrayLike = jnp.inf,
    ) -> None:
        super().__init__(loc=loc, scale=scale, low=low, high=high)

    def _z(self, x: ArrayLike) -> Array:
        x, loc, scale = as_floats(x, self.loc, self.scale)
        z = (jnp.where(jnp.isinf(x), 0, x) - loc) / scale
        return jnp.where(jnp.isinf(x), jnp.sign(x) * _REMOTE, z)

    def _at(self, z: Array) -> Array:
        return _within(self.loc + self.scale * z, *as_floats(self.low, self.high))

    def inverse_cdf(self, u: ArrayLike) -> Array:
        return self._at(_quantile(jnp.asarray(u, float), self._z(self.low), self._z(self.high)))

    def cdf(self, x: ArrayLike) -> Array:
        z, a, b = self._z(x), self._z(self.low), self._z(self.high)
        outside = (z < a) | (z > b)
        return jnp.where(outside, z > b, _cdf(jnp.where(outside, a, z), a, b))

    def log_prob(self, x: ArrayLike) -> Array:
        x, scale = as_floats(x, self.scale)
        inside = _log_density(self._z(x), self._z(self.low), self._z(self.high)) - log(scale)
        return jnp.where((x < self.low) | (x > self.high) | jnp.isinf(x), -jnp.inf, inside)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high

    def requirements(self) -> dict[str, ArrayLike]:
        return {"scale > 0": self.scale > 0, "low < high": self.low < self.high}

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        u, scale = as_floats(u, self.scale)
        if name in ("low", "high"):
            bound = jnp.asarray(getattr(self, name), float)
            c = jnp.exp(self.log_prob(bound))
            end = jnp.where(jnp.isinf(bound), self.inverse_cdf(u), bound)
            return WeakDerivative(c, end, None) if name == "high" else WeakDerivative(c, None, end)
        if name in ("loc", "scale"):
            standard = _standard_derivative(name, u, self._z(self.low), self._z(self.high))
            return standard._replace(c=standard.c / scale).map(self._at)
        raise self._no_such_parameter(name)


@jax.custom_jvp
def _within(x: Array, low: Array, high: Array) -> Array:
    """Clips rounding errors away, and leaves derivatives alone."""
    return jnp.clip(x, low, high)


_within.defjvps(lambda dx, clipped, *_: jnp.broadcast_to(dx, clipped.shape), None, None)


@jax.jit
def _quantile(u: Array, a: Array, b: Array) -> Array:
    """Solves Phi(z) = (1 - u) Phi(a) + u Phi(b), or its mirror image if that is smaller."""
    below, above = (
        jnp.logaddexp(log1p(-u) + log_ndtr(side * a), log(u) + log_ndtr(side * b))
        for side in (1, -1)
    )
    return jnp.where(below < above, 1, -1) * ndtri_exp(jnp.where(below < above, below, above))


def _log_tails(a: Array, b: Array, *points: Array) -> list[Array]:
    """log Phi at the nearer end and at `points`, mirrored if [a, b] lies in the right tail."""
    return [log_ndtr(jnp.where(a > 0, -a, b)), *(log_ndtr(jnp.where(a > 0, -z, z)) for z in points)]


def _cdf(z: Array, a: Array, b: Array) -> Array:
    largest, *log_tails = _log_tails(a, b, z, a, b)
    at_z, at_a, at_b = (jnp.exp(log_tail - largest) for log_tail in log_tails)
    return (at_z - at_a) / (at_b - at_a)


def _log_density(z: Array, a: Array, b: Array) -> Array:
    largest, smallest = _log_tails(a, b, jnp.where(a > 0, b, a))
    return log_phi(z) - largest - log(-jnp.expm1(smallest - largest))


@jax.jit(static_argnums=0)
def _standard_derivative(name: str, u: Array, a: Array, b: Array) -> WeakDerivative:
    """The weak derivative in loc or scale, at loc = 0 and scale = 1."""

    def moved(z: Array, step: Array) -> list[Array]:
        return [x - step if name == "loc" else x / (1 + step) for x in (z, a, b)]

    def log_density(z: Array, step: Array) -> Array:
        return _log_density(*moved(z, step)) - (0 if name == "loc" else log1p(step))

    mode = jnp.clip(0, a, b)
    reach = jnp.sqrt(mode**2 - 2 * negligible())
    low, high = jnp.maximum(a, -reach), jnp.minimum(b, reach)
    return hahn_jordan(
        lambda z, step: _cdf(*moved(z, step)),
        log_density,
        jnp.zeros(()),
        u,
        low=low,
        turn=high if name == "loc" else mode,
        high=high,
    )
