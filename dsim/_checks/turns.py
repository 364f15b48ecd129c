"""Counts the turns (iterations) of `while` loops, since SPA and GLR need a bound on them."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine.budget import Budget
from .._engine.kernel import Recorder
from .._trace.problem import Problem
from ..estimators._analysis.run import Aux, Run
from ..estimators._analysis.simulation import Simulation
from ..estimators._ir.endless import LEAST_TURNS
from ..estimators._ir.interpreter import Scope
from ..estimators._ir.program import Node, Program
from ..estimators._ir.source import location
from ..estimators.errors import NotApplicableError

_REPLICATIONS, _WORK = (64, 4096), 2**28
_MOST_COUNTED = 2**20
_MARGIN = 1.25
_MOST_TURNS = 4096  # the search along a line takes time in their square


def with_enough_turns(problem: Problem, budget: Budget, too_few: int = 0) -> Simulation:
    """The problem's simulation, with a bound on its loops that a pilot stays well within.

    Args:
        too_few: A bound that some replication has exceeded.

    Raises:
        NotApplicableError: If a loop takes too many turns to follow.
    """
    simulation = problem.simulation
    if simulation.bounded is simulation:
        return simulation

    def replication(*given: Array) -> tuple:
        run, (*inputs, u) = _Counting(simulation), given
        zero = jnp.zeros((), int)
        aux = run(simulation.program, [*inputs, u], run.blank()._replace(checks=(zero, zero)))[1]
        return [aux.checks[1].astype(float)], aux.fault

    options = problem.inputs, simulation.u.size, "mc", budget.devices
    with budget.precision():
        kernel = problem.built((_Counting, budget.devices), lambda: Recorder(replication, *options))
    n = int(np.clip(_WORK // (kernel.work + 1), *_REPLICATIONS))
    if too_few:  # the turns have a long tail, so count as many as the run will meet
        n = int(np.clip(budget.n, n, _MOST_COUNTED))
    (turns,), faults = kernel.values(problem.inputs, budget.aside(n, 7).key, 0, n)
    longest = np.where(simulation.endless(faults), LEAST_TURNS, turns * (faults == 0)).max()
    if max(longest, too_few) < simulation.turns:
        return simulation
    if max(longest, too_few) >= _MOST_TURNS:
        lines = " or ".join(sorted(set(map(location, simulation.jumping_loops))))
        raise NotApplicableError(
            f"The `while_loop` at {lines} can take {max(longest, too_few):,.0f} turns or more. SPA "
            f"and GLR follow {_MOST_TURNS:,}, or one for each uniform."
        )
    # A few sizes for each doubling, so that a new theta or seed seldom compiles again.
    wanted = 2 ** (math.ceil(3 * math.log2(max(_MARGIN * longest + 2, 2 * too_few))) / 3)
    enough = min(round(wanted), _MOST_TURNS)
    return problem.built(
        (with_enough_turns, enough), functools.partial(simulation.with_turns, enough)
    )


class _Counting(Run):
    """A run whose `checks` hold the turns of the present loop and the most of any loop."""

    def __init__(self, simulation: Simulation) -> None:
        super().__init__(simulation)
        self.bodies = {loop.bodies[1] for loop in simulation.jumping_loops}

    def run(self, program: Program, outer: Scope, operands: list, state: Aux) -> tuple:  # type: ignore[override]
        if program in self.bodies:
            turns, most = state.checks
            state = state._replace(checks=(turns + 1, jnp.maximum(turns + 1, most)))
        return super().run(program, outer, operands, state)

    def loop(self, node: Node, scope: Scope, operands: list, state: Aux) -> tuple[list, Aux]:
        outer, most = state.checks
        results, state = super().loop(
            node, scope, operands, state._replace(checks=(0 * outer, most))
        )
        return results, state._replace(checks=(outer, state.checks[1]))
