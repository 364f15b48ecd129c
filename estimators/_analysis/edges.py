"""Counts the draws whose law is at an edge: it nearly rules out an outcome, as `Bernoulli(p=0)`.

A method that sees only the outcomes that occur misses how fast such an outcome becomes likely.
"""

import copy
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...samplers import Binomial, Distribution
from .._ir.program import Node
from .jumps import form_of
from .run import Aux

EDGE_GAPS = (1e-3, 1e-5, 1e-7)


def edge_prone(node: Node, moved: Sequence[str]) -> list[str]:
    """Those of a draw's moved parameters that can make an outcome impossible."""
    return [name for name in moved if name in form_of(node).kind.edge_parameters]


def edge_counters(moved: Mapping[Node, Sequence[str]]) -> int:
    """The number of counters that a run needs, given the moved parameters of each draw."""
    return len(EDGE_GAPS) * any(edge_prone(*item) for item in moved.items())


def count_edges(node: Node, law: Distribution, moved: Sequence[str], aux: Aux) -> Aux:
    """Adds this draw to the counts for each of `EDGE_GAPS`."""
    for name in edge_prone(node, moved):
        near = [_near_edge(lax.stop_gradient(law), name, gap) for gap in EDGE_GAPS]
        value = getattr(law, name)
        apart = np.random.default_rng(0).uniform(1, 2, value.shape[-1:]).astype(value.dtype)
        mixes = (jnp.sum(jnp.where(close, value * apart, 0)) for close in near)
        aux = aux._replace(
            edges=tuple(map(jnp.add, aux.edges, map(jnp.sum, near))),
            at_edge=tuple(map(jnp.add, aux.at_edge, mixes)),
        )
    return aux


def with_parameter(law: Distribution, name: str, value: Array) -> Distribution:
    """A copy of a law with one parameter replaced, without validation."""
    changed = copy.copy(law)
    vars(changed)[name] = value
    return changed


def _near_edge(law: Distribution, name: str, gap: float) -> Array:
    """Whether a parameter leaves its range before the chance of an outcome changes by `gap`."""
    value = getattr(law, name)
    if name in law.vector_parameters:
        return value < gap * value.sum(-1, keepdims=True)
    # A binomial draw gives its rare outcome a chance in each trial.
    reach = jnp.where(law.n > 0, gap / law.n, 0) if isinstance(law, Binomial) else gap
    valid = jnp.array(True)
    for step in (-reach, reach):
        for holds in with_parameter(law, name, value + step).requirements().values():
            valid &= holds
    return ~valid
