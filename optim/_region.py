"""Where theta may be: within its bounds, and where a projection leaves it in place."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._layout import Layout

_NUDGE = 1e-6  # far above rounding, and far below any step that matters
_MOST_TURNS = 2000
_TILE_NUMBERS = 2**9


class Region(NamedTuple):
    """The points within the bounds that the projection leaves in place."""

    low: Array
    high: Array
    projection: Callable[[Array], Array] | None
    bounded: bool

    def nearest(self, x: Array) -> Array:
        if not self.projection:
            return self._clip(x)
        return self._dykstra(self.projection, x) if self.bounded else self.projection(x)

    def tangent(self, x: Array, pull: Array, size: Array) -> Callable[[Array], Array]:
        """The projection onto the face along which x slides, if it is pulled this way."""
        if not self.projection:
            held = ((x <= self.low) & (pull < 0)) | ((x >= self.high) & (pull > 0))
            return lambda v: jnp.where(held, 0, v)
        strength = abs(pull).max()
        nudged = x + _NUDGE * size.max() * pull / jnp.where(strength > 0, strength, 1)
        return lambda v: jax.jvp(self.nearest, (nudged,), (v,))[1]

    def _clip(self, x: Array) -> Array:
        return jnp.where(x <= self.low, self.low, jnp.where(x >= self.high, self.high, x))

    def _dykstra(self, projection: Callable[[Array], Array], start: Array) -> Array:
        """The nearest point of both sets (Boyle and Dykstra, 1986). The bounds hold exactly."""

        def turn(now: tuple) -> tuple:
            count, _, x, off_set, off_box = now
            y = projection(x + off_set)
            z = self._clip(y + off_box)
            moving = (abs(x - y) + abs(y - z)).max() > 1e-14 * abs(start).max()
            return count + 1, moving, z, off_set + x - y, off_box + y - z

        begin = 0, True, start, jnp.zeros_like(start), jnp.zeros_like(start)
        return lax.while_loop(lambda now: now[1] & (now[0] < _MOST_TURNS), turn, begin)[2]  # type: ignore[no-any-return]


class Space:
    """A region but for the numbers of its bounds, as the host uses it."""

    def __init__(self, layout: Layout, projection: Callable | None, bounded: bool) -> None:
        if not (projection is None or callable(projection)):
            raise TypeError(
                "projection must be a function of theta, such as "
                f"optax.projections.projection_simplex, but is {projection!r}."
            )
        if not layout.size:
            raise ValueError("theta holds no number to optimise.")
        self.layout, self.projection, self.bounded = layout, projection, bounded
        self._nearest = jax.jit(lambda x, low, high: jax.vmap(self.region(low, high).nearest)(x))

    def region(self, low: Array, high: Array) -> Region:
        return Region(low, high, self._project if self.projection else None, self.bounded)

    def nearest(self, points: Any, low: Any, high: Any) -> Any:
        """The feasible point nearest to each, in NumPy. Any number share one compilation."""
        if not self.projection:
            return np.clip(points, low, high)
        rows = points.reshape(-1, self.layout.size)
        size = max(1, _TILE_NUMBERS // self.layout.size)
        tiles = np.resize(rows, (-(-len(rows) // size), size, self.layout.size))
        found = np.concatenate([self._nearest(tile, low, high) for tile in tiles])
        return found[: len(rows)].reshape(points.shape)

    def entered(self, starts: Any, low: Any, high: Any) -> Any:
        """The feasible point nearest to each start."""
        if not np.isfinite(starts).all():
            raise ValueError("The first theta must be finite, but holds a NaN or an infinity.")
        x = self.nearest(starts, low, high)
        again = self.nearest(x, np.full_like(low, -np.inf), np.full_like(high, np.inf))
        if not abs(again - x).max() <= 1e-6 * abs(x).max():
            raise ValueError(
                "No theta was found within the bounds that the projection leaves in place. They "
                "must have a point in common, and projecting twice must change nothing more."
            )
        return x

    def _project(self, x: Array) -> Any:
        assert self.projection
        return self.layout.flat(self.projection(self.layout.tree(x)), "What projection returns")
