"""Derivatives as flat arrays with names, from pytrees that are shaped as JAX shapes them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .names import flat, label


def by_leaf(root: str, value: Any, axes: slice = slice(None)) -> list[list[str]]:
    """For each leaf of an output, the names of its numbers."""
    return [
        [label(root, path, index) for index in np.ndindex(np.shape(leaf)[axes])]
        for path, leaf in jax.tree.leaves_with_path(value)
    ]


def of_output(value: Any, outputs: list[list[str]]) -> list[list[str]]:
    """Each output's name as it follows the d of a derivative: empty for a bare number."""
    bare = jax.tree.leaves(value)[0] is value and not np.ndim(value)
    return [["" if bare else f" {name}" for name in leaf] for leaf in outputs]


def derivative_names(outputs: list[list[str]], parameters: Sequence[str]) -> list[str]:
    return [f"d{of}/d {name}" for leaf in outputs for name in parameters for of in leaf]


def derivatives(value: Any, tree: Any) -> Any:
    """The numbers of a tree shaped like `grad`: by leaf of the output, parameter, and index."""
    structure: Any
    outputs, structure = jax.tree.flatten(value)
    return flat(
        [
            np.reshape(x, (np.size(output), -1)).T
            for output, part in zip(outputs, structure.flatten_up_to(tree), strict=True)
            for x in jax.tree.leaves(part)
            if np.size(x)
        ]
    )


def second_derivatives(value: Any, parameters: Any, tree: Any) -> Any:
    """A tree shaped like `hessian`, as an array of shape (outputs, parameters, parameters)."""
    blocks, sizes = iter(jax.tree.leaves(tree)), list(map(np.size, jax.tree.leaves(parameters)))
    return np.block(
        [
            [[np.reshape(next(blocks), (np.size(output), a, b)) for b in sizes] for a in sizes]
            for output in jax.tree.leaves(value)
        ]
    )
