"""Whether an indexing operation stays inside its array. JAX would clamp the index silently."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .program import Node


def handles_overrun(node: Node) -> bool:
    """Whether the user said what an index out of range means: clip it, or fill in a number."""
    mode, fill = node.params.get("mode"), node.params.get("fill_value")
    filled = mode == lax.GatherScatterMode.FILL_OR_DROP and fill is not None and fill == fill
    return bool(filled or mode == lax.GatherScatterMode.CLIP)


def in_range(node: Node, indices: Sequence[Any]) -> Array:
    """For a `dynamic_slice` or a `gather`, and its operands after the array."""
    last = np.subtract(node.inputs[0].shape, node.params["slice_sizes"])
    if node.name == "gather":
        start, last = indices[0], last[list(node.params["dimension_numbers"].start_index_map)]
        last = last.reshape((1,) * (start.ndim - 1) + (-1,))
    else:
        start = jnp.stack(list(indices))
    return jnp.all((start >= 0) & (start <= last))


def bind_on_integers(node: Node, operands: Sequence[Any], fill: int) -> list[Any]:
    """Apply a rearranging operation, traced for floats, to integers."""
    return node.bind(*operands, **({"fill_value": fill} if node.name == "gather" else {}))
