"""What the search asks of an oracle at each step, and what it is told."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array


class Query(NamedTuple):
    x: Array  # (p,): the numbers of theta
    levels: Array  # (r,): further unknowns that the objective depends on, such as a quantile
    key: Array
    step: Array
    size: Array  # (p,): the largest that each number has been
    low: Array
    high: Array
    probing: Array  # whether the answer is for a check or for error bars, not for a step
    valuing: Array  # whether only the values at x itself are wanted


class Sample(NamedTuple):
    """Noisy, but unbiased. The first row is minimised, and each further one is kept at most 0."""

    value: Any  # (1 + k,)
    gradient: Any  # (1 + k, p); the first row may be scaled by a positive function of x
    residual: Any  # (r,): rises with each level, and averages 0 where that is right
    fault: Any  # 0, or a positive code of the oracle's own


Oracle = Callable[[Any, Query], Sample]  # its first argument is data, which may change freely
