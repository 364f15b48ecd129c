"""Weak derivatives with no closed form, from the positive and negative parts of d density."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .autodiff import derivative
from .distribution import WeakDerivative, as_floats
from .roots import bisect, epsilon, newton

OfPointAndParameter = Callable[[Array, Array], Array]


def negligible() -> Array:
    """The logarithm of a probability that no uniform resolves, at which a tail can be cut."""
    return jnp.asarray(2 * math.log(epsilon()), float)


def hahn_jordan(
    cdf: OfPointAndParameter,
    log_density: OfPointAndParameter,
    theta: Array,
    u: Array,
    *,
    low: ArrayLike,
    turn: ArrayLike,
    high: ArrayLike,
) -> WeakDerivative:
    """The weak derivative in theta of a law on [low, high], with each part at its quantile u.

    The score must be monotone on both sides of `turn`, which is an end of the range if the score
    is monotone throughout. One part then lies between the score's two zeros, and one outside them.
    Their CDFs are pieces of dF/dtheta.
    """
    u, low, turn, high, _ = jnp.broadcast_arrays(*as_floats(u, low, turn, high, theta))
    score = derivative(log_density, 1)
    sign = jnp.sign(score(turn, theta))

    def flow(x: Array) -> Array:
        """dF/dtheta, with the sign that makes it rise between the zeros."""
        return sign * derivative(cdf, 1)(x, theta)

    def both(first: ArrayLike, second: ArrayLike) -> Array:
        return jnp.stack([jnp.broadcast_to(x, u.shape) for x in (first, second)])

    def past_zero(x: Array) -> Array:
        return both(sign, -sign) * score(x, theta) > 0

    zeros = bisect(past_zero, both(low, turn), both(turn, high))[1]
    (left, right), (trough, crest) = zeros, flow(zeros)
    trough, crest = jnp.minimum(trough, 0), jnp.maximum(crest, 0)
    c = crest - trough

    on_left = u * c < -trough
    level = both((1 - u) * trough + u * crest, jnp.where(on_left, -u, 1 - u) * c)
    least = both(left, jnp.where(on_left, low, right))
    most = both(right, jnp.where(on_left, left, high))

    def correction(x: Array) -> tuple[Array, Array]:
        reached, rate = flow(x), sign * score(x, theta) * jnp.exp(log_density(x, theta))
        # The tails decay exponentially, so Newton's method is faster on the logarithm.
        gap = jnp.where(reached / level > 0, reached * jnp.log(reached / level), reached - level)
        return both(1, -1) * (reached - level), gap / rate

    # Start as if the flow were a bell curve about the zero at which it has the level's sign.
    bends = abs(derivative(score)(zeros, theta)) * jnp.exp(log_density(zeros, theta))
    zero, height = jnp.where(level < 0, left, right), jnp.where(level < 0, trough, crest)
    bend = jnp.where(level < 0, bends[0], bends[1])
    distance = jnp.sqrt(2 * abs(height) / bend * jnp.log(height / level))
    start = zero - both(1, -1) * jnp.sign(level) * distance
    start = jnp.where((least <= start) & (start <= most), start, (least + most) / 2)

    tolerance = math.sqrt(epsilon()) * c * jnp.minimum(u, 1 - u)
    inner, outer = newton(correction, start, least, most, tolerance)
    return WeakDerivative(c, jnp.where(sign > 0, inner, outer), jnp.where(sign > 0, outer, inner))
