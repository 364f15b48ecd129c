"""Plain-text tables of estimates."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import jax
import numpy as np

_MOST_ROWS = 40


def entries(*trees: Any) -> Iterator[tuple[Any, ...]]:
    """For each number in some trees of one shape: its path, its index, and its value in each."""
    structure: Any
    named, structure = jax.tree.flatten_with_path(trees[0])
    others = map(structure.flatten_up_to, trees[1:])
    for (path, first), *rest in zip(named, *others, strict=True):
        for index in np.ndindex(np.shape(first)):
            yield path, index, *(np.asarray(x)[index] for x in (first, *rest))


def label(root: str, path: Sequence[Any], index: Sequence[int]) -> str:
    keys = jax.tree_util.keystr(tuple(path), simple=True, separator=".")
    return (keys or root) + (str(list(index)) if index else "")


def rounded(x: float, stderr: float) -> str:
    """To the second digit of the standard error."""
    if not (0 < stderr < math.inf and math.isfinite(x)) or stderr < 1e-13 * abs(x):
        return f"{x:.10g}"
    last = math.floor(math.log10(stderr)) - 1
    if -12 <= last <= 4:
        return f"{x:.{max(0, -last)}f}"
    return f"{x:.{max(0, math.floor(math.log10(abs(x) or stderr)) - last)}e}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], most: int = _MOST_ROWS) -> str:
    lines = [header, *islice(rows, most + 1)]
    if len(lines) > most + 1:
        lines[-1] = ["...", *[""] * (len(header) - 1)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    cells = ([name.ljust(first), *map(str.rjust, rest, widths)] for name, *rest in lines)
    return "\n".join("  ".join(line).rstrip() for line in cells)


def paragraph(text: str) -> str:
    return textwrap.fill(
        text, 100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
