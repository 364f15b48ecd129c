"""The parts of a result's description, each as text and as HTML."""

import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

Record = Mapping[str, Any]

# Text keeps the page's colour, and rules and tints are translucent, to suit light and dark themes.
_RULE = "border-top:1px solid rgba(128,128,128,.5)"
_TABLE = "border-collapse:collapse;margin:.4em 0;color:inherit;font-variant-numeric:tabular-nums"
_CELL = "padding:.2em .7em;white-space:pre;text-align:"
_NOTE = "margin:.3em 0;max-width:60em;overflow-wrap:anywhere"
_WARNING = ";padding:.2em .6em;border-left:3px solid #e69f00;background:rgba(230,159,0,.14)"


@dataclass(frozen=True)
class Table:
    """Records in groups. Of a group that is too long, only the two ends are shown.

    Attributes:
        cells: The texts of a record, one for each title of `header`.
        most: The number of records to show, which the groups share.
    """

    header: Sequence[str]
    groups: Sequence[Sequence[Record]]
    cells: Callable[[Record], Sequence[str]]
    most: int = 40

    def text(self) -> str:
        return aligned(self.header, [line for group in self._shown() for line in group])

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            parts = (
                f'<{tag} style="{_CELL}{"right" if i else "left"}">{escape(cell)}</{tag}>'
                for i, cell in enumerate(cells)
            )
            return f"<tr>{''.join(parts)}</tr>"

        bodies = "".join(
            f'<tbody style="{_RULE}">{"".join(line("td", cells) for cells in group)}</tbody>'
            for group in self._shown()
        )
        return f'<table style="{_TABLE}"><thead>{line("th", self.header)}</thead>{bodies}</table>'

    def _shown(self) -> Iterator[list[Sequence[str]]]:
        sizes = list(map(len, self.groups))
        fits = (s for s in range(self.most, 2, -1) if sum(min(s, x) for x in sizes) <= self.most)
        share = next(fits, 2)
        for group in filter(None, self.groups):
            if (hidden := len(group) - share) < 2:
                yield list(map(self.cells, group))
                continue
            head = share - share // 2
            lines = [
                self.cells(group[i]) for i in (*range(head), *range(head + hidden, len(group)))
            ]
            lines.insert(head, [f"... {hidden:,} more", *[""] * (len(self.header) - 1)])
            yield lines


@dataclass(frozen=True)
class Note:
    words: str
    warns: bool = False

    @classmethod
    def warning(cls, words: str) -> "Note":
        return cls(f"Warning: {words}", warns=True)

    def text(self) -> str:
        return textwrap.fill(
            self.words, 100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )

    def html(self) -> str:
        return f'<p style="{_NOTE}{_WARNING * self.warns}">{escape(self.words)}</p>'


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, *rows]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    cells = ([name.ljust(first), *map(str.rjust, rest, widths)] for name, *rest in lines)
    return "\n".join("  ".join(line).rstrip() for line in cells)
