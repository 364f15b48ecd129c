"""The incomplete gamma and beta functions and their inverses, differentiable in the shapes.

They are written in a coordinate s that neither underflows for small shapes nor loses digits for
large ones: x = a e^s for the gamma law, and x / (1 - x) = (a / b) e^s for the beta law. They give
log(F / (1 - F)), the log-odds of the CDF, which keeps the precision of both tails.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .autodiff import Function, derivative, forward_differentiated, implicit_inverse
from .fastmath import log, log1p, polynomial
from .gaussian import LOG_SQRT_2PI, ndtri
from .roots import epsilon, newton

_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_LARGEST_SHAPE = 1e12


def logit(u: Array) -> Array:
    return log(u) - log1p(-u)


def probability(log_odds: Array) -> Array:
    """The logistic function, with derivatives that are accurate in both tails."""
    tail = jax.nn.sigmoid(jnp.where(log_odds < 0, log_odds, -log_odds))
    return jnp.where(log_odds < 0, tail, 1 - tail)


def log_tails(log_odds: Array) -> tuple[Array, Array]:
    """log F and log(1 - F)."""
    lower = log_odds < 0
    larger = -log1p(jnp.exp(jnp.where(lower, log_odds, -log_odds)))
    return larger + jnp.where(lower, log_odds, 0), larger - jnp.where(lower, 0, log_odds)


@jax.jit
def stirling_error(a: Array) -> Array:
    """log Gamma(a) - (a - 1/2) log a + a - log sqrt(2 pi)."""
    small = jnp.where(a < 10, a, 1)
    rising = math.prod(small + j for j in range(10))
    lift = (small + 9.5) * log(small + 10) - (small - 0.5) * log(small) - log(rising) - 10
    r = 1 / jnp.where(a < 10, a + 10, a)  # where Stirling's series is exact
    return r * polynomial(_STIRLING_SERIES, r * r) + jnp.where(a < 10, lift, 0)


def gamma_log_density(s: Array, a: Array) -> Array:
    """log(x^a e^-x / Gamma(a)), the density of s, in the manner of Loader (2000)."""
    return a * (s - jnp.expm1(s)) + (log(a) / 2 - LOG_SQRT_2PI - stirling_error(a))


def _swapped(keep: Array, first: Array, second: Array) -> tuple[Array, Array]:
    return jnp.where(keep, first, second), jnp.where(keep, second, first)


def _log_near_one(change: Array, otherwise: Array) -> Array:
    """log(1 + change), or `otherwise` where that sum would lose digits."""
    return jnp.where(change > -0.5, log1p(jnp.where(change > -0.5, change, 0)), otherwise)


@jax.jit
def _beta_point(s: Array, a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """x, 1 - x, a - (a + b) x, and the log density of s less its greatest value."""
    left = s < 0  # the right half mirrors the left, where e^s cannot overflow
    s, (a, b) = jnp.where(left, s, -s), _swapped(left, a, b)
    growth, change = jnp.exp(s), jnp.expm1(s)
    total = a * growth + b
    share = 1 / total
    log_total = _log_near_one(a * change / (a + b), log(total / (a + b)))
    fall = a * _log_near_one(b * change * share, s - log_total) - b * log_total
    gap = jnp.where(left, -a, a) * (b * change * share)
    return *_swapped(left, a * growth * share, b * share), gap, fall


def _beta_log_peak(a: Array, b: Array) -> Array:
    errors = stirling_error(a + b) - stirling_error(a) - stirling_error(b)
    return log(a * (b / (a + b))) / 2 - LOG_SQRT_2PI + errors


def beta_log_density(s: Array, a: Array, b: Array) -> Array:
    """log(x^a (1 - x)^b / B(a, b)), the density of s."""
    return _beta_point(s, a, b)[-1] + _beta_log_peak(a, b)


def _fraction_tail(
    term: Callable[[Array], tuple[Array, Array]], shape: Array, like: Array
) -> Array:
    """alpha_1 / (beta_1 + alpha_2 / (beta_2 + ...)), where `term(n)` is (alpha_n, beta_n).

    The depth suffices at the worst s for the smaller `shape`. A test of convergence would not do:
    at a whole shape the fraction ends, but its derivative in the shape does not.
    """
    digits, shape = -math.log(epsilon()), lax.stop_gradient(shape)
    depth = digits**2 / 14 / (1 + shape) + 0.95 * digits ** (2 / 3) * jnp.cbrt(shape) + 2
    valid = (shape > 0) & (shape <= _LARGEST_SHAPE)
    depth = jnp.where(valid, jnp.ceil(depth), 0)

    def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
        n, tail = state
        alpha, beta = term(n)
        return n - 1, jnp.where(n <= depth, alpha / (beta + tail), 0)

    start = jnp.max(depth, initial=0), jnp.zeros_like(like)
    return jnp.where(valid, lax.while_loop(lambda state: state[0] > 0, climb, start)[1], jnp.nan)


def _log_odds(log_tail: Array, lower: Array) -> Array:
    odds = log_tail - log(jnp.maximum(-jnp.expm1(log_tail), epsilon()))
    return jnp.where(lower, odds, -odds)


@forward_differentiated
@jax.jit
def gamma_log_odds(s: Array, a: Array) -> Array:
    """By the two limits of the fraction in `beta_log_odds`. The upper one is Legendre's."""
    x, gap = a * jnp.exp(s), -a * jnp.expm1(s)
    lower = gap > -1

    def term(n: Array) -> tuple[Array, Array]:
        w = x * (1 / (a + (2 * n - 1)))
        alpha = n * (a + (n - 1)) * w * w
        beta = n + n * w + (a + n) / (a + 2 * n + 1) * (gap + (2 * n + 1))
        return jnp.where(lower, alpha, n * (a - n)), jnp.where(lower, beta, 2 * n + 1 - gap)

    fraction = jnp.where(lower, a / (a + 1) * (1 + gap), 1 - gap) + _fraction_tail(term, a, x)
    return _log_odds(gamma_log_density(s, a) - log(fraction), lower)


@forward_differentiated
@jax.jit
def beta_log_odds(s: Array, a: Array, b: Array) -> Array:
    """By the continued fraction of DiDonato and Morris (1992), for the nearer tail."""
    log_density, smaller = beta_log_density(s, a, b), jnp.minimum(a, b)
    x, y, gap, _ = _beta_point(s, a, b)
    lower = gap > x - y
    (a, b), (x, y), gap = _swapped(lower, a, b), _swapped(lower, x, y), jnp.where(lower, gap, -gap)

    def term(n: Array) -> tuple[Array, Array]:
        w = x / (a + (2 * n - 1))
        shared = n * (b - n) * w
        alpha = (a + (n - 1)) * w * (a + b + (n - 1)) * shared
        return alpha, n + shared + (a + n) / (a + 2 * n + 1) * (gap + 1 + n * (1 + y))

    fraction = a / (a + 1) * (1 + gap) + _fraction_tail(term, smaller, x)
    return _log_odds(log_density - log(fraction), lower)


def gamma_bounds(log_odds: Array, a: Array) -> tuple[Array, Array]:
    """Bounds on the quantile, from F <= x^a / Gamma(a + 1) and from Chernoff's inequality."""
    log_below, log_above = log_tails(log_odds)
    low = (log_below + log(a) / 2 + LOG_SQRT_2PI + stirling_error(a)) / a - 1
    e = -log_above / a
    return low, log1p(e + jnp.sqrt(2 * e))


def beta_bounds(log_odds: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Bounds on the quantile, from F <= (x / (1 - x))^a / (a B(a, b)) and its mirror image."""
    log_peak = _beta_log_peak(a, b)

    def low(log_tail: Array, a: Array, b: Array) -> Array:
        return (log_tail + log(a) - log_peak - (a + b) * log1p(a / b)) / a

    log_below, log_above = log_tails(log_odds)
    return low(log_below, a, b), -low(log_above, b, a)


def _cube_root_guess(log_odds: Array, a: Array, b: Array | float) -> Array:
    """Paulson's (1942) quantile, or NaN. For b = inf it is Wilson and Hilferty's (1931)."""
    z = -jnp.sign(log_odds) * ndtri(jax.nn.sigmoid(-abs(log_odds)))
    va, vb = 1 / (9 * a), 1 / (9 * b)
    spread = jnp.sqrt(va * (1 - vb) ** 2 + vb * (1 - va) ** 2 - va * vb * z * z)
    return 3 * log(((1 - va) * (1 - vb) + z * spread) / ((1 - vb) ** 2 - vb * z * z))


def _gamma_start(log_odds: Array, a: Array) -> tuple[Array, Array, Array]:
    low, high = gamma_bounds(log_odds, a)
    return jnp.minimum(jnp.fmax(_cube_root_guess(log_odds, a, math.inf), low), high), low, high


def _beta_start(log_odds: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    low, high = beta_bounds(log_odds, a, b)
    guess = _cube_root_guess(log_odds, a, b)
    usable = jnp.isfinite(guess) & (jnp.minimum(a, b) > 0.3)
    bound = jnp.where(log_odds < log(b / a), low, high)
    return jnp.where(usable, jnp.clip(guess, low, high), bound), low, high


def _quantile(log_odds: Function, log_density: Function, start: Callable) -> Function:
    """The s at which `log_odds(s, *shapes)` reaches a given level, by Halley's method."""

    def slope(s: Array, level: Array, *shapes: Array) -> Array:
        return jnp.exp(log_density(s, *shapes) - sum(log_tails(level)))

    def correction(level: Array, shapes: tuple[Array, ...], s: Array) -> tuple[Array, Array]:
        reached = log_odds(s, *shapes)
        rate = slope(s, reached, *shapes)
        bend = derivative(log_density)(s, *shapes) + rate * jnp.tanh(reached / 2)
        step = (reached - level) / rate
        return reached - level, step / jnp.clip(1 - step * bend / 2, 0.25, 4)

    def search(level: Array, *shapes: Array) -> Array:
        guess, low, high = start(level, *shapes)
        tolerance = epsilon() ** (1 / 3)
        return newton(partial(correction, level, shapes), guess, low - 1, high + 1, tolerance)

    inverse = implicit_inverse(log_odds, search, slope)

    @jax.jit
    def quantile(level: Array, *shapes: Array) -> Array:
        at_end = jnp.isinf(level)
        return jnp.where(at_end, level, inverse(jnp.where(at_end, 0, level), *shapes))

    return quantile


gamma_quantile = _quantile(gamma_log_odds, gamma_log_density, _gamma_start)
beta_quantile = _quantile(beta_log_odds, beta_log_density, _beta_start)
