"""What the public functions return."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, starmap
from typing import Any

import jax
import numpy as np
from scipy.special import stdtrit

from ._tables import entries, label, paragraph, rounded, table


def critical_value(level: float, dof: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
    return float(stdtrit(dof, (1 + level) / 2))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimate:
    """An estimate with its error bar. `print` shows it as a table.

    Attributes:
        value: The estimate, shaped like the model's output, with NumPy float64 leaves.
        value_stderr: Its standard error.
        n: The number of replications behind it.
        dof: The degrees of freedom of the standard errors.
        seconds: The time that the call took, with any compilation.
        stopped: Why the run ended: "n", "tolerance" or "interrupt".
        warnings: The texts of the warnings that apply to it.
        method: The name of the derivative's estimator, or several joined by "+", if one was needed.
        reason: What it did, and why it was chosen.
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

    def value_ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of Student's t interval, each shaped like `value`."""
        return self._interval(self.value, self.value_stderr, level)

    def __repr__(self) -> str:
        header = ("", "estimate", "std. error", "95% interval")
        notes = [*self._notes(), *(f"Warning: {text}" for text in self.warnings)]
        return "\n".join(
            [table(header, starmap(self._cells, self._rows())), *map(paragraph, notes)]
        )

    def _interval(self, centre: Any, stderr: Any, level: float) -> tuple[Any, Any]:
        t = critical_value(level, self.dof)
        low = jax.tree.map(lambda x, error: x - t * error, centre, stderr)
        return low, jax.tree.map(lambda x, error: x + t * error, centre, stderr)

    def _rows(self) -> Iterator[tuple[str, float, float]]:
        for path, index, x, stderr in entries(self.value, self.value_stderr):
            yield label("value", path, index), x, stderr

    def _cells(self, name: str, x: float, stderr: float) -> tuple[str, ...]:
        low, high = (rounded(end, stderr) for end in self._interval(x, stderr, 0.95))
        return name, rounded(x, stderr), f"{stderr:#.2g}" if stderr else "0", f"[{low}, {high}]"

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

    def grad_ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of Student's t interval for each entry, each shaped like `grad`."""
        return self._interval(self.grad, self.grad_stderr, level)

    def _rows(self) -> Iterator[tuple[str, float, float]]:
        yield from super()._rows()
        yield from derivative_rows(self.value, self.grad, self.grad_stderr)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Hessian(Gradient):
    """An estimate with its first and second derivatives, and their error bars.

    Attributes:
        hessian: The second derivatives, symmetric and shaped as `jax.hessian` would shape them.
        hessian_stderr: Their standard errors.
        hessian_method: The estimators of the first and the second step, such as "ipa/spa", or
            several such pairs joined by "+". `method` is that of `grad`.
        hessian_reason: What they did.
    """

    hessian: Any
    hessian_stderr: Any
    hessian_method: str
    hessian_reason: str
    _second: Any  # a tree with the shape of each parameter in the Hessian

    def hessian_ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of Student's t interval for each entry, each shaped like `hessian`."""
        return self._interval(self.hessian, self.hessian_stderr, level)

    def _rows(self) -> Iterator[tuple[str, float, float]]:
        """Each pair of parameters comes once."""
        yield from super()._rows()
        parameters = [
            (leaf, index, label("theta", path, index))
            for leaf, (path, x) in enumerate(jax.tree.leaves_with_path(self._second))
            for index in np.ndindex(x.shape)
        ]
        count = len(jax.tree.leaves(self._second))
        trees = jax.tree.leaves(self.hessian), jax.tree.leaves(self.hessian_stderr)
        for leaf, (path, output) in enumerate(jax.tree.leaves_with_path(self.value)):
            for index in np.ndindex(np.shape(output)):
                of = f" {label('value', path, index)}" if path or index else ""
                for (a, i, first), (b, j, second) in combinations_with_replacement(parameters, 2):
                    x, stderr = (t[(leaf * count + a) * count + b][*index, *i, *j] for t in trees)
                    yield f"d2{of}/d {first} d {second}", x, stderr

    def _notes(self) -> Iterator[str]:
        *first, last = super()._notes()
        yield from (*first, f"Hessian by {self.hessian_reason}", last)


def derivative_rows(value: Any, *trees: Any) -> Iterator[tuple[Any, ...]]:
    """Each derivative's name, and its entry in each of some trees that are shaped like `grad`."""
    structure: Any
    outputs, structure = jax.tree.flatten_with_path(value)
    for (where, output), *parts in zip(outputs, *map(structure.flatten_up_to, trees), strict=True):
        rank = np.ndim(output)
        for path, index, *numbers in entries(*parts):
            of = f" {label('value', where, index[:rank])}" if where or rank else ""
            yield f"d{of}/d {label('theta', path, index[rank:])}", *numbers
