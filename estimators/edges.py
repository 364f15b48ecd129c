"""Counts the draws whose law nearly rules an outcome out, as `Bernoulli(p=0)` does.

A method that only looks at outcomes which occur is blind to how fast such a one becomes likely.
"""

import copy
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from ..samplers import Distribution
from .jumps import form_of
from .program import Node

EDGE_GAPS = (1e-3, 1e-5, 1e-7)


def edge_prone(node: Node, moved: Sequence[str]) -> list[str]:
    """Those of a draw's moved parameters that can make an outcome impossible."""
    return [name for name in moved if name in form_of(node).kind.edge_parameters]


def count_edges(
    node: Node, law: Distribution, moved: Sequence[str], counts: tuple[Array, ...]
) -> tuple[Array, ...]:
    """Adds this draw to the counts for each of `EDGE_GAPS`."""
    for name in edge_prone(node, moved):
        near = (jnp.sum(_near_edge(lax.stop_gradient(law), name, gap)) for gap in EDGE_GAPS)
        counts = tuple(map(jnp.add, counts, near))
    return counts


def with_parameter(law: Distribution, name: str, value: Array) -> Distribution:
    changed = copy.copy(law)
    vars(changed)[name] = value
    return changed


def _near_edge(law: Distribution, name: str, gap: float) -> Array:
    """Whether a step of `gap` takes a parameter out of its range."""
    value = getattr(law, name)
    if name in law.vector_parameters:
        return value < gap * value.sum(-1, keepdims=True)
    valid = jnp.array(True)
    for step in (-gap, gap):
        for holds in with_parameter(law, name, value + step).requirements().values():
            valid &= holds
    return ~valid
