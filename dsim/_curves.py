"""What `cdf` and `density` return: estimates that remember their points."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ._display.derivatives import by_leaf, derivative_names
from ._display.plots import draw_curves
from ._results import Estimate, Gradient


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _AtPoints(Estimate):
    at: Any

    _entry: ClassVar[str]  # the name of an estimate, from its output and its point
    _curve: ClassVar[str]  # and of all those of one output
    _axis: ClassVar[str]

    def _sources(self) -> list[list[str]]:
        """For each leaf, the names of the model's own outputs."""
        return by_leaf("output", self.value, slice(-np.ndim(self.at) or None))

    def _outputs(self) -> list[list[str]]:
        at = np.ravel(self.at)
        written = ([f"{x:.{digits}g}" for x in at] for digits in range(6, 18))
        points = next(texts for texts in written if len(set(texts)) >= len(set(at)))
        return [
            [self._entry.format(name, point) for name in leaf for point in points]
            for leaf in self._sources()
        ]

    def _curves(self, of: str) -> tuple[list[str], str]:
        """The name of each curve, and the label of their axis."""
        return [self._curve.format(name) for leaf in self._sources() for name in leaf], self._axis

    def _draw(self, ax: Any, of: str) -> tuple[Any, str]:
        if np.size(self.at) < 2:
            return super()._draw(ax, of)
        return draw_curves(ax, np.ravel(self.at), "x", self._quantity(of), *self._curves(of))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Density(_AtPoints):
    """An `Estimate` of a density.

    Attributes:
        at: The points. Their axes are the last ones of `value`.
    """

    _entry, _curve, _axis = "density of {} at {}", "density of {}", "density"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Cdf(_AtPoints, Gradient):
    """A `Gradient` of a distribution function.

    Attributes:
        at: The points. Their axes are the last ones of `value`.
    """

    _entry, _curve, _axis = "P({} <= {})", "P({} <= x)", "probability"
    _plotted = "value"

    def _curves(self, of: str) -> tuple[list[str], str]:
        names, axis = super()._curves(of)
        if of == "value":
            return names, axis
        if len(names) == 1 and len(self._parameters()) > 1:
            return derivative_names([[""]], self._parameters()), f"derivative of {names[0]}"
        outputs = [[f" {self._curve.format(name)}" for name in leaf] for leaf in self._sources()]
        return derivative_names(outputs, self._parameters()), "derivative"
