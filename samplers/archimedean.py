"""Archimedean copulas, drawn as by Marshall and Olkin (1988).

V_i = psi(-log(U_i) / Y), where the frailty Y has the Laplace transform psi. Y and the argument t
of psi are carried as logarithms, since they leave the range of floats under strong dependence.
Between the uniforms and V nothing is compared, as estimators would take that for a jump.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .discrete import Geometric
from .distribution import as_floats
from .exponential import Weibull
from .fastmath import log, log1p
from .gamma import LogGamma
from .joint import Joint, below_one
from .logarithmic import Logarithmic
from .roots import epsilon
from .uniform import Uniform


class Archimedean(Joint, ABC):
    """The copula psi(sum of psi^-1(v_i)). `theta` broadcasts against the batch axes."""

    extra_uniforms: ClassVar[int] = 1
    theta: Any

    def sample(self, u: ArrayLike) -> Array:
        """Dependent uniforms along the last axis. The frailty takes the first `extra_uniforms`."""
        extra, own = self._split(u)
        theta = jnp.asarray(self.theta, float)
        log_t = log(-log(own)) - self._log_frailty(extra, theta)[..., None]
        return below_one(self._psi(log_t, theta[..., None]))

    def cdf(self, v: ArrayLike) -> Array:
        """P(V <= v), for points along the last axis."""
        v, theta = as_floats(v, self.theta)
        inside = jnp.clip(v, epsilon() ** 2, 1 - epsilon() / 2)
        log_t = jax.nn.logsumexp(self._log_inverse(inside, theta[..., None]), axis=-1)
        return self._psi(log_t, theta)

    @abstractmethod
    def _log_frailty(self, u: Array, theta: Array) -> Array: ...

    @abstractmethod
    def _psi(self, log_t: Array, theta: Array) -> Array: ...

    @abstractmethod
    def _log_inverse(self, v: Array, theta: Array) -> Array: ...


_POSITIVE_ONLY = "Pass a theta in that range, or use GaussianCopula for negative dependence."


class ClaytonCopula(Archimedean):
    """psi(t) = (1 + t)^(-1 / theta), with a Gamma(1 / theta) frailty. Small values cluster."""

    def __init__(self, *, theta: ArrayLike) -> None:
        super().__init__(theta=theta)
        self._require("0 < theta < inf", (self.theta > 0) & (self.theta < jnp.inf), _POSITIVE_ONLY)

    def _log_frailty(self, u: Array, theta: Array) -> Array:
        return ClaytonFrailty(shape=1 / theta).sample(u[..., 0])

    def _psi(self, log_t: Array, theta: Array) -> Array:
        return jnp.exp(-_softplus(log_t) / theta)

    def _log_inverse(self, v: Array, theta: Array) -> Array:
        power = theta * log(v)
        return log(-jnp.expm1(power)) - power


class AliMikhailHaqCopula(Archimedean):
    """psi(t) = (1 - theta) / (exp(t) - theta), with a Geometric(1 - theta) frailty."""

    def __init__(self, *, theta: ArrayLike) -> None:
        super().__init__(theta=theta)
        self._require("0 <= theta < 1", (self.theta >= 0) & (self.theta < 1), _POSITIVE_ONLY)

    def _log_frailty(self, u: Array, theta: Array) -> Array:
        return log(AliMikhailHaqFrailty(p=1 - theta).sample(u[..., 0]))

    def _psi(self, log_t: Array, theta: Array) -> Array:
        t = jnp.exp(log_t)
        top = (1 - theta) * jnp.exp(-t)
        return top / (top - jnp.expm1(-t))

    def _log_inverse(self, v: Array, theta: Array) -> Array:
        return log(log1p((1 - theta) * (1 - v) / v))


class GumbelCopula(Archimedean):
    """psi(t) = exp(-t^(1 / theta)), with a positive stable frailty. Large values cluster."""

    extra_uniforms = 2

    def __init__(self, *, theta: ArrayLike) -> None:
        super().__init__(theta=theta)
        cure = "Pass a theta in that range. For independence, use the uniforms as they are."
        self._require("1 < theta < inf", (self.theta > 1) & (self.theta < jnp.inf), cure)

    def _log_frailty(self, u: Array, theta: Array) -> Array:
        """Given a uniform angle, Y^(-1 / theta) is Weibull (Kanter, 1975)."""
        angle, a, b = jnp.pi * Uniform().sample(u[..., 0]), 1 / theta, (theta - 1) / theta
        scale = jnp.sin(angle) * jnp.exp(-a * log(jnp.sin(a * angle)) - b * log(jnp.sin(b * angle)))
        return -theta * log(GumbelFrailty(shape=1 / b, scale=scale).sample(u[..., 1]))

    def _psi(self, log_t: Array, theta: Array) -> Array:
        return jnp.exp(-jnp.exp(log_t / theta))

    def _log_inverse(self, v: Array, theta: Array) -> Array:
        return theta * log(-log(v))


class FrankCopula(Archimedean):
    """psi(t) = -log(1 - (1 - exp(-theta)) exp(-t)) / theta, with a logarithmic frailty."""

    def __init__(self, *, theta: ArrayLike) -> None:
        super().__init__(theta=theta)
        self._require("0 < theta <= 300", (self.theta > 0) & (self.theta <= 300), _POSITIVE_ONLY)

    def _log_frailty(self, u: Array, theta: Array) -> Array:
        return log(FrankFrailty(theta=theta).sample(u[..., 0]))

    def _psi(self, log_t: Array, theta: Array) -> Array:
        t = jnp.exp(log_t)
        odds = jnp.expm1(-theta) * jnp.exp(-t) / (jnp.expm1(-t) - jnp.exp(-theta - t))
        return log1p(odds) / theta

    def _log_inverse(self, v: Array, theta: Array) -> Array:
        return log(log1p(jnp.exp(-theta * v) * jnp.expm1(theta * (v - 1)) / jnp.expm1(-theta * v)))


def _softplus(x: Array) -> Array:
    """log(1 + exp(x)). Any pivot is exact; this one avoids overflow as max(x, 0) would."""
    pivot = x * jax.lax.logistic(x)
    return pivot + log1p(jnp.expm1(-pivot) + jnp.exp(x - pivot))


# The frailties state their requirements in the copula's terms, for when theta is traced.


class ClaytonFrailty(LogGamma):
    def requirements(self) -> dict[str, ArrayLike]:
        return {"0 < theta < inf": (self.shape > 0) & (self.shape < jnp.inf)}


class AliMikhailHaqFrailty(Geometric):
    def requirements(self) -> dict[str, ArrayLike]:
        return {"0 <= theta < 1": (self.p > 0) & (self.p <= 1)}


class GumbelFrailty(Weibull):
    def requirements(self) -> dict[str, ArrayLike]:
        return {"1 < theta < inf": (self.shape > 1) & (self.shape < jnp.inf)}


class FrankFrailty(Logarithmic):
    def requirements(self) -> dict[str, ArrayLike]:
        # Derivatives square the frailty, which reaches exp(theta).
        most = 300 if epsilon() < 1e-10 else 35
        return {"0 < theta <= 300 (35 in float32)": (self.theta > 0) & (self.theta <= most)}
