"""What all plots share. Matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import Any

# For every text that may hold a user's name: it is neither TeX nor mathtext.
VERBATIM: dict[str, Any] = {"usetex": False, "parse_math": False}
MOST_LINES = 10  # as many as the usual cycle has colours
CAUTION = "#d55e00"

_LONGEST_NAME = 40


def axes(ax: Any, height: float = 3.4) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax must be one matplotlib Axes, but is {ax!r}.")
        return ax
    from matplotlib import pyplot

    ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def ink(ax: Any) -> Any:
    """The colour of text, which shows on the style's background."""
    return ax.xaxis.label.get_color()


def shortened(name: str) -> str:
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}...{name[2 - half :]}"


def caption(ax: Any, warnings: Sequence[str], *remarks: str) -> None:
    """Writes above the axes that the result has warnings, and what the picture leaves out."""
    count = f"{len(warnings)} warning{'s' * (len(warnings) > 1)}: print the result"
    if text := "; ".join(filter(None, [count * bool(warnings), *remarks])):
        colour = CAUTION if warnings else ink(ax)
        ax.set_title(text, loc="left", fontsize="small", color=colour, **VERBATIM)


def first_of(shown: int, count: int, things: str) -> str:
    return f"the first {shown:,} of {count:,} {things}" * (shown < count)


def name_lines(ax: Any, lines: Sequence[Any], names: Sequence[str], together: str) -> None:
    """Names one line on the y axis, or several in a legend."""
    names = list(map(shortened, names))
    for line, name in zip(lines, names, strict=True):
        line.set_label(name.replace("$", r"\$"))  # for a legend of the user's own
    ax.set_ylabel(names[0] if len(names) == 1 else together, **VERBATIM)
    if len(names) > 1:
        legend = ax.legend(
            lines, [""] * len(lines), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
        # Set afterwards, since a legend drops a label that begins with an underscore.
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, **VERBATIM)
