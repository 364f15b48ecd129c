"""theta, and its bounds, as vectors."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._display.names import labels


@dataclass(frozen=True)
class Layout:
    """How a pytree of arrays lies in a vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, theta: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(theta)
        return cls(structure, tuple(map(np.shape, leaves)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def tree(self, x: Any) -> Any:
        """Leading axes of `x` stay in front."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(x[..., start:end].reshape(x.shape[:-1] + shape)[()])
            start = end
        return self.structure.unflatten(leaves)

    def flat(self, tree: Any, name: str, xp: Any = jnp) -> Any:
        if (found := Layout.of(tree)) != self:
            raise ValueError(f"{name} must be shaped like theta, {self}, but is {found}.")
        return xp.concatenate([xp.asarray(x, float).ravel() for x in jax.tree.leaves(tree)])

    def names(self) -> list[str]:
        return labels("theta", self.tree(np.zeros(self.size)))

    def bounds(self, bounds: Any) -> tuple[Any, Any]:
        if bounds is None:
            bounds = None, None
        if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
            raise ValueError(
                "bounds must be a pair (low, high), each a number, None, or shaped like theta; "
                f"but is {bounds!r}."
            )
        low, high = self._bound(bounds[0], -np.inf), self._bound(bounds[1], np.inf)
        if not (sound := (low <= high) & (low < np.inf) & (high > -np.inf)).all():
            i = int(np.argmin(sound))
            raise ValueError(
                f"The bounds of {self.names()[i]} are ({low[i]:g}, {high[i]:g}), and hold "
                "no number. Write bounds=(low, high), with None for an open end."
            )
        return low, high

    def _bound(self, bound: Any, default: float) -> Any:
        def spread(part: Any, shape: tuple[int, ...]) -> Any:
            part = np.asarray(part, object)
            part = np.where(np.equal(part, None), default, part)  # type: ignore[call-overload]
            return np.broadcast_to(part.astype(float), shape).ravel()

        try:
            single = bound is None or getattr(bound, "ndim", 1) == 0 or np.isscalar(bound)
            parts = [bound] * len(self.shapes) if single else self.structure.flatten_up_to(bound)
            return np.concatenate(list(map(spread, parts, self.shapes)))
        except (TypeError, ValueError):
            raise ValueError(
                f"Each end of bounds must be a number, None, or shaped like theta, {self}; but "
                f"one is {bound!r}."
            ) from None

    def __str__(self) -> str:
        return str(self.structure.unflatten(self.shapes))
