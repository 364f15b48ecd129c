"""What a search returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from ._region import Layout
from ._uncertainty import Z95

_MOST_LINES, _MOST_POINTS = 10, 4000


class ConvergenceWarning(UserWarning):
    """A search failed, or its result may not be an optimum."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Solution:
    """The end of a search. Pass it as `resume` to go on.

    Attributes:
        theta: The average of the later half of the iterates; after a failure, the last good one.
        theta_stderr: Its standard error as an estimate of the local optimum. It is 0 at a bound
            that holds firmly, infinite where the objective is flat, and NaN if unknown.
        value: The objective at `theta`, from fresh samples.
        value_stderr: Its standard error.
        path: The iterates, from the start, shaped like theta with one more axis in front.
        multipliers: By how much the optimum improves, per unit that each constraint is eased.
        stopped: "steps", "tolerance", "interrupt", "diverged" or "failed".
        reason: The same in words, with the cause of a failure.
        warnings: The texts of the warnings that apply to it.
        seconds: The time that the call took, with any compilation.
    """

    theta: Any
    theta_stderr: Any
    value: float
    value_stderr: float
    path: Any
    multipliers: Any
    steps: int
    stopped: str
    reason: str
    warnings: tuple[str, ...]
    seconds: float
    _sign: int = 1
    _resume: Any = field(default=None)

    def theta_ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of a normal interval for each entry of the optimum, each shaped like `theta`."""
        return _interval(self.theta, self.theta_stderr, level)

    def value_ci(self, level: float = 0.95) -> tuple[float, float]:
        """The ends of a normal interval for the objective at `theta`."""
        return _interval(self.value, self.value_stderr, level)

    def plot(self, ax: Any = None) -> Any:
        """Draws the path of the first ten parameters, and their averages with 95% intervals.

        Args:
            ax: Matplotlib axes, which are returned; or one for each parameter.
        """
        return _plot([self], self, ax)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_resume": None}  # compiled code cannot be stored

    def __repr__(self) -> str:
        rows = zip(
            Layout.of(self.theta).names(), *_flat(self.theta, self.theta_stderr), strict=True
        )
        lines = [f"{name} = {x:.6g} +- {error:.2g}" for name, x, error in rows]
        lines = lines[:_MOST_LINES] + ["..."] * (len(lines) > _MOST_LINES)
        lines += [f"value = {self.value:.6g} +- {self.value_stderr:.2g}", self.reason]
        return "\n".join(lines + [f"Warning: {x}" for x in self.warnings if x != self.reason])


S = TypeVar("S", bound=Solution)


class Solutions(tuple[S, ...], Generic[S]):
    """One result for each start. Pass it as `resume` to go on with them all."""

    @property
    def best(self) -> S:
        """The one with the best value, among those with no warning if there are any."""
        return min(self, key=lambda x: (np.isnan(x.value), bool(x.warnings), x._sign * x.value))

    def plot(self, ax: Any = None) -> Any:
        """As for one result, with every path and the averages of the best."""
        return _plot(self, self.best, ax)

    def __repr__(self) -> str:
        return f"The best of {len(self)} runs:\n{self.best!r}"


def _interval(centre: Any, stderr: Any, level: float) -> tuple[Any, Any]:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
    z = NormalDist().inv_cdf((1 + level) / 2)
    low = jax.tree.map(lambda x, error: x - z * error, centre, stderr)
    return low, jax.tree.map(lambda x, error: x + z * error, centre, stderr)


def _flat(*trees: Any) -> list[Any]:
    return [np.concatenate(list(map(np.ravel, jax.tree.leaves(tree)))) for tree in trees]


def _plot(results: Sequence[Solution], best: Solution, ax: Any) -> Any:
    names = list(Layout.of(best.theta).names())
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("Plots need matplotlib: run `pip install matplotlib`.") from None
        ax = pyplot.subplots(layout="constrained")[1]
    axes = list(np.ravel(ax))
    axes *= min(len(names), _MOST_LINES) if len(axes) == 1 else 1
    paths = [np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(r.path)]) for r in results]
    legends: dict[Any, list[Any]] = {}
    rows = zip(axes, names, *_flat(best.theta, best.theta_stderr), strict=False)
    for i, (own, name, x, stderr) in enumerate(rows):
        for path in paths:
            steps = np.arange(0, len(path), -(-len(path) // _MOST_POINTS))
            (line,) = own.plot(steps, path[steps, i], color=f"C{i}", linewidth=1, alpha=0.8)
        line.set_label(name.replace("$", r"\$"))
        legends.setdefault(own, []).append(line)
        if best.stopped not in ("diverged", "failed"):
            span = [best.steps // 2, best.steps]
            own.plot(span, [x, x], color="black", linewidth=1, linestyle="--")
            if np.isfinite(stderr):
                own.fill_between(
                    span, x - Z95 * stderr, x + Z95 * stderr, color=f"C{i}", alpha=0.25
                )
    for own, lines in legends.items():
        own.set_xlabel("step")
        own.set_ylabel(lines[0].get_label() if len(lines) == 1 else "theta", usetex=False)
        if len(lines) > 1:
            legend = own.legend(lines, [""] * len(lines), loc="upper left", bbox_to_anchor=(1, 1))
            # Set afterwards, since a legend drops a label that begins with an underscore.
            for text, line in zip(legend.get_texts(), lines, strict=True):
                text.set(text=line.get_label(), usetex=False)
    return ax
