"""Checks the keywords that every `minimize` has."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ._checks import check_positive, whole
from ._search import MOST_STEPS, Search
from ._solution import Solution, Solutions
from ._uncertainty import Z95, judge

DEFAULT_STEPS, DEFAULT_CAP = 2000, 2**20


def first_thetas(theta0: Any, starts: Any) -> list[Any]:
    if starts is None or isinstance(starts, numbers.Real):
        if theta0 is None:
            raise TypeError("Say where to start: give theta0, a list as `starts`, or `resume`.")
        return [theta0] * (1 if starts is None else whole("starts", starts))
    listed = isinstance(starts, list | tuple | range) or getattr(starts, "ndim", 0) > 0
    if theta0 is not None or not listed or not len(starts):
        raise ValueError(
            "starts must be a number of runs from theta0; or, with no theta0, a list of thetas."
        )
    return list(starts)


def tolerance(rtol: float | None, atol: float | None) -> Callable[[Search], bool] | None:
    """Whether half of every 95% interval is at most atol + rtol |theta|."""
    if rtol is None and atol is None:
        return None
    for name, value, other in (("rtol", rtol, atol), ("atol", atol, rtol)):
        if value is not None:
            check_positive(name, value, zero=bool(other))

    def precise(search: Search) -> bool:
        verdicts = zip(judge(search, search.record()), search.ends, strict=True)
        return all(
            end or (not v.doubts and np.all(Z95 * v.stderr <= (atol or 0) + (rtol or 0) * abs(v.x)))
            for v, end in verdicts
        )

    return precise


def aimed(search: Search, steps: int | None, tolerant: bool) -> Search:
    """By default a resumed search finishes what was interrupted, or else doubles its steps."""
    usual = search.target - search.step or search.step or DEFAULT_STEPS
    steps = whole("steps", steps) if steps is not None else DEFAULT_CAP if tolerant else usual
    return replace(search, target=min(search.step + steps, MOST_STEPS))


def resumed(result: Any, given: dict[str, Any]) -> Any:
    """What a result keeps for going on, once the settings that are `given` again match its own."""
    if not isinstance(result, Solution | Solutions):
        raise TypeError(f"resume must be the result of an earlier search, but is {result!r}.")
    kept = (result[0] if isinstance(result, Solutions) else result)._resume
    if kept is None:
        raise ValueError(
            "This result was stored and read back, so it cannot be resumed. Start from its theta."
        )
    if isinstance(result, Solution) and kept.search.loop.runs > 1:
        raise ValueError("Runs of one batch go on together: pass the whole result as `resume`.")
    if given.keys() != kept.settings.keys():
        raise ValueError("Resume a result with the function that made it.")
    for name, value in given.items():
        if value is not None and not _same(value, kept.settings[name]):
            raise ValueError(
                f"A resumed search keeps its settings, but `{name}` is not what it was. Leave it "
                "out; or, to change it, start a new search from the result's theta."
            )
    return kept


def _same(first: Any, second: Any) -> bool:
    def equal(x: Any, y: Any) -> bool:
        keys = (
            jax.dtypes.issubdtype(getattr(z, "dtype", int), jax.dtypes.prng_key) for z in (x, y)
        )
        return x is y or bool(np.all(x == y) if any(keys) else np.array_equal(x, y))

    leaves = list(map(jax.tree.leaves, (first, second)))
    return len(leaves[0]) == len(leaves[1]) and all(map(equal, *leaves))
