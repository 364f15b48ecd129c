"""The base of every result: its text, its HTML and its dict, from one description."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .names import key_of
from .tables import Note, Table


class Result:
    def _describe(self) -> Iterator[Table | Note]:
        raise NotImplementedError

    def _attributes(self) -> dict[str, Any]:
        names = (field.name for field in dataclasses.fields(self))  # type: ignore[arg-type]
        return {name: getattr(self, name) for name in names if not name.startswith("_")}

    def to_dict(self) -> dict[str, Any]:
        """Every attribute in plain JSON types; and under "table", each row of the table, unrounded.

        Arrays and tuples become lists, and named tuples dicts. A key that is no string becomes its
        `repr`. A number that is not finite becomes "NaN", "Infinity" or "-Infinity".
        """
        groups = next((part.groups for part in self._describe() if isinstance(part, Table)), ())
        return plain(self._attributes() | {"table": [row for group in groups for row in group]})

    def __repr__(self) -> str:
        return "\n".join(part.text() for part in self._describe())

    def _repr_html_(self) -> str:
        # These classes keep MathJax from reading a name between dollar signs as a formula.
        parts = "\n".join(part.html() for part in self._describe())
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{parts}\n</div>'


def plain(x: Any) -> Any:
    """x in plain JSON types."""
    if isinstance(x, np.ndarray | np.generic | jax.Array):
        return x.tolist() if x.dtype.kind == "f" and np.isfinite(x).all() else plain(x.tolist())
    if isinstance(x, float) and not math.isfinite(x):
        return "NaN" if math.isnan(x) else "Infinity" if x > 0 else "-Infinity"
    if x is None or isinstance(x, str | int | float):
        return x
    if isinstance(x, Result):
        return x.to_dict()
    if isinstance(x, list | tuple) and not hasattr(x, "_fields"):
        return list(map(plain, x))
    items = list(x.items()) if isinstance(x, Mapping) else _children(x)
    keys = _distinct([key for key, _ in items])
    return {key: plain(value) for key, (_, value) in zip(keys, items, strict=True)}


def _children(node: Any) -> list[tuple[Any, Any]]:
    found = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
    if found and not found[0][0]:
        raise TypeError(f"A {type(node).__name__} has no form in JSON.")
    return [(key_of(path[0]), child) for path, child in found]


def _distinct(keys: list[Any]) -> list[str]:
    """The keys as distinct strings. If two look alike, as 1 and "1" do, all get longer forms."""
    keys = [key.item() if isinstance(key, np.generic) else key for key in keys]
    short = [str.__str__(key) if isinstance(key, str) else repr(key) for key in keys]
    numbered = [f"{i}: {key!r}" for i, key in enumerate(keys)]
    return next(x for x in (short, list(map(repr, keys)), numbered) if len(set(x)) == len(keys))
