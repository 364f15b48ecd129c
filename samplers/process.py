"""The base class of processes: laws of a path on a grid of times."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .builtin import real
from .certain import checked
from .distribution import as_numbers
from .misuse import ByKeyword, as_uniforms


class Process(ByKeyword):
    """A process that starts at time 0."""

    def sample(self, u: ArrayLike, times: ArrayLike) -> Array:
        """The values at some increasing, positive `times`, along the first axis.

        `u` holds equally many uniforms for each time, in any shape.
        """
        u, times = as_uniforms(self, u), self._numbers("times", times)
        if np.ndim(times) != 1 or not len(times) or u.size % len(times) or not u.size:
            raise ValueError(
                f"{type(self).__name__} got times of shape {np.shape(times)} and uniforms of shape "
                f"{u.shape}. Pass a vector of times, and equally many uniforms for each."
            )
        times = self._checked(times, "positive times that increase", steps_of(times))
        return self._path(u.reshape(len(times), -1), jnp.asarray(times, float))

    def _path(self, u: Array, times: Array) -> Array:
        raise NotImplementedError

    def _bridge_variances(self, path: Array, times: Array) -> Array | None:
        """Of each step, if the path is a Brownian bridge between its times."""
        return None

    def _numbers(self, name: str, value: Any) -> Any:
        return as_numbers(real(type(self).__name__, name, value))

    def _checked(self, value: Any, condition: str, margin: Any = None, strict: bool = True) -> Any:
        return checked(value, type(self).__name__, condition, margin, strict)


def steps_of(times: Any) -> Any:
    """The lengths of the steps from 0 through `times`, along the first axis."""
    xp = np if isinstance(times, np.ndarray) else jnp
    return xp.diff(times, axis=0, prepend=0.0)


def running_sum(x: Array) -> Array:
    """Along the first axis. On a CPU, a long `cumsum` is several times slower than a loop."""
    if len(x) <= 16:
        return jnp.cumsum(x, axis=0)
    return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros(x.shape[1:]), x)[1]
