"""Gradients from values alone, at points that never leave the bounds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._checks import check_positive
from ._oracle import Query, Sample


@dataclass(frozen=True, kw_only=True)
class Differences(ABC):
    name: ClassVar[str]
    width: float | None = None
    decay: float = 1 / 6
    common: bool = True

    def __post_init__(self) -> None:
        if self.width is not None:
            check_positive("width", self.width)
        check_positive("decay", self.decay, zero=True)

    @abstractmethod
    def pairs(self, parameters: int) -> int:
        """How many pairs of points one gradient takes."""

    @abstractmethod
    def directions(self, key: Array, parameters: int) -> Array:
        """A row of -1, 0 and 1 for each pair."""

    def width_at(self, query: Query) -> Array:
        width = self.width or 0.1 * jnp.maximum(abs(query.x), 0.1 * query.size)
        return width / (1.0 + query.step) ** self.decay

    def sample(
        self,
        evaluate: Callable[[Array, Array], Sample],
        query: Query,
        centre: bool,
        least: Any = 0.0,
    ) -> Sample:
        """`evaluate(x, key)` need give no gradient. Without `centre`, x itself is not run.

        The default width never falls below `least`.
        """
        x, (key, other) = query.x, jax.random.split(query.key)
        width = jnp.maximum(self.width_at(query), 0 if self.width else least)
        width = jnp.where(query.valuing, 0, width)
        above, below = jnp.minimum(x + width, query.high), jnp.maximum(x - width, query.low)
        directions = self.directions(other, x.size)
        signs = jnp.concatenate([directions, -directions, jnp.zeros((int(centre), x.size))])
        points = jnp.where(signs > 0, above, jnp.where(signs < 0, below, x))
        if self.common:
            runs = lax.map(lambda point: evaluate(point, key), points)
        else:
            runs = lax.map(lambda run: evaluate(*run), (points, jax.random.split(key, len(points))))
        count = len(directions)
        rises = runs.value[:count] - runs.value[count : 2 * count]
        gradient = rises.T @ directions / jnp.where(above > below, above - below, jnp.inf)
        value, residual = (y[-1] if centre else y.mean(axis=0) for y in (runs.value, runs.residual))
        return Sample(value, gradient, residual, runs.fault.max())


@dataclass(frozen=True, kw_only=True)
class KieferWolfowitz(Differences):
    """Central differences in each parameter, over a shrinking width (Kiefer and Wolfowitz, 1952).

    Args:
        width: How far each side is from theta at the first step. By default, 10% of each parameter.
        decay: At step n the width is divided by n to this power.
        common: Whether all points use the same random numbers.
    """

    name = "kw"

    def pairs(self, parameters: int) -> int:
        return parameters

    def directions(self, key: Array, parameters: int) -> Array:
        return jnp.eye(parameters)


@dataclass(frozen=True, kw_only=True)
class SPSA(Differences):
    """One difference, with all parameters moved at once by random signs (Spall, 1992).

    The options are those of `KieferWolfowitz`.
    """

    name = "spsa"

    def pairs(self, parameters: int) -> int:
        return 1

    def directions(self, key: Array, parameters: int) -> Array:
        return jax.random.rademacher(key, (1, parameters), float)
