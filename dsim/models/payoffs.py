"""What options pay at maturity. A payoff is any function of theta and a `Path`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from ..samplers import Exponential
from ..samplers.certain import checked
from ..samplers.process import steps_of

Terms = Mapping[str, Array]


@dataclass(frozen=True)
class Path:
    """The `prices` at the `times`: one for each, or a row with one for each asset.

    It keeps them as `states`, in the terms in which the process moves: logarithms, or prices.
    """

    times: Array
    start: Array
    states: Array
    logarithmic: bool
    variances: Callable[[], Array]  # of the Brownian bridges that lead to each state
    spare: Array | None  # a uniform for each state

    @property
    def prices(self) -> Array:
        return self.price(self.states)

    @property
    def final(self) -> Array:
        return self.price(self.states[-1])

    @property
    def earlier(self) -> Array:
        """The state before each of `states`."""
        start = jnp.broadcast_to(self.start, self.states[:1].shape)
        return jnp.concatenate([start, self.states[:-1]])

    def price(self, state: Array) -> Array:
        return jnp.exp(state) if self.logarithmic else state

    def state(self, price: Array) -> Array:
        return jnp.log(price) if self.logarithmic else price


Payoff = Callable[[Terms, Path], Any]


@dataclass(frozen=True, kw_only=True)
class Vanilla:
    """A call on the final price at theta's `strike`, or a put."""

    put: bool = False

    def __call__(self, theta: Terms, path: Path) -> Array:
        return jnp.maximum(self._gain(theta, path), 0)

    @property
    def _sign(self) -> int:
        return -1 if self.put else 1

    def _gain(self, theta: Terms, path: Path) -> Array:
        return self._sign * (self._underlying(theta, path) - theta["strike"])

    def _underlying(self, theta: Terms, path: Path) -> Array:
        return path.final


@dataclass(frozen=True, kw_only=True)
class Asian(Vanilla):
    """On the mean of the prices on the dates. With `floating`, that mean is the strike."""

    geometric: bool = False
    floating: bool = False

    def _gain(self, theta: Terms, path: Path) -> Array:
        if self.floating:
            return self._sign * (path.final - self._underlying(theta, path))
        return super()._gain(theta, path)

    def _underlying(self, theta: Terms, path: Path) -> Array:
        if not self.geometric:
            return path.prices.mean(axis=0)
        return jnp.exp((path.states if path.logarithmic else jnp.log(path.states)).mean(axis=0))


@dataclass(frozen=True, kw_only=True)
class Lookback(Vanilla):
    """A call on the highest price, or a put on the lowest.

    With `floating`, the call buys at the lowest price and the put sells at the highest. With
    `continuous`, the extreme between each two dates is drawn from the Brownian bridge.
    """

    floating: bool = False
    continuous: bool = False

    def __call__(self, theta: Terms, path: Path) -> Array:
        return self._gain(theta, path) if self.floating else super().__call__(theta, path)

    def _gain(self, theta: Terms, path: Path) -> Array:
        if self.floating:
            return self._sign * (path.final - self._extreme(path, -self._sign))
        return self._sign * (self._extreme(path, self._sign) - theta["strike"])

    def _extreme(self, path: Path, sign: int) -> Array:
        peaks = sign * path.states
        if self.continuous:
            if path.spare is None:
                raise ValueError(
                    "A continuous Lookback needs uniforms of its own. Pass it to `option` itself, "
                    "not inside a function."
                )
            excess = 2 * path.variances() * Exponential(rate=1.0).sample(path.spare)
            earlier = sign * path.earlier
            peaks = (earlier + peaks + jnp.sqrt((peaks - earlier) ** 2 + excess)) / 2
        return path.price(sign * peaks.max(axis=0))


@dataclass(frozen=True, kw_only=True)
class Basket(Vanilla):
    """On the sum of the final prices times theta's `weights`, or on their mean if it has none."""

    def _underlying(self, theta: Terms, path: Path) -> Array:
        if "weights" not in theta:
            return path.final.mean()
        if theta["weights"].shape != path.final.shape:
            raise ValueError(
                f"Basket has weights of shape {theta['weights'].shape} for prices of shape "
                f"{path.final.shape}. Give each asset one weight."
            )
        return jnp.sum(theta["weights"] * path.final)


@dataclass(frozen=True, kw_only=True)
class Spread(Vanilla):
    """On the final price of the first of two assets, less that of the second."""

    def _underlying(self, theta: Terms, path: Path) -> Array:
        if path.final.shape != (2,):
            raise ValueError("Spread needs two assets: pass assets=2 to `option`.")
        return path.final[0] - path.final[1]


@dataclass(frozen=True)
class Digital:
    """Pays 1 where the option `of` ends in the money."""

    of: Vanilla = Vanilla()

    def __post_init__(self) -> None:
        if not isinstance(self.of, Vanilla):
            raise TypeError(
                "Digital takes a Vanilla, Asian, Lookback, Basket or Spread, but got "
                f"{self.of!r}. Put a barrier outside it, as in Barrier(Digital())."
            )

    def __call__(self, theta: Terms, path: Path) -> Array:
        return self.of._gain(theta, path) > 0


@dataclass(frozen=True)
class _Watched:
    """The payoff `of`, changed by the time that any asset spends at or beyond theta[level]."""

    of: Payoff = Vanilla()
    _: KW_ONLY
    direction: Literal["up", "down"] = "up"
    level: str = "barrier"

    def __post_init__(self) -> None:
        require_payoff(self.of)
        if self.direction not in ("up", "down"):
            raise ValueError(f'direction must be "up" or "down", but is {self.direction!r}.')

    def _room(self, theta: Terms, path: Path, states: Array) -> Array:
        """How far each of `states` is short of the barrier."""
        level = theta[self.level]
        if path.logarithmic:
            level = checked(level, type(self).__name__, f"{self.level} > 0")
        room = path.state(level) - states
        room = room if self.direction == "up" else -room
        return room if room.ndim == 1 else room.min(axis=1)


@dataclass(frozen=True, kw_only=True)
class _Knocked(_Watched):
    knock: Literal["out", "in"] = "out"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.knock not in ("out", "in"):
            raise ValueError(f'knock must be "out" or "in", but is {self.knock!r}.')

    def __call__(self, theta: Terms, path: Path) -> Array:
        untouched = self._untouched(theta, path).astype(float)
        return (untouched if self.knock == "out" else 1 - untouched) * self.of(theta, path)

    def _untouched(self, theta: Terms, path: Path) -> Array:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Barrier(_Knocked):
    """The payoff `of`, knocked out or in if on any date the price has reached theta's `barrier`.

    With `continuous`, it is weighted by the chance that a Brownian bridge does so at any time.
    """

    continuous: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum(getattr(part, "continuous", False) for part in parts_of(self)) > 1:
            raise ValueError(
                "Only one part of a payoff can be continuous, as two would depend on each other "
                "between the dates. Monitor the other on dates."
            )

    def _untouched(self, theta: Terms, path: Path) -> Array:
        if not self.continuous:
            return self._room(theta, path, path.states).min() > 0
        if path.states[0].size > 1:
            raise ValueError("A continuous Barrier watches one asset. Monitor several on dates.")
        states = jnp.concatenate([path.earlier[:1], path.states])
        room = jnp.maximum(self._room(theta, path, states), 0)
        return jnp.prod(-jnp.expm1(-2 * room[:-1] * room[1:] / path.variances().ravel()))


@dataclass(frozen=True, kw_only=True)
class Parisian(_Knocked):
    """The payoff `of`, knocked out or in by `window` dates in a row at or beyond the barrier.

    With `cumulative`, they need not be in a row.
    """

    window: int
    cumulative: bool = False

    def _untouched(self, theta: Terms, path: Path) -> Array:
        """One comparison, of a continuous function of the path, is one jump for SPA to cross."""
        room = self._room(theta, path, path.states)
        if not (isinstance(self.window, int) and 0 < self.window <= len(room)):
            raise ValueError(
                f"window must be a whole number of dates from 1 to {len(room)}, but is "
                f"{self.window!r}."
            )
        if self.cumulative:
            return jnp.sort(room)[self.window - 1] > 0
        starts = len(room) - self.window + 1
        return jnp.stack([room[i : i + starts] for i in range(self.window)]).max(axis=0).min() > 0


@dataclass(frozen=True)
class Step(_Watched):
    """The payoff `of`, times exp(-decay x the time at or beyond the barrier) (Linetsky, 1999).

    Each date counts for the step that leads to it. theta holds `decay`.
    """

    def __call__(self, theta: Terms, path: Path) -> Array:
        beyond = self._room(theta, path, path.states) <= 0
        time = jnp.sum(beyond * steps_of(path.times))
        return jnp.exp(-theta["decay"] * time) * self.of(theta, path)


def parts_of(payoff: Payoff) -> Iterator[Payoff]:
    """A payoff, and those that it wraps."""
    yield payoff
    if isinstance(payoff, Digital | _Watched):
        yield from parts_of(payoff.of)


def require_payoff(payoff: Any) -> None:
    if isinstance(payoff, type) or not callable(payoff):
        raise TypeError(
            f"A payoff is an object such as Vanilla(), or a function of (theta, path), but got "
            f"{payoff!r}."
        )
