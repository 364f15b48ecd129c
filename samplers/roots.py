"""Elementwise root finding. Every loop ends, whatever the function returns."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_MOST_NEWTON_STEPS = 100
_MOST_BISECTIONS = 600  # 512 steps out to the largest float, and 64 halvings


def epsilon() -> float:
    """The spacing at 1 of the floating-point type in force."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def _middle_float(low: Array, high: Array) -> Array:
    """The float that has as many floats between it and `low` as between it and `high`."""
    integer = jnp.dtype(f"int{8 * low.dtype.itemsize}")
    near, far = (lax.bitcast_convert_type(abs(x), integer) for x in (low, high))
    size = lax.bitcast_convert_type(near + ((far - near) >> 1), low.dtype)
    return jnp.where(low >= 0, size, jnp.where(high <= 0, -size, 0))


def bisect(reached: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """The neighbouring floats between which `reached` turns true. The ends may be infinite."""

    def probe(low: Array, high: Array) -> Array:
        # Move outwards gradually, since many formulas overflow long before the floats end.
        return jnp.clip(
            _middle_float(low, high), jnp.minimum(4 * high, -1), jnp.maximum(4 * low, 1)
        )

    def is_open(low: Array, x: Array, high: Array) -> Array:
        return (low < x) & (x < high)

    def halve(state: tuple) -> tuple:
        count, low, x, high = state
        go, above = is_open(low, x, high), reached(x)
        low, high = jnp.where(go & ~above, x, low), jnp.where(go & above, x, high)
        return count + 1, low, probe(low, high), high

    def goes_on(state: tuple) -> Array:
        return (state[0] < _MOST_BISECTIONS) & is_open(*state[1:]).any()

    low, high = jnp.broadcast_arrays(low, high)
    _, low, _, high = lax.while_loop(goes_on, halve, (0, low, probe(low, high), high))
    return low, high


def newton(
    correction: Callable[[Array], tuple[Array, Array]],
    start: Array,
    low: ArrayLike,
    high: ArrayLike,
    tolerance: ArrayLike,
) -> Array:
    """The root of an increasing function, bisecting whenever a step would leave the bracket.

    `correction(x)` returns the function's value and the amount to subtract from x. The last step
    is the first one taken from a value within `tolerance` of zero.
    """

    def improve(state: tuple) -> tuple:
        count, go, x, low, high = state
        value, step = correction(x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
        close = (abs(value) <= tolerance) | (x - step == x)
        inside = (low < x - step) & (x - step < high)
        moved = jnp.where(inside, x - step, jnp.where(close, x, (low + high) / 2))
        moved = jnp.where(jnp.isnan(value), jnp.nan, moved)
        more = go & ~close & (low < moved) & (moved < high)
        return count + 1, more, jnp.where(go, moved, x), low, high

    def goes_on(state: tuple) -> Array:
        return (state[0] < _MOST_NEWTON_STEPS) & state[1].any()

    start, low, high = jnp.broadcast_arrays(start, low, high)
    return lax.while_loop(goes_on, improve, (0, jnp.ones(start.shape, bool), start, low, high))[2]


def least_count(excess: Callable[[Array], Array], guess: Array, most: Array, go: Array) -> Array:
    """The least k in 0, ..., most with `excess(k) >= 0`, in strides that double from `guess`.

    It is NaN where `excess` is, and costs nothing if `go` is false everywhere.
    """

    def stride(state: tuple) -> tuple:
        go, length, low, k, high = state
        value = excess(k)
        low = jnp.where(go & (value < 0), k, low)
        high = jnp.where(go & ~(value < 0), jnp.where(value >= 0, k, jnp.nan), high)
        k = jnp.where(value < 0, k + length, k - length)
        k = jnp.where((low < k) & (k < high), k, jnp.floor((low + high) / 2))
        return go & (low < k) & (k < high), 2 * length, low, k, high

    guess, most, go = jnp.broadcast_arrays(jnp.clip(guess, 0, most), most, go)
    first_stride = jnp.maximum(jnp.ceil(guess * epsilon()), 1)
    start = go, first_stride, jnp.full_like(guess, -1), guess, most
    return lax.while_loop(lambda state: state[0].any(), stride, start)[-1]
