"""Looks for a gap in a law's support, across which its quantile jumps.

If probability moves across a gap, the pathwise derivative misses the jump. Each draw probes one
point at a random distance, so a gap that n draws fail to find biases a mean by about 1 / n.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .autodiff import Function, derivative
from .roots import epsilon

Support = Callable[..., list[Array]]

_FLAT = 1e-10  # a density this far below its natural size is never sampled
_TAIL = 1e-4  # draws further out do not probe: the density there says little about the law's scale


def finds_gap(
    cdf: Function, support: Support, moving: Sequence[int], x: Array, u: Array, *theta: Array
) -> Array:
    """Whether the probe from x lands in a gap that the `moving` ones of (u, *theta) cross."""
    density, (low, high) = derivative(cdf), support(*theta)
    scale = 1 / density(x, *theta)
    # The later digits of u give a Cauchy step that is nearly independent of x.
    step = scale * jnp.tan(1000 * jnp.pi * u) / 4
    probe = x + step
    level, mass = cdf(probe, *theta), density(probe, *theta) * (scale + abs(step))
    tail = jnp.minimum(level, 1 - level)
    inside = (low < probe) & (probe < high) & (tail > 100 * epsilon())
    flat = inside & (abs(mass) < _FLAT * tail) & (jnp.minimum(u, 1 - u) > _TAIL)
    if 0 in moving:
        return flat

    def moves(i: int) -> Array:
        # Unequal weights keep the entries of a vector from cancelling.
        weights = jnp.sqrt(1.0 + jnp.arange(theta[i].size)).reshape(theta[i].shape)
        direction = (weights * (1 + abs(theta[i]))).astype(x.dtype)
        _, drift = jax.jvp(
            lambda moved: cdf(probe, *theta[:i], moved, *theta[i + 1 :]), (theta[i],), (direction,)
        )
        return abs(drift) > 100 * epsilon() + abs(mass) / _FLAT**0.5

    return flat & jnp.array([moves(i - 1) for i in moving]).any(axis=0)
