"""Pictures of estimates. Each draws on the given axes, or on those of a new figure."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .canvas import MOST_LINES, VERBATIM, axes, first_of, ink, name_lines, shortened
from .quantities import Quantity, plus_minus
from .tables import Record

_MOST_LABELS = 40  # beyond these, only some rows are named, and none has its figures
_MOST_MARKERS = 15  # beyond these, points with intervals become a line in a band
_MOST_MATRICES, _MOST_WRITTEN = 6, (18, 6)
_INTERVAL = "estimate, with its 95% interval"

Groups = Sequence[Sequence[Record]]  # for each derivative, a record of each method


def draw_words(ax: Any, words: str) -> Any:
    ax = axes(ax, 1.0)
    ax.text(0.5, 0.5, words, ha="center", va="center", transform=ax.transAxes, **VERBATIM)
    ax.set_axis_off()
    return ax


def draw_intervals(ax: Any, quantity: Quantity, bars: bool) -> Any:
    """Draws a row for each estimate. With `bars` the scale includes 0."""
    y, few = np.arange(len(quantity)), len(quantity) <= _MOST_LABELS
    ax = _rows(ax, y, quantity.names, list(map(plus_minus, quantity)) if few else [])
    if bars:
        ax.axvline(0, color=ink(ax), linewidth=0.8)
        if few:
            ax.barh(y, _finite(quantity.estimate), height=0.6, color="C0", alpha=0.25)
            ax.use_sticky_edges = False
    _marks(ax, y, (quantity.estimate, *quantity.ends), "C0", size=4 if few else 2)
    ax.set_xlabel(_INTERVAL, **VERBATIM)
    return ax


def draw_rivals(ax: Any, groups: Groups, doubted: Collection[str]) -> Any:
    """Draws the methods' intervals side by side, each derivative on a scale of its own."""
    ax, y = _grouped_rows(ax, groups, [plus_minus(row) for group in groups for row in group])
    x = np.array([_column(groups, key) for key in ("estimate", "low", "high")])
    trusted = np.array([row["method"] not in doubted for row in groups[0]])
    errors = np.where(trusted | ~trusted.any(), _column(groups, "stderr"), np.nan)
    best = np.nan_to_num(errors, nan=np.inf).argmin(axis=1)[:, None]
    centre = np.nan_to_num(_finite(np.take_along_axis(x[0], best, axis=1)))
    if len(groups) == 1:
        ax.set_xlabel(f"{groups[0][0]['name']}, with its 95% interval", **VERBATIM)
    else:
        reach = np.nan_to_num(abs(_finite(x) - centre)).max(axis=(0, 2))[:, None]
        x, centre = (x - centre) / np.maximum(reach, 1e-9 * abs(centre) + 1e-300), 0 * centre
        ax.set(xticks=[], xlim=(-1.08, 1.08))
        ax.set_xlabel("95% intervals, each derivative on its own scale", **VERBATIM)
    ax.axvline(centre[0, 0], color=ink(ax), linewidth=0.8, linestyle=":")
    for i, sound in enumerate(trusted):
        _marks(ax, y[:, i], x[:, :, i], f"C{i}", hollow=not sound)
    return ax


def draw_costs(ax: Any, groups: Groups, doubted: Collection[str], key: str, title: str) -> Any:
    """Draws each method's cost on a logarithmic scale, where 0 has no mark."""
    costs = _column(groups, key)
    ax, y = _grouped_rows(ax, groups, [f"{x:.3g}" for x in costs.ravel()])
    costs = np.where(costs > 0, _finite(costs), np.nan)
    for i, row in enumerate(groups[0]):
        _marks(ax, y[:, i], [costs[:, i]] * 3, f"C{i}", hollow=row["method"] in doubted, size=6)
    if np.isfinite(costs).any():
        ax.set(xscale="log", xlim=(np.nanmin(costs) / 4, np.nanmax(costs) * 4))
    else:
        ax.set_xticks([])
    ax.grid(axis="x", alpha=0.3)
    ax.set_xlabel(f"{title} (less is better)", **VERBATIM)
    return ax


def draw_curves(
    ax: Any, x: Any, x_name: str, quantity: Quantity, names: Sequence[str], together: str
) -> tuple[Any, str]:
    """Draws the curves that `quantity` holds in turn. Returns the axes, and what was left out."""
    ax, order = axes(ax), np.argsort(x, kind="stable")
    numbers = np.reshape([quantity.estimate, *quantity.ends], (3, len(names), len(x)))
    x, few, lines = x[order], len(x) <= _MOST_MARKERS, []
    for y, low, high in _finite(numbers[:, :MOST_LINES, order]).swapaxes(0, 1):
        (line,) = ax.plot(x, y, marker="o" * few, markersize=3.5, linewidth=1.3)
        colour, loose = line.get_color(), np.isnan(high - low)
        ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
        if few:
            ax.vlines(x, low, high, color=colour, linewidth=1)
        if loose.any():
            ax.plot(x[loose], y[loose], "x", color=colour, markersize=7)
        lines.append(line)
    name_lines(ax, lines, names[:MOST_LINES], together)
    ax.set_xlabel(x_name, **VERBATIM)
    unknown = "crosses: no error bar" * (not np.isfinite(quantity.stderr).all())
    return ax, "; ".join(filter(None, [unknown, first_of(len(lines), len(names), "curves")]))


def draw_matrices(
    ax: Any, outputs: Sequence[str], names: Sequence[str], estimate: Any, stderr: Any, dof: float
) -> tuple[Any, str]:
    """A matrix for each output, one below the other. Returns the axes, and what was left out."""
    shown, p = min(len(outputs), _MOST_MATRICES), len(names)
    cells = Quantity.of([""] * (shown * p * p), estimate[:shown], stderr[:shown], dof)
    clear = ((cells.ends[0] > 0) | (cells.ends[1] < 0)).reshape(shown, p, p)
    shades = np.where(clear, estimate[:shown], 0)
    largest = abs(shades).max(axis=(1, 2), keepdims=True)
    largest[largest == 0] = 1
    shades, limit = (shades / largest, 1.0) if shown > 1 else (shades, largest.item())
    shades = shades.reshape(-1, p)

    ax = axes(ax, float(np.clip(1.2 + 0.55 * len(shades), 2, 5.2 if shown == 1 else 9)))
    image = ax.imshow(shades, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    title = "second derivative" + ", over its output's largest" * (shown > 1)
    ax.figure.colorbar(image, ax=ax).set_label(title, **VERBATIM)
    rows = [
        f"{of}: {name}" if len(outputs) > 1 else name for of in outputs[:shown] for name in names
    ]
    _name_ticks(ax.yaxis, np.arange(len(rows)), rows)
    slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    _name_ticks(ax.xaxis, np.arange(p), names, **slanted if p * max(map(len, names)) > 40 else {})
    for i in range(1, shown):
        ax.axhline(i * p - 0.5, color="black", linewidth=1, zorder=3)
    if np.less_equal(shades.shape, _MOST_WRITTEN).all():
        ax.hlines(np.arange(0.5, len(rows) - 1), -0.5, p - 0.5, color="white", linewidth=1)
        ax.vlines(np.arange(0.5, p - 1), -0.5, len(rows) - 0.5, color="white", linewidth=1)
        for ((i, j), shade), cell in zip(np.ndenumerate(shades), cells, strict=True):
            colour = "white" if abs(shade) > 0.6 * limit else "black"
            style = {"ha": "center", "va": "center", "fontsize": "small", "color": colour}
            ax.text(j, i, plus_minus(cell).replace(" ", "\n", 1), **style, **VERBATIM)
    blank = "blank: the 95% interval holds 0" * (not clear.all())
    return ax, "; ".join(filter(None, [blank, first_of(shown, len(outputs), "outputs")]))


def _finite(x: Any) -> Any:
    return np.where(np.isfinite(x), x, np.nan)


def _column(groups: Groups, key: str) -> Any:
    return np.array([[row[key] for row in group] for group in groups])


def _name_ticks(axis: Any, places: Any, names: Sequence[str], **style: Any) -> None:
    every = 1 if len(names) <= _MOST_LABELS else -(-len(names) // 16)
    axis.set_ticks(places[::every], list(map(shortened, names[::every])), **style, **VERBATIM)


def _rows(ax: Any, y: Any, names: Sequence[str], figures: Sequence[str]) -> Any:
    """Axes with names down the left side, and figures down the right."""
    last = y[-1] if len(y) else 0
    ax = axes(ax, 1.15 + 0.24 * (last + 1) if figures else 4.5)
    _name_ticks(ax.yaxis, y, names)
    margin = max(0.6, 0.01 * last)
    ax.set_ylim(last + margin, -margin)
    place = {"xycoords": ax.get_yaxis_transform(), "xytext": (8, 0), "textcoords": "offset points"}
    for at, text in zip(y, figures, strict=False):
        ax.annotate(text, (1, at), **place, va="center", fontsize="small", **VERBATIM)
    return ax


def _grouped_rows(ax: Any, groups: Groups, figures: Sequence[str]) -> tuple[Any, Any]:
    """The axes, and the height of each record."""
    count = len(groups[0])
    y = np.arange(count) + (count + 0.5) * np.arange(len(groups))[:, None]
    names = [
        f"{row['name']}:  {row['method']}" if not i and len(groups) > 1 else row["method"]
        for group in groups
        for i, row in enumerate(group)
    ]
    ax = _rows(ax, y.ravel(), names, figures)
    for top in y[1:, 0]:
        ax.axhline(top - 0.75, color=ink(ax), linewidth=0.5, alpha=0.4)
    return ax, y


def _marks(
    ax: Any, y: Any, points: Any, colour: str, hollow: bool = False, size: float = 4
) -> None:
    """Draws `points`: estimates, low ends, high ends. An unbounded interval is a dotted line."""
    x, low, high = points
    x, bounded = _finite(x), np.isfinite(low) & np.isfinite(high)
    ax.hlines(y[bounded], low[bounded], high[bounded], color=colour, linewidth=0.4 * min(size, 4))
    for at in y[~bounded & np.isfinite(x)]:
        ax.axhline(at, color=colour, linewidth=1, linestyle=":")
    face = ax.get_facecolor() if hollow else colour
    ax.plot(x, y, "o", color=colour, markerfacecolor=face, markersize=size + hollow)
