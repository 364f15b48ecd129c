"""A quantile from a CDF and a CDF from a quantile, for laws that define only one of them.

Each takes that function as `f(point, *parameters)`, and points that have the result's shape.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from .autodiff import Function, derivative, implicit_inverse, nan_derivative
from .gaps import Support, finds_gap
from .roots import bisect, epsilon


def _cross(cdf: Function, u: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The neighbouring floats between which `cdf` reaches u."""
    level = jnp.minimum(u, 1 - 2 * epsilon())  # a CDF may round to just under 1

    def reached(x: Array) -> Array:
        p = cdf(x)
        # A formula that fails has overflowed, or is left of a support that was not declared.
        return jnp.where(jnp.isnan(p), x > 0, (p >= level) & (p > 0))

    return bisect(reached, jnp.broadcast_to(low, u.shape), jnp.broadcast_to(high, u.shape))


def continuous_quantile(cdf: Function, support: Support, u: Array, *parameters: Array) -> Array:
    """NaN where the CDF jumps over u, as no derivative of such a draw would be right.

    The derivatives of some draws are NaN if probability moves across a gap in the support.
    """

    def search(u: Array, *theta: Array) -> Array:
        before, x = _cross(lambda x: cdf(x, *theta), u, *support(*theta))
        last_step = jnp.nan_to_num(4 * derivative(cdf)(x, *theta) * (x - before))
        return jnp.where(abs(cdf(x, *theta) - u) <= math.sqrt(epsilon()) + last_step, x, jnp.nan)

    inverse = implicit_inverse(cdf, search, lambda x, u, *theta: derivative(cdf)(x, *theta))
    return nan_derivative(partial(finds_gap, cdf, support), inverse(u, *parameters), u, *parameters)


def integer_quantile(cdf: Function, support: Support, u: Array, *parameters: Array) -> Array:
    u, theta = lax.stop_gradient((u, parameters))
    k = jnp.floor(_cross(lambda x: cdf(jnp.floor(x), *theta), u, *support(*theta))[1])
    return jnp.where(jnp.isnan(cdf(k, *theta) + u), jnp.nan, jnp.where(k == 0, 0, k))


def cdf_of_quantile(quantile: Function, discrete: bool, x: Array, *parameters: Array) -> Array:
    """The derivatives are NaN for a discrete law, and where the quantile is flat or jumps."""

    def search(x: Array, *theta: Array) -> Array:
        return bisect(lambda u: quantile(u, *theta) > x, jnp.zeros_like(x), jnp.ones_like(x))[0]

    ends = jnp.finfo(x.dtype).tiny, 1 - epsilon() / 2
    first, median, last = (
        lax.stop_gradient(quantile(jnp.full_like(x, u), *parameters))
        for u in (ends[0], 0.5, ends[1])
    )
    outside = (x < first) | (x >= last) | (x == -jnp.inf)
    inverse = implicit_inverse(quantile, search, lambda u, x, *th: derivative(quantile)(u, *th))
    u = inverse(jnp.where(outside, median, x), *parameters)
    u = jnp.where(jnp.isnan(x + median), jnp.nan, jnp.where(outside, x >= last, u))

    def is_step(moving: Sequence[int], u: Array, x: Array, outside: Array, *theta: Array) -> Array:
        slope = derivative(quantile)(u, *theta)
        missed = abs(quantile(u, *theta) - x) > math.sqrt(epsilon()) * (abs(x) + slope)
        return discrete | (~outside & ((slope == 0) | missed))

    return nan_derivative(is_step, u, x, outside, *parameters)
