"""How fast a draw moves with its law's parameters, written in terms of the draw where possible."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ...samplers import (
    Distribution,
    Exponential,
    Gamma,
    LogNormal,
    Lomax,
    Normal,
    Pareto,
    Uniform,
    Weibull,
)
from ...samplers.autodiff import derivative, sparse_jvp
from ...samplers.fastmath import log, log1p
from ...samplers.marker import Form, invert
from .._analysis.jumps import form_of
from .._ir.program import Node, Var
from .._ir.source import smoothly


def _relative(change: Array, scale: Array) -> Array:
    """change / scale. It is not finite if a scale of 0 moves, as the draw then hides its z."""
    return change / jnp.where((scale == 0) & (change == 0), 1, scale)


# For each parameter: (law, draw, change of the parameter) -> change of the draw.
_FORMULAS: dict[type, dict[str, Callable[[Any, Array, Array], Array]]] = {
    Normal: {
        "loc": lambda law, x, d: d,
        "scale": lambda law, x, d: (x - law.loc) * _relative(d, law.scale),
    },
    LogNormal: {
        "mu": lambda law, x, d: x * d,
        "sigma": lambda law, x, d: x * (log(x) - law.mu) * _relative(d, law.sigma),
    },
    Exponential: {
        "mean": lambda law, x, d: x / law.mean * d,
        "rate": lambda law, x, d: -x / law.rate * d,
    },
    Gamma: {"scale": lambda law, x, d: x / law.scale * d},
    Weibull: {
        "scale": lambda law, x, d: x / law.scale * d,
        "shape": lambda law, x, d: -x * log(x / law.scale) / law.shape * d,
    },
    Pareto: {
        "scale": lambda law, x, d: x / law.scale * d,
        "shape": lambda law, x, d: -x * log(x / law.scale) / law.shape * d,
    },
    Lomax: {
        "scale": lambda law, x, d: x / law.scale * d,
        "shape": lambda law, x, d: -(law.scale + x) * log1p(x / law.scale) / law.shape * d,
    },
    Uniform: {
        "low": lambda law, x, d: (law.high - x) / (law.high - law.low) * d,
        "high": lambda law, x, d: (x - law.low) / (law.high - law.low) * d,
    },
}


def velocity(
    form: Form, x: Array, operands: Sequence[Array], tangents: Sequence[Any], by_value: bool
) -> Array:
    """The tangent of the draw x, from those of its uniform and its parameters."""
    law, formulas = form.fill(operands[1:]), _FORMULAS.get(form.kind, {})
    named = zip(("", *form.names), tangents, strict=True)
    moving = {name: d for name, d in named if not isinstance(d, SymbolicZero)}
    if by_value and moving.keys() <= formulas.keys():
        return sum((smoothly(formulas[n], law, x, d) for n, d in moving.items()), jnp.zeros_like(x))
    if form.kind.inverse_cdf is Distribution.inverse_cdf:  # F(x) = u, differentiated
        _, drift = sparse_jvp(lambda u, *theta: u - form.fill(theta).cdf(x), operands, tangents)
        return drift / derivative(law.cdf)(x)
    return smoothly(sparse_jvp, partial(invert, form=form), operands, tangents)[1]


def divides_by(node: Node) -> Sequence[Var]:
    """The scale by which a draw's velocity divides, if it may be 0.

    The check for that works only in forward mode.
    """
    return node.inputs[2:] if form_of(node).kind in (Normal, LogNormal) else ()


def standard_normal(law: Any, x: Array) -> tuple[Array, Array]:
    """The z behind a normal or lognormal draw, or 0 if the draw ignores it; and dx/dz."""
    if isinstance(law, Normal):
        return (x - law.loc) / jnp.where(law.scale == 0, 1, law.scale), jnp.asarray(law.scale)
    return (log(x) - law.mu) / jnp.where(law.sigma == 0, 1, law.sigma), x * law.sigma
