"""Names for the numbers in a pytree."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

_MISLEADING = re.compile(r"^$|^\s|\s$|^-?\d+$|[.\[\]']")


def key_of(step: Any) -> Any:
    """The dict key, field name or position in one step of a path."""
    return next((getattr(step, x) for x in ("key", "name", "idx") if hasattr(step, x)), step)


def label(root: str, path: Sequence[Any], index: Sequence[int]) -> str:
    """The name of one number, such as `rates.east[2]`. A key that might mislead is quoted."""

    def written(key: Any) -> str:
        odd = isinstance(key, str) and (_MISLEADING.search(key) or not key.isprintable())
        return repr(str(key)) if odd else str(key)

    keys = ".".join(written(key_of(step)) for step in path)
    if root and path and isinstance(key_of(path[0]), int):
        keys = f"{root}.{keys}"
    return (keys or root) + (str(list(index)) if index else "")


def labels(root: str, tree: Any, axes: slice = slice(None)) -> list[str]:
    """A name for each number, in the order of `flat`; or for each place along `axes`."""
    return [
        label(root, path, index)
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf)[axes])
    ]


def flat(tree: Any) -> Any:
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))])


def entries(tree: Any) -> Iterator[tuple[Any, ...]]:
    """The path, the index and the value of each number."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        for index, x in np.ndenumerate(leaf):
            yield path, index, x
