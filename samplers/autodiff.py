"""Derivative rules for elementwise functions that loop, valid in both modes and to any order."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad

Function = Callable[..., Array]


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero | ad.Zero)


def sparse_jvp(
    function: Function, primals: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Array, Array]:
    """`jax.jvp` in only the arguments that move: the others may have no finite derivative."""
    moving = [i for i, tangent in enumerate(tangents) if not _is_zero(tangent)]

    def of_moving(*values: Array) -> Array:
        given = dict(zip(moving, values, strict=True))
        return function(*(given.get(i, x) for i, x in enumerate(primals)))

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def derivative(function: Function, index: int = 0) -> Function:
    """The derivative of an elementwise function in one of its arguments."""

    def slope(*args: Array) -> Array:
        def along(x: Array) -> Array:
            return function(*args[:index], x, *args[index + 1 :])

        return jax.jvp(along, (args[index],), (jnp.ones_like(args[index]),))[1]

    return slope


def forward_differentiated(function: Function) -> Function:
    """Gives reverse mode to an elementwise function with a `while_loop`, by forward partials."""
    wrapped = jax.custom_jvp(function)

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Any]:
        return wrapped(*primals), sum(
            forward_differentiated(derivative(function, i))(*primals) * tangent
            for i, tangent in enumerate(tangents)
            if not _is_zero(tangent)
        )

    return wrapped


def implicit_inverse(function: Function, search: Function, slope: Function) -> Function:
    """`search(y, *theta)`, the x with `function(x, *theta) = y`, with its implicit derivative.

    `slope(x, y, *theta)` is the derivative of `function` in x.
    """
    inverse = jax.custom_jvp(search)

    @partial(inverse.defjvp, symbolic_zeros=True)
    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        x = inverse(*primals)
        _, drift = sparse_jvp(lambda y, *theta: y - function(x, *theta), primals, tangents)
        return x, drift / slope(x, *primals)

    return inverse


def nan_derivative(fails: Function, value: Array, *operands: Array) -> Array:
    """`value`, with NaN derivatives in both modes where `fails(moving, value, *operands)`.

    `moving` lists the positions of the operands that are being differentiated.
    """
    guarded = jax.custom_jvp(lambda value, *operands: value)

    @partial(guarded.defjvp, symbolic_zeros=True)
    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        moving = [i for i, tangent in enumerate(tangents[1:]) if not _is_zero(tangent)]
        poison = jnp.where(fails(moving, *jax.lax.stop_gradient(primals)), jnp.nan, 0.0)
        change = jnp.zeros_like(primals[0]) if _is_zero(tangents[0]) else tangents[0]
        return guarded(*primals), change + poison * sum(tangents[1 + i].sum() for i in moving)

    return guarded(value, *operands)
