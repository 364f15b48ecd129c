"""Special functions as arithmetic on one float64, which vectorises where a call to C does not.

A formula may also return whether its argument is unusual. Then one in `_UNUSUAL` takes over,
or else C.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import erfcinv, erfcx, erfinv

from ..estimators._ir.program import Program, trace
from ..samplers import gaussian
from ..samplers.fastmath import finite_log, fitted, log_at_ends, polynomial
from .rewriting import contracted

_LOG_2_HEAD = math.ldexp(round(math.ldexp(math.log(2), 32)), -32)  # its multiples are exact
_LOG_2_TAIL = -4.2009150726810846e-11
_ROUNDER = 1.5 * 2**52  # a sum with it has no fraction, and holds the integer in its last bits
_HALF_PI = (1.5707963267341256, 6.077100454804363e-11, 5.170182981794105e-19)  # in three parts
_MOST_ANGLE = 1e6  # up to which the multiples of the first two are exact
_ERFC_CENTRE, _ERFC_END = 3.75, 27.0
_NDTRI_END = 6.25
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def _reduced(x: Array) -> tuple[Array, Array, Array]:
    """For x = k log 2 + r: k, 2^(k - 1), and exp(r) - 1. The power is finite for k = 1024."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = (x + k * -_LOG_2_HEAD) + k * -_LOG_2_TAIL
    exponent = lax.bitcast_convert_type(shifted, jnp.uint64) + np.uint64(1022)
    half_power = lax.bitcast_convert_type(exponent << np.uint64(52), jnp.float64)
    return k, half_power, r + r * r * polynomial([1 / math.factorial(j) for j in range(2, 14)], r)


def _exp(x: Array) -> Array:
    """Results below 1.5 times the least normal number are 0."""
    _, half_power, rest = _reduced(lax.clamp(-708.5, x, 710.0))
    return (2 * rest + 2) * half_power


def _expm1(x: Array) -> Array:
    k, half_power, rest = _reduced(lax.clamp(-40.0, x, 710.0))
    return jnp.where(k == 0, rest, 2 * (half_power * rest + (half_power - 0.5)))


def _tanh(x: Array) -> Array:
    grown = _expm1(2 * lax.clamp(-20.0, x, 20.0))
    return grown / (grown + 2)


def _sine(x: Array, quarters: int) -> tuple[Array, Array]:
    """Of x plus some quarter turns, from the series of sin r and cos r, for x = k pi / 2 + r."""
    shifted = x * (2 / math.pi) + _ROUNDER
    k, r = shifted - _ROUNDER, x
    for part in _HALF_PI:
        r += k * -part
    cos, sinc = (
        polynomial([(-1) ** j / math.factorial(2 * j + odd) for j in range(9)], r * r)
        for odd in range(2)
    )
    quadrant = lax.bitcast_convert_type(shifted, jnp.int64) + quarters
    size = jnp.where(quadrant & 1, cos, r * sinc)
    return jnp.where(quadrant & 2, -size, size), ~(abs(x) < _MOST_ANGLE)


def _ndtri(u: Array) -> tuple[Array, Array]:
    """Over 2u - 1, it is smooth in w = -log 4u(1 - u). This serves for all but 0.1% of the u."""

    def smooth(t: np.ndarray) -> np.ndarray:
        w = (t + 1) * _NDTRI_END / 2
        x = np.sqrt(-np.expm1(-w))
        return math.sqrt(2) * np.where(w < 1, erfinv(x), erfcinv(np.exp(-w) / (1 + x))) / x  # type: ignore[no-any-return]

    product = u * (4 - 4 * u)
    ratio = fitted(smooth, 23, finite_log(product) * (-2 / _NDTRI_END) - 1)
    return (2 * u - 1) * ratio, ~(product > math.exp(-_NDTRI_END))


def _erfc(x: Array) -> Array:
    """(1 + 2x) exp(x^2) erfc(x) is smooth in (x - c) / (x + c) (Shepherd and Laframboise, 1981)."""

    def smooth(t: np.ndarray) -> np.ndarray:
        x = _ERFC_CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * x) * erfcx(x)  # type: ignore[no-any-return]

    z = jnp.minimum(abs(x), _ERFC_END)
    scaled = fitted(smooth, 22, (z - _ERFC_CENTRE) / (z + _ERFC_CENTRE)) / (1 + 2 * z)
    head = z.astype(jnp.float32).astype(jnp.float64)  # whose square is exact
    tail = (head - z) * (head + z)
    upper = _exp(-head * head) * polynomial([1, 1, 1 / 2, 1 / 6], tail) * scaled
    return jnp.where(x == 0, 1, jnp.where(x < 0, 2 - upper, upper))


def _digamma(x: Array) -> Array:
    """The asymptotic series at z + 9, where z is x or its reflection."""
    z = jnp.where(x <= 0, 1 - x, x)
    w = 1 / (z + 9)
    terms = [b / (2 * j) for j, b in enumerate(_BERNOULLI, 1)]
    result = jnp.log(z + 9) - w / 2 - w * w * polynomial(terms, w * w)
    result -= sum(1 / (z + j) for j in range(8, -1, -1))
    fraction = jnp.where(x <= 0, x - jnp.round(x), 0.25)
    reflected = jnp.where(fraction == 0, jnp.nan, result - math.pi / jnp.tan(math.pi * fraction))
    return jnp.where(x <= 0, reflected, result)


def _log(w: Array, w_minus_one: Array | None = None) -> tuple[Array, Array]:
    return finite_log(w, w_minus_one), ~((w > 0) & (w < jnp.inf))


FORMULAS: dict[str, Callable[[Array], Any]] = {
    "exp": _exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
    "erfc": _erfc,
    "digamma": _digamma,
    "ndtri": _ndtri,
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    "rsqrt": lambda x: 1 / jnp.sqrt(x),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    **dict.fromkeys(("log", "fast_log"), _log),
    **dict.fromkeys(("log1p", "fast_log1p"), lambda x: _log(1 + x, x)),
}
_UNUSUAL: dict[str, Callable[[Array], Array]] = {
    "ndtri": gaussian.ndtri.fun,
    **dict.fromkeys(("log", "fast_log"), log_at_ends),
    **dict.fromkeys(("log1p", "fast_log1p"), lambda x: log_at_ends(1 + x)),
}


@functools.cache
def formula(name: str, unusual: bool = False) -> Program:
    function = (_UNUSUAL if unusual else FORMULAS)[name]
    with jax.enable_x64(True):
        return contracted(trace(function, jax.ShapeDtypeStruct((), jnp.float64)).program)
