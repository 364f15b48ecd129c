"""What the public functions return."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from ._display.canvas import caption
from ._display.derivatives import (
    by_leaf,
    derivative_names,
    derivatives,
    of_output,
    second_derivatives,
)
from ._display.names import labels
from ._display.plots import draw_intervals, draw_matrices
from ._display.quantities import Quantity, estimates, interval
from ._display.result import Result
from ._display.tables import Note, Table


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimate(Result):
    """An estimate with its error bar. `print` and notebooks show it as a table.

    Attributes:
        value: The estimate, shaped like the model's output, in NumPy float64.
        value_stderr: Its standard error.
        n: The number of replications behind it.
        dof: The degrees of freedom of the standard errors.
        seconds: The time that the call took, with any compilation.
        stopped: Why the run ended: "n", "tolerance" or "interrupt".
        warnings: The texts of the warnings that apply to it.
        method: The name of the derivative's estimator, or several joined by "+", if one was needed.
        reason: What it did, and why it was chosen.
        rejected: Why "auto" did not take each other method that it considered, by its name.
    """

    value: Any
    value_stderr: Any
    n: int
    dof: int
    seconds: float
    stopped: str
    warnings: tuple[str, ...]
    method: str = ""
    reason: str = ""
    rejected: dict[str, str] = field(default_factory=dict)

    _plotted = "value"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"rejected": {}} | state)  # version 0.1.0 stored none

    def value_ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of Student's t interval, each shaped like `value`."""
        return interval(self.value, self.value_stderr, level, self.dof)

    def plot(self, ax: Any = None, *, of: str | None = None) -> Any:
        """Draws estimates with their 95% intervals, and returns the matplotlib axes.

        Args:
            ax: The axes to draw on. By default those of a new figure.
            of: Any attribute that has a standard error, such as "value" or "grad". By default,
                what the function was called for.
        """
        if of is not None and of not in (known := self._estimated()):
            raise ValueError(f"of must be one of {known}, but is {of!r}.")
        ax, remark = self._draw(ax, of or self._plotted)
        caption(ax, self.warnings, remark)
        return ax

    def _draw(self, ax: Any, of: str) -> tuple[Any, str]:
        """The axes, and what the picture leaves out."""
        return draw_intervals(ax, self._quantity(of), bars=of == "grad"), ""

    def _describe(self) -> Iterator[Table | Note]:
        yield estimates(*self._quantities())
        yield from map(Note, self._notes())
        yield from map(Note.warning, self.warnings)

    def _estimated(self) -> list[str]:
        found = self._attributes()
        return [name for name in found if jax.tree.leaves(found.get(f"{name}_stderr"))]

    def _quantities(self) -> list[Quantity]:
        return list(map(self._quantity, self._estimated()))

    def _quantity(self, of: str) -> Quantity:
        if of != "value":
            return self._titled(of, getattr(self, of), getattr(self, f"{of}_stderr"))
        names = [name for leaf in self._outputs() for name in leaf]
        return Quantity.of(names, self.value, self.value_stderr, self.dof)

    def _titled(self, title: str, estimate: Any, stderr: Any) -> Quantity:
        names = [f"{title} {name}".rstrip() for name in labels("", estimate)]
        return Quantity.of(names, estimate, stderr, self.dof)

    def _outputs(self) -> list[list[str]]:
        """For each leaf of `value`, the names of its numbers."""
        return by_leaf("value", self.value)

    def _notes(self) -> Iterator[str]:
        if self.method:
            yield f"{self.method.upper()}: {self.reason}"
        ending = {"tolerance": ", until the tolerance was met", "interrupt": ", then interrupted"}
        yield f"{self.n:,} replications in {self.seconds:.2f} s{ending.get(self.stopped, '')}."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Gradient(Estimate):
    """An estimate and its gradient, with their error bars.

    Attributes:
        grad: The gradient, shaped as `jax.jacobian` would shape it.
        grad_stderr: Its standard errors.
    """

    grad: Any
    grad_stderr: Any

    _plotted = "grad"

    def grad_ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of Student's t interval for each entry, each shaped like `grad`."""
        return interval(self.grad, self.grad_stderr, level, self.dof)

    def _quantity(self, of: str) -> Quantity:
        if of != "grad":
            return super()._quantity(of)
        names = derivative_names(of_output(self.value, self._outputs()), self._parameters())
        numbers = (derivatives(self.value, tree) for tree in (self.grad, self.grad_stderr))
        return Quantity(names, *numbers, dof=self.dof)  # type: ignore[misc]

    def _parameters(self) -> list[str]:
        outputs, structure = jax.tree.flatten(self.value)
        first = structure.flatten_up_to(self.grad)[0]  # type: ignore[attr-defined]
        return labels("theta", first, slice(np.ndim(outputs[0]), None))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Hessian(Gradient):
    """An estimate with its first and second derivatives, and their error bars.

    Attributes:
        hessian: The second derivatives, symmetric and shaped as `jax.hessian` would shape them.
        hessian_stderr: Their standard errors.
        hessian_method: The estimators of the first and the second step, such as "ipa/spa", or
            several such pairs joined by "+". `method` is that of `grad`.
        hessian_reason: What those estimators did, and why they were chosen.
    """

    hessian: Any
    hessian_stderr: Any
    hessian_method: str
    hessian_reason: str
    _second: Any  # a tree with the shape of each parameter in the Hessian

    _plotted = "hessian"

    def hessian_ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of Student's t interval for each entry, each shaped like `hessian`."""
        return interval(self.hessian, self.hessian_stderr, level, self.dof)

    def _quantity(self, of: str) -> Quantity:
        """The named estimates of an attribute. In the Hessian, each pair comes once."""
        if of != "hessian":
            return super()._quantity(of)
        names = labels("theta", self._second)
        rows, columns = np.triu_indices(len(names))
        pairs = [f"d {names[i]} d {names[j]}" for i, j in zip(rows, columns, strict=True)]
        outputs = [name for leaf in of_output(self.value, self._outputs()) for name in leaf]
        estimate, stderr = (x[:, rows, columns] for x in self._matrices())
        titles = [f"d2{output}/{pair}" for output in outputs for pair in pairs]
        return Quantity.of(titles, estimate, stderr, self.dof)

    def _matrices(self) -> list[Any]:
        trees = self.hessian, self.hessian_stderr
        return [second_derivatives(self.value, self._second, tree) for tree in trees]

    def _draw(self, ax: Any, of: str) -> tuple[Any, str]:
        if of != "hessian":
            return super()._draw(ax, of)
        estimate, stderr = self._matrices()
        names = labels("value", self.value), labels("theta", self._second)
        return draw_matrices(ax, *names, estimate, stderr, self.dof)

    def _notes(self) -> Iterator[str]:
        *first, last = super()._notes()
        yield from (*first, f"Hessian by {self.hessian_reason}", last)
