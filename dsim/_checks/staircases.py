"""Finds staircases: means that have steps in a parameter, since no draw smooths a jump."""

from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine.budget import Budget
from .._engine.kernel import Kernel, Recorder
from .._trace.problem import Problem
from ..estimators._analysis.staircases import staircase, step_finder
from ..estimators._ir.flow import Edge
from ..estimators.errors import NotApplicableError
from .turns import with_enough_turns

_REPLICATIONS, _WORK = (32, 2048), 2**31
_LEAST_FOUND = 4  # so that another jump, which happens to lie beside a harmless site, is no step


class Staircase(NamedTuple):
    """A mean that has steps in a parameter.

    Attributes:
        jump: The one that makes most of them.
        width: A step for central differences that spans several of them.
    """

    jump: Edge
    width: float


def find_staircase(problem: Problem, leaf: int, budget: Budget) -> Staircase | None:
    """The staircase in a parameter, if the program allows one and a pilot finds its steps."""
    allowed = problem.built(staircase, lambda: cache(partial(staircase, problem.simulation)))
    if not allowed(leaf):
        return None
    try:
        simulation = with_enough_turns(problem, budget)
    except NotApplicableError:  # so SPA, which a staircase would mislead, has refused too
        return None

    def compile() -> tuple[Kernel, list[Edge]] | None:
        find, jumps = step_finder(simulation, leaf)

        def replication(*given: Array) -> tuple:
            return find(given[:-1], given[-1][:-2], given[-1][-2:]), jnp.zeros((), int)

        if not jumps:
            return None
        uniforms = simulation.u.size + 2
        return Recorder(replication, problem.inputs, uniforms, "mc", budget.devices), list(jumps)

    with budget.precision():
        if not (
            compiled := problem.built((step_finder, simulation, leaf, budget.devices), compile)
        ):
            return None
    kernel, jumps = compiled
    n = int(np.clip(_WORK // (kernel.work + 1), *_REPLICATIONS))
    (distances, numbers), _ = kernel.values(problem.inputs, budget.aside(n, 5).key, 0, n)
    found = np.isfinite(distances)
    if found.sum() < _LEAST_FOUND:
        return None
    places = np.sort(distances[found])
    rounding = 64 * np.finfo(kernel.dtype).eps * (abs(places[1:]) + abs(problem.inputs[leaf]).max())
    gaps = np.diff(places)[np.diff(places) > rounding]
    close = abs(places).min() < abs(problem.inputs[leaf]).max() / 2
    if gaps.size < (1 if close else 2):  # two far steps are the ends of a range, as of a chance
        return None
    quartiles = np.quantile(places, [0.25, 0.75])
    width = max(2 * np.median(gaps), np.ptp(quartiles) / 10)
    return Staircase(jumps[np.bincount(numbers[found].astype(int)).argmax()], float(f"{width:.1g}"))
