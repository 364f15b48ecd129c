"""The switching function of each kind of jump: what gives its state and its coordinate.

The state is a discrete label, and the operation's result can jump only where it changes. That
happens where the coordinate, which is as smooth as the operands, crosses a boundary: zero, or on a
lattice any integer. For `x > y` the coordinate is x - y, and the state is its sign. `floor(x)` has
the coordinate x, on a lattice.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._ir.flow import Flow
from .._ir.primitives import COMPARISONS, CUT_ON_IMAGINARY_AXIS, CUT_ON_REAL_AXIS
from .._ir.program import Const, Node, rounding
from .._ir.source import inside_jax_function
from .jumps import form_of

_LONGEST_SORT = 256
_LONGEST_WEIGHTED = 32  # in a weighted quantile, each swap breaks the search for each jump
_NAN_STATE = 0.5


class SwitchingFunction(NamedTuple):
    """`read` takes a node's inputs and outputs, and gives the state and the coordinate."""

    read: Callable[..., tuple[Array, Array]]
    lattice: bool = False


def _switching(coordinate: Callable[..., Array], lattice: bool = False) -> SwitchingFunction:
    def read(*operands: Array) -> tuple[Array, Array]:
        g = coordinate(*operands).astype(float).ravel()
        state = jnp.floor(g) + jnp.ceil(g) if lattice else jnp.sign(g)
        return jnp.where(g == g, state, _NAN_STATE), g

    return SwitchingFunction(read, lattice)


FIRST_OPERAND = _switching(lambda x, *_: x)


def switching_function(
    node: Node, flow: Flow, moves: bool, crossed: bool = True
) -> SwitchingFunction | None:
    """The switching function of a node, or `None` if none is known.

    `moves` says whether theta moves the jump. Unless it is to be `crossed` by a search, a sort has
    its keys for coordinates, and not their pairwise differences.
    """
    name = node.name
    if any(jnp.issubdtype(var.dtype, jnp.complexfloating) for var in node.inputs[:1]):
        if name in CUT_ON_REAL_AXIS:
            return _switching(lambda z, *_: z.imag)
        return _switching(lambda z, _: z.real) if name in CUT_ON_IMAGINARY_AXIS else None
    if precision := rounding(node):
        return SwitchingFunction(partial(_rounded, *precision), lattice=True)
    if name in COMPARISONS:
        return _comparison(node, flow)
    if name in ("sign", "atan2") or (
        name == "convert_element_type" and node.outputs[0].dtype == bool
    ):
        return FIRST_OPERAND
    if name == "bitcast_convert_type" and inside_jax_function(node, "signbit"):
        return FIRST_OPERAND
    if name in ("floor", "ceil", "round", "convert_element_type"):
        return _switching(lambda x, _: x + 0.5 * (name == "round"), lattice=True)
    if name == "rem":
        return _switching(lambda x, y, _: x / y, lattice=True)
    if name in ("argmax", "argmin"):
        return _switching(partial(_lead, node.params["axes"][0], 1 if name == "argmax" else -1))
    if name in ("sort", "top_k"):
        axis = node.params.get("dimension", node.params.get("axis", -1))
        keys = node.inputs[: node.params.get("num_keys", 1)]
        places = [i for i, key in enumerate(keys) if jnp.issubdtype(key.dtype, jnp.floating)]
        if not crossed:
            return _switching(lambda *xs: jnp.stack([xs[i] for i in places]))
        longest = _LONGEST_WEIGHTED if inside_jax_function(node, "quantile") else _LONGEST_SORT
        short = keys[0].shape[axis] <= longest
        return _switching(lambda *xs: _pairs([xs[i] for i in places], axis)) if short else None
    if name == "draw" and form_of(node).kind.discrete:
        return SwitchingFunction(
            partial(_moving_draw if moves else _still_draw, node), lattice=True
        )
    return None


def turns_around(node: Node) -> bool:
    """Whether a continuous operation changes direction where its first operand is zero."""
    if node.name == "pow":
        exponent = node.inputs[1]
        return isinstance(exponent, Const) and bool(np.any(np.asarray(exponent.value) % 2 == 0))
    squares = node.name == "mul" and node.inputs[0] is node.inputs[1]
    return squares or node.name in ("abs", "square", "cosh") or node.params.get("y", 1) % 2 == 0


def oscillates(node: Node) -> bool:
    return node.name in ("sin", "cos", "tan", "sinpi", "cospi", "tanpi")


def _comparison(node: Node, flow: Flow) -> SwitchingFunction:
    """The switching function x - y. `all(x < h)` gets one site, at the least margin."""
    uses = [edge.node for edge in flow.leaving[node.outputs[0]]]
    sign = {"gt": 1, "ge": 1, "lt": -1, "le": -1}.get(node.name)
    if sign and len(uses) == 1 and (use := uses[0]).name in ("reduce_and", "reduce_or"):
        extreme = jnp.min if use.name == "reduce_and" else jnp.max
        return _switching(lambda x, y, _: extreme(sign * (x - y), axis=use.params["axes"]))
    return _switching(lambda x, y, _: x - y)


def _rounded(bits: int, least: int, x: Array, result: Array) -> tuple[Array, Array]:
    """The state and coordinate of a rounding: ranks among the floats with `bits` of mantissa.

    XLA may round twice, so the state is taken from the result and not from the coordinate.
    """

    def rank(x: Array) -> Array:
        x = x.astype(float).ravel()
        exponent = jnp.maximum(jnp.floor(jnp.log2(abs(jax.lax.stop_gradient(x)))), least)
        return (jnp.sign(x) * (exponent - least) + x / jnp.exp2(exponent)) * 2.0**bits

    state = jnp.round(rank(result))
    return jnp.where(state == state, state, _NAN_STATE), rank(x) + 0.5


def _lead(axis: int, sign: int, x: Array, _: Array) -> Array:
    """By how much each entry exceeds the greatest of the others."""
    x = jnp.moveaxis(sign * x, axis, -1)
    first = jnp.arange(x.shape[-1]) == x.argmax(-1, keepdims=True)
    second = jnp.where(first, -jnp.inf, x).max(-1, keepdims=True)
    return x - jnp.where(first, second, x.max(-1, keepdims=True))


def _pairs(keys: list[Array], axis: int) -> Array:
    """The differences of all pairs of keys along an axis."""
    x = jnp.moveaxis(jnp.stack(keys), axis % keys[0].ndim + 1, -1)
    first, second = np.triu_indices(x.shape[-1], 1)
    return x[..., first] - x[..., second]


def _moving_draw(node: Node, u: Array, *rest: Array) -> tuple[Array, Array]:
    """A discrete draw x, and x plus its uniform's relative position in x's part of (0, 1)."""
    *parameters, x = rest
    law = form_of(node).fill(parameters)
    x = jax.lax.stop_gradient(x)
    below, above = law.cdf(jnp.stack([x - 1, x]))
    share = jnp.where(above > below, above - below, 1)
    return x.ravel(), (x + (u - below) / share).ravel()


def _still_draw(node: Node, u: Array, *rest: Array) -> tuple[Array, Array]:
    """A discrete draw that theta does not move, and a stand-in for its coordinate.

    No search looks for these jumps, so the coordinate need only depend on the same variables.
    """
    form, (*parameters, x) = form_of(node), rest
    for name, value in zip(form.names, parameters, strict=True):
        u += value[..., 0] if name in form.kind.vector_parameters else value
    return x.ravel(), u.ravel()
