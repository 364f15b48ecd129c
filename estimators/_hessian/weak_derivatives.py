"""Weak derivatives of the first and second order, as amounts of probability at a few points.

For a small move of its parameters, the mean of h(X) changes by

    E sum over atoms of amount (h(point) - h(X)),

up to the second order. Each amount has the value 0 at the current parameters; its derivatives
are what matters.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ...samplers import (
    Bernoulli,
    Binomial,
    Categorical,
    Distribution,
    Exponential,
    Geometric,
    LogNormal,
    Normal,
    Poisson,
)
from ...samplers.exponential import unit_erlang, unit_exponential
from ...samplers.gaussian import ndtri

Atoms = list[tuple[Array, Array]]  # (amount, point)
Moves = dict[str, Array]


def atoms(law: Distribution, moved: Sequence[str], u: Array, spare: Array) -> Atoms:
    """The (amount, point) pairs for the draw at `u`. `spare` has two rows of further uniforms."""
    if isinstance(law, Categorical):  # the mean is linear in the chances
        outcomes = range(int(law._outcomes.size))
        chances = law._weights / law._weights.sum(axis=-1, keepdims=True)
        return [(_move(chances)[..., k], jnp.full_like(u, k)) for k in outcomes]
    moves = {name: _move(getattr(law, name)) for name in moved}
    if type(law) in _CLOSED_FORMS:
        return _CLOSED_FORMS[type(law)](stop_gradient(law), moves, u, spare)
    return _by_scores(law, moves, u, spare)


def _move(x: Array) -> Array:
    return x - stop_gradient(x)


def _standard_normal(shift: Any, stretch: Any, u: Array, spare: Array) -> Atoms:
    """The atoms for a shift and a stretch of a standard normal.

    The density changes by polynomials in z, and z^k phi(z) is a chi law on each side of 0.

    With only a shift, the second order is the triple (1, two-sided Maxwell, normal) of Pflug and
    Thoma. `None` stands for no move.
    """
    z, further = ndtri(u), 2 * unit_exponential(spare)
    both = shift is not None and stretch is not None
    s, t = (0.0 if move is None else move for move in (shift, stretch))
    found: list = [(t + (s * s - 5 * t * t) / 2, jnp.copysign(jnp.sqrt(z * z + further[0]), z))]
    if stretch is not None:
        found.append((1.5 * t * t, jnp.copysign(jnp.sqrt(z * z + further.sum(axis=0)), z)))
    for side, level in ((1, u), (-1, 1 - u)) if shift is not None else ():
        square, amount = 2 * unit_exponential(level), side * s / math.sqrt(2 * math.pi)
        found.append((amount * (1 - 3 * t), side * jnp.sqrt(square)))
        found += [(2 * amount * t, side * jnp.sqrt(square + further[0]))] if both else []
    return found


def _normal(law: Any, moves: Moves, u: Array, spare: Array) -> Atoms:
    names = ("loc", "scale") if isinstance(law, Normal) else ("mu", "sigma")
    loc, scale = (getattr(law, name) for name in names)
    shift, stretch = (moves[name] / scale if name in moves else None for name in names)
    link = jnp.asarray if isinstance(law, Normal) else jnp.exp
    return [(a, link(loc + scale * z)) for a, z in _standard_normal(shift, stretch, u, spare)]


def _exponential(law: Any, moves: Moves, u: Array, spare: Array) -> Atoms:
    """The atoms of an exponential law, at sums of two and of three exponentials."""
    ((name, move),) = moves.items()
    t = move / getattr(law, name)
    t = t if name == "mean" else t * t - t  # the relative change of the mean
    two = law._mean * unit_erlang(u)
    return [(t - 2 * t * t, two), (t * t, two + law.inverse_cdf(spare[0]))]


def _geometric(law: Any, moves: Moves, u: Array, spare: Array) -> Atoms:
    t, two = moves["p"] / law.p, law.inverse_cdf(u) + law.inverse_cdf(spare[0])
    return [(-t - t * t, two), (t * t, two + law.inverse_cdf(spare[1]))]


def _poisson(law: Any, moves: Moves, u: Array, spare: Array) -> Atoms:
    t, x = moves["rate"], law.inverse_cdf(u)
    return [(t - t * t, x + 1), (t * t / 2, x + 2)]


def _bernoulli(law: Any, moves: Moves, u: Array, spare: Array) -> Atoms:
    return [(moves["p"], jnp.ones_like(u)), (-moves["p"], jnp.zeros_like(u))]


def _binomial(law: Any, moves: Moves, u: Array, spare: Array) -> Atoms:
    """The atoms of a binomial law: one trial is fixed, or two, and the others are drawn."""
    one, two = law.n * moves["p"], law.n * (law.n - 1) / 2 * moves["p"] ** 2
    but_one, but_two = (Binomial(n=jnp.maximum(law.n - k, 0), p=law.p) for k in (1, 2))
    x, y = but_one.inverse_cdf(u), but_two.inverse_cdf(u)
    found = [(one, x + 1), (-one, x), (two, y + 2), (-2 * two, y + 1), (two, y)]
    return [(amount, jnp.minimum(point, law.n)) for amount, point in found]


def _by_scores(law: Distribution, moves: Moves, u: Array, spare: Array) -> Atoms:
    """The atoms of any law with a first weak derivative and a density.

    The second weak derivative is the first one of h times the score, plus the score's own.
    """
    still, found = stop_gradient(law), []
    x = still.inverse_cdf(u)
    for name, move in moves.items():
        c, *points = still.weak_derivative(name, u, spare[0])
        for sign, point in zip((1, -1), points, strict=True):
            point = x if point is None else point
            found.append((sign * c * move * (1 + _move(law.log_prob(point)) / 2), point))
    linear = jax.jvp(lambda law: law.log_prob(x), (still,), (jax.tree.map(_move, law),))[1]
    total = sum(amount for amount, _ in found) + _move(law.log_prob(x)) - linear
    # The amounts cancel only on average, so a draw that is independent of them takes the rest.
    return [*found, (-total, still.inverse_cdf(spare[1]))]


_CLOSED_FORMS: dict[type, Callable[[Any, Moves, Array, Array], Atoms]] = {
    Normal: _normal,
    LogNormal: _normal,
    Exponential: _exponential,
    Geometric: _geometric,
    Poisson: _poisson,
    Bernoulli: _bernoulli,
    Binomial: _binomial,
}
