"""The base class of Lévy processes, and their risk-neutral versions."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .process import Process


@dataclass(frozen=True, kw_only=True, eq=False)
class LevyProcess(Process):
    """start + drift t + a process with independent, stationary increments.

    Each parameter is a number, or a vector with an entry for each asset.
    """

    start: Any = 0.0
    drift: Any = 0.0

    _positive: ClassVar[tuple[str, ...]] = ()
    _not_negative: ClassVar[tuple[str, ...]] = ()
    _own_uniforms: ClassVar[int] = 1  # in a step, for each asset
    _shared_uniforms: ClassVar[int] = 0

    def __post_init__(self) -> None:
        for name in self._parameters():
            value = self._numbers(name, getattr(self, name))
            if name in self._positive:
                value = self._checked(value, f"{name} > 0")
            elif name in self._not_negative:
                value = self._checked(value, f"{name} >= 0", strict=False)
            vars(self)[name] = value

    @classmethod
    def uniforms(cls, dates: int, assets: int = 1) -> tuple[int, int]:
        """The shape of the uniforms that a path takes."""
        return dates, cls._shared_uniforms + cls._own_uniforms * assets

    def cumulant(self, z: ArrayLike) -> Array:
        """log E exp(z (X(1) - X(0))), for each asset."""
        z = jnp.asarray(z, float)
        return self.drift * z + self._driftless_cumulant(z)

    def mean_corrected(self, rate: ArrayLike) -> Self:
        """The same process, with the drift for which exp(X(t) - rate t) is a martingale."""
        growth = self._with_finite_mean()._driftless_cumulant(jnp.ones(()))
        return replace(self, drift=self._numbers("rate", rate) - growth)

    def esscher(self, rate: ArrayLike) -> Self:
        """The process under the weights exp(h X(t)) that make exp(X(t) - rate t) a martingale.

        h solves cumulant(h + 1) - cumulant(h) = rate (Gerber and Shiu, 1994).
        """
        return self._tilted(self._numbers("rate", rate) - self.drift)

    def _driftless_cumulant(self, z: Array) -> Array:
        raise NotImplementedError

    def _with_finite_mean(self) -> Self:
        """The process, once it is checked that exp(X) has a mean."""
        return self

    def _tilted(self, growth: Any) -> Self:
        """The Esscher transform whose driftless cumulant at 1 is `growth`, with this drift."""
        raise NotImplementedError

    def _values(self, u: Array, times: Array) -> Array:
        """A column for each asset, from a column of times."""
        raise NotImplementedError

    def _path(self, u: Array, times: Array) -> Array:
        assets, spare = divmod(u.shape[1] - self._shared_uniforms, self._own_uniforms)
        shapes = self._shapes()
        if spare or not assets or any(shape not in ((), (assets,)) for shape in shapes.values()):
            raise ValueError(
                f"{type(self).__name__} got {u.shape[1]} uniforms for each time, and parameters of "
                f"shapes {shapes}. Each parameter must be a number or have an entry for each "
                f"asset, and the uniforms the shape {type(self).__name__}.uniforms(dates, assets)."
            )
        values = self._values(u, times[:, None])
        return values if assets > 1 or any(shapes.values()) else values[:, 0]

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: np.shape(getattr(self, name)) for name in self._parameters()}

    def _parameters(self) -> list[str]:
        """The fields that take a number for each asset. Their type is declared as `Any`."""
        return [field.name for field in fields(self) if field.type is Any]
