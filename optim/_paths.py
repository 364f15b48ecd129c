"""The picture of a search."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._display.canvas import MOST_LINES, VERBATIM, axes, caption, first_of, ink, name_lines
from .._display.quantities import Quantity

_MOST_POINTS = 4000


def draw_paths(
    ax: Any, paths: Sequence[Any], theta: Quantity, averaged: Any, warnings: Sequence[str]
) -> Any:
    """Each parameter along each path; and `theta` over the `averaged` span of steps, if any."""
    panels = list(map(axes, np.ravel([ax])))
    shared = len(panels) == 1
    shown = min(len(theta), MOST_LINES if shared else len(panels))
    tables = [np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(path)]) for path in paths]
    lines = []
    for i in range(shown):
        panel, row = panels[0 if shared else i], theta[i]
        for table in tables:
            count = min(len(table), _MOST_POINTS)
            steps = np.linspace(0, len(table) - 1, count).round().astype(int)
            style = {"color": f"C{i}", "linewidth": 1, "alpha": 0.8, "marker": "." * (count == 1)}
            (line,) = panel.plot(steps, table[steps, i], **style)
        lines.append(line)
        if averaged:
            panel.plot(averaged, [row["estimate"]] * 2, "--", color=ink(panel), linewidth=1)
            if np.isfinite(row["stderr"]):
                band = {"color": f"C{i}", "alpha": 0.25, "linewidth": 0}
                panel.fill_between(averaged, row["low"], row["high"], **band)
    for i, panel in enumerate(panels[:shown]):
        own = slice(shown) if shared else slice(i, i + 1)
        name_lines(panel, lines[own], theta.names[own], "theta")
        panel.set_xlabel("step", **VERBATIM)
    caption(panels[0], warnings, first_of(shown, len(theta), "parameters"))
    return panels[0] if ax is None else ax
