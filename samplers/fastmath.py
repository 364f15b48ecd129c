"""Polynomials, and logarithms that vectorise on a CPU, where XLA calls libm for each float64."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

_LEAST_SIZE = 2  # a scalar gains nothing from the series, which takes longer to compile
_SQRT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)
_ONE_BITS = np.float64(1).view(np.uint64)
_TWO_52_BITS = np.float64(2**52).view(np.uint64)
_MANTISSA = np.uint64(2**52 - 1)

# 2 atanh(s) / s as a polynomial in s^2, with its series cut short in the basis of Chebyshev.
_TAYLOR = Polynomial([2 / (2 * j + 1) for j in range(1, 14)])
_ECONOMISED = _TAYLOR.convert(domain=[0, (3 - math.sqrt(8)) ** 2], kind=Chebyshev).cutdeg(6)
_ATANH = [2.0, *_ECONOMISED.convert(kind=Polynomial).coef.tolist()]


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, unrolled. The constant term comes first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def fitted(function: Callable[[Any], Any], degree: int, t: Array) -> Array:
    """A polynomial for a smooth function on [-1, 1]. Its even and odd terms run side by side."""
    powers, square = _fit(function, degree), t * t
    return polynomial(powers[::2], square) + t * polynomial(powers[1::2], square)


@functools.cache
def _fit(function: Callable[[Any], Any], degree: int) -> list[float]:
    nodes = chebyshev.chebpts1(500)
    series = chebyshev.chebfit(nodes, function(nodes), degree)
    series += chebyshev.chebfit(nodes, function(nodes) - chebyshev.chebval(nodes, series), degree)
    return chebyshev.cheb2poly(series).tolist()  # type: ignore[no-any-return]


def finite_log(w: Array, w_minus_one: Array | None = None) -> Array:
    """log w = k log 2 + 2 atanh(f / (2 + f)), for w = 2^k (1 + f) and 1 + f near 1."""
    bits = lax.bitcast_convert_type(w, jnp.uint64) + (_ONE_BITS - _SQRT_HALF_BITS)
    k = lax.bitcast_convert_type(bits >> np.uint64(52) | _TWO_52_BITS, jnp.float64) - (2**52 + 1023)
    f = lax.bitcast_convert_type((bits & _MANTISSA) + _SQRT_HALF_BITS, jnp.float64) - 1
    f = f if w_minus_one is None else jnp.where(k == 0, w_minus_one, f)
    s = f / (2 + f)
    return k * math.log(2) + s * polynomial(_ATANH, s * s)


def log_at_ends(w: Array) -> Array:
    """Of a w that is not positive and finite."""
    return jnp.where(w > 0, w, jnp.where(w == 0, -jnp.inf, jnp.nan))


def _series_log(w: Array, w_minus_one: Array | None = None) -> Array:
    return jnp.where((w > 0) & (w < jnp.inf), finite_log(w, w_minus_one), log_at_ends(w))


def _elementwise(
    name: str, anywhere: Callable, on_cpu: Callable, tangent: Callable
) -> Callable[[ArrayLike], Array]:
    primitive = Primitive(name)
    primitive.def_impl(anywhere)
    primitive.def_abstract_eval(lambda x: x)
    ad.defjvp(primitive, tangent)
    batching.defvectorized(primitive)

    def lower_for_cpu(context: Any, x: Any) -> Any:
        (kind,) = context.avals_in
        pays = kind.dtype == jnp.float64 and kind.size >= _LEAST_SIZE
        return mlir.lower_fun(on_cpu if pays else anywhere, multiple_results=False)(context, x)

    mlir.register_lowering(primitive, mlir.lower_fun(anywhere, multiple_results=False))
    mlir.register_lowering(primitive, lower_for_cpu, platform="cpu")
    return lambda x: primitive.bind(jnp.asarray(x, float))


log = _elementwise("fast_log", jnp.log, _series_log, lambda dx, x: dx / x)
log1p = _elementwise(
    "fast_log1p", jnp.log1p, lambda x: _series_log(1 + x, x), lambda dx, x: dx / (1 + x)
)
