"""What a search minimises, and what it must respect."""

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._trace.problem import View


@dataclass(frozen=True, eq=False)
class Constraint:
    """Keeps the mean of a model within limits. For a probability, let the model return the event.

    Args:
        model: A model of the objective's theta and args. It may return an array.
        at_most: The upper limit: a number, or one for each of the model's outputs.
        at_least: The lower limit, in the same form.
    """

    model: Any
    _: KW_ONLY
    at_most: Any = None
    at_least: Any = None

    def __post_init__(self) -> None:
        given = [x for x in (self.at_least, self.at_most) if x is not None]
        if not given or not all(np.isfinite(np.asarray(x, float)).all() for x in given):
            raise ValueError("A constraint needs a finite limit: give at_most, at_least or both.")
        if len(given) == 2 and not np.all(np.less(*given)):
            raise ValueError("at_least must be less than at_most: leave a band for the mean.")

    def _limits(self, outputs: int) -> list[tuple[int, Any]]:
        """A (sign, limit) pair for each limit, such that sign (mean - limit) must be <= 0."""
        sides = [
            (s, np.ravel(x)) for s, x in ((1, self.at_most), (-1, self.at_least)) if x is not None
        ]
        if any(len(x) not in (1, outputs) for _, x in sides):
            raise ValueError(
                f"A constraint's model returns {outputs} numbers: give 1 limit, or as many."
            )
        return [(sign, np.broadcast_to(x, outputs).astype(float)) for sign, x in sides]


def _above(output: Any, level: Array) -> Array:
    return jnp.maximum(_one_number(output) - level, 0)


def _below(output: Any, level: Array) -> Array:
    return jnp.maximum(level - _one_number(output), 0)


def _at_most(output: Any, level: Array) -> Array:
    return _one_number(output) <= level


def _one_number(output: Any) -> Array:
    leaves = jax.tree.leaves(output)
    require_one_number(sum(x.size for x in leaves))
    return leaves[0].reshape(()).astype(float)  # type: ignore[no-any-return]


def require_one_number(outputs: int) -> None:
    if outputs != 1:
        raise ValueError(
            f"An objective is one number, but this model returns {outputs}. Write a model that "
            "calls it and returns one; pass any others as `constraints`."
        )


class Objective(NamedTuple):
    """The statistic to optimise. `sign` is 1 to minimise, and -1 to maximise."""

    kind: str
    alpha: float
    tail: str
    sign: int

    @classmethod
    def checked(cls, kind: Any, alpha: Any, tail: Any, sign: int) -> "Objective":
        kind = "mean" if kind is None else kind
        if kind not in ("mean", "quantile", "cvar"):
            raise ValueError(f'objective must be "mean", "quantile" or "cvar", but is {kind!r}.')
        if kind == "mean" and alpha is not None:
            raise ValueError('alpha needs objective="quantile" or "cvar".')
        if kind != "mean" and not (isinstance(alpha, numbers.Real) and 0 < float(alpha) < 1):
            raise ValueError(f"alpha must lie between 0 and 1, such as 0.95, but is {alpha!r}.")
        if tail not in (None, "upper", "lower") or (tail and kind != "cvar"):
            raise ValueError(f'tail is "upper" or "lower", for objective="cvar"; but is {tail!r}.')
        return cls(kind, math.nan if alpha is None else float(alpha), tail or "upper", sign)

    @property
    def view(self) -> View | None:
        if self.kind == "mean":
            return None
        excess = _above if self.tail == "upper" else _below
        return View(excess if self.kind == "cvar" else _at_most, {"the level": 0.0})
