"""Lévy processes with jumps. Each is exact on any grid, and Esscher's transform keeps its kind."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from .brownian import NormalMixture
from .certain import root
from .counts import Poisson
from .gamma import Gamma, LogGamma
from .levy import LevyProcess
from .normal import Normal
from .process import running_sum, steps_of


@dataclass(frozen=True, kw_only=True, eq=False)
class PoissonProcess(LevyProcess):
    """start + drift t + jump N(t), where N counts events that occur at the rate `intensity`."""

    intensity: Any
    jump: Any = 1.0

    _not_negative = ("intensity",)

    def _driftless_cumulant(self, z: Array) -> Array:
        return self.intensity * jnp.expm1(self.jump * z)

    def _tilted(self, growth: Any) -> Self:
        condition = "intensity > 0 and (rate - drift) jump > 0 for an Esscher transform"
        margin = self.intensity * growth * self.jump
        return replace(
            self, intensity=self._checked(growth / jnp.expm1(self.jump), condition, margin)
        )

    def _values(self, u: Array, times: Array) -> Array:
        counts = Poisson(rate=self.intensity * steps_of(times)).sample(u)
        return self.start + self.drift * times + self.jump * running_sum(counts)


@dataclass(frozen=True, kw_only=True, eq=False)
class CompoundPoissonProcess(LevyProcess):
    """start + drift t + the sum of normal jumps, which occur at the rate `intensity`."""

    intensity: Any
    jump_mean: Any
    jump_sd: Any

    _not_negative: ClassVar[tuple[str, ...]] = ("intensity", "jump_sd")
    _own_uniforms = 2

    def _driftless_cumulant(self, z: Array) -> Array:
        return self.intensity * jnp.expm1(self.jump_mean * z + (self.jump_sd * z) ** 2 / 2)

    def _tilted(self, growth: Any) -> Self:
        return self._tilted_by(self._esscher_root(growth, 0.0))

    def _esscher_root(self, growth: Any, volatility: Any) -> Array:
        h = root(_excess_growth, growth, volatility, self.intensity, self.jump_mean, self.jump_sd)
        condition = (
            "a Brownian part, jumps of both signs, or jumps of the sign of rate - drift for an "
            "Esscher transform"
        )
        return self._checked(h, condition, 1e100 - h * h)

    def _tilted_by(self, h: Array) -> Self:
        intensity = self.intensity * jnp.exp(self.jump_mean * h + (self.jump_sd * h) ** 2 / 2)
        return replace(self, intensity=intensity, jump_mean=self.jump_mean + h * self.jump_sd**2)

    def _values(self, u: Array, times: Array) -> Array:
        return self.start + self.drift * times + running_sum(self._jumps(u, times))

    def _jumps(self, u: Array, times: Array) -> Array:
        """Their sum in each step."""
        assets = u.shape[1] // 2
        counts = Poisson(rate=self.intensity * steps_of(times)).sample(u[:, :assets])
        spread = counts / jnp.sqrt(counts + 1e-30)  # the root, but with a finite slope at 0
        return counts * self.jump_mean + spread * self.jump_sd * Normal().sample(u[:, assets:])


def _excess_growth(
    h: Array, growth: Array, volatility: Array, intensity: Array, mean: Array, sd: Array
) -> Array:
    """cumulant(h + 1) - cumulant(h) - rate, in a form that overflows to the right infinity."""
    tilt = jnp.exp(h * (mean + sd**2 * h / 2))
    gain = jnp.expm1(mean + sd**2 * (h + 0.5))
    return volatility**2 * (h + 0.5) + intensity * tilt * gain - growth


@dataclass(frozen=True, kw_only=True, eq=False)
class JumpDiffusion(NormalMixture, CompoundPoissonProcess):
    """A Brownian motion plus a compound Poisson process with normal jumps (Merton, 1976).

    Several assets jump independently.
    """

    _not_negative = ("volatility", "intensity", "jump_sd")
    _own_uniforms = 3

    def _driftless_cumulant(self, z: Array) -> Array:
        return (self.volatility * z) ** 2 / 2 + super()._driftless_cumulant(z)

    def _tilted(self, growth: Any) -> Self:
        self._require_independence(self.correlation is None)
        h = self._esscher_root(growth, self.volatility)
        return replace(self._tilted_by(h), drift=self.drift + h * self.volatility**2)

    def _values(self, u: Array, times: Array) -> Array:
        assets, steps = u.shape[1] // 3, steps_of(times)
        loc = self.drift * steps + self._jumps(u[:, assets:], times)
        return self._walk(u[:, :assets], loc, self.volatility * jnp.sqrt(steps))


@dataclass(frozen=True, kw_only=True, eq=False)
class GammaProcess(LevyProcess):
    """start + drift t + G(t), where G(t) has the law Gamma(shape t, scale)."""

    shape: Any
    scale: Any = 1.0

    _positive = ("shape", "scale")

    def _driftless_cumulant(self, z: Array) -> Array:
        return -self.shape * jnp.log1p(-self.scale * z)

    def _with_finite_mean(self) -> Self:
        condition = "scale < 1, or exp(X) has no mean to correct"
        return replace(self, scale=self._checked(self.scale, condition, 1 - self.scale))

    def _tilted(self, growth: Any) -> Self:
        growth = self._checked(growth, "drift < rate for an Esscher transform")
        return replace(self, scale=-jnp.expm1(-growth / self.shape))

    def _values(self, u: Array, times: Array) -> Array:
        rises = Gamma(shape=self.shape * steps_of(times), scale=self.scale).sample(u)
        return self.start + self.drift * times + running_sum(rises)


@dataclass(frozen=True, kw_only=True, eq=False)
class VarianceGamma(NormalMixture):
    """start + drift t + skew G(t) + volatility W(G(t)), after Madan, Carr and Chang (1998).

    The clock G is a gamma process with mean t and variance `nu` t. Several assets share it.
    """

    nu: Any
    skew: Any

    _positive = ("volatility", "nu")
    _shared_uniforms = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu.ndim:
            raise ValueError("VarianceGamma has one clock for all assets: pass one number as nu.")

    def _base(self, z: Any) -> Any:
        return 1 - self.nu * z * (self.skew + self.volatility**2 * z / 2)

    def _driftless_cumulant(self, z: Array) -> Array:
        return -jnp.log(self._base(z)) / self.nu

    def _with_finite_mean(self) -> Self:
        condition = "nu (skew + volatility^2 / 2) < 1, or exp(X) has no mean to correct"
        return replace(self, nu=self._checked(self.nu, condition, self._base(1)))

    def _tilted(self, growth: Any) -> Self:
        """The cumulant is finite between -down and up. A tilt shifts both ends alike."""
        self._require_independence(self.correlation is None and not any(self._shapes().values()))
        variance = self.volatility**2
        width = 2 * (self.skew**2 + 2 * variance / self.nu) ** 0.5 / variance
        condition = "skew^2 + 2 volatility^2 / nu > volatility^4 / 4 for an Esscher transform"
        width, loss = self._checked(width, condition, width - 1), -jnp.expm1(-self.nu * growth)
        # The root of (up - 1) (down + 1) = (1 - loss) up down, with up + down = width.
        up = 2 * (width + 1) / (2 + loss * width + jnp.sqrt((loss * width) ** 2 + 4 * (1 - loss)))
        down = width - up
        volatility = jnp.sqrt(2 / (self.nu * up * down))
        return replace(self, volatility=volatility, skew=(1 / up - 1 / down) / self.nu)

    def _values(self, u: Array, times: Array) -> Array:
        shape = steps_of(times) / self.nu
        # In short steps the clock's advance underflows long before its root does.
        spread = jnp.sqrt(self.nu) * jnp.exp(LogGamma(shape=shape).sample(u[:, :1]) / 2)
        # The parameters stay out of the normal law: SF and MVD would divide by that root.
        z = Normal().sample(u[:, 1:])
        z = z if self.correlation is None else self._correlated(z)
        moves = spread * (self.skew * spread + self.volatility * z)
        return self.start + self.drift * times + running_sum(moves)
