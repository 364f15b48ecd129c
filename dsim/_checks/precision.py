"""Checks that the precision in force resolves the arguments of a model's jumps."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine.budget import Budget
from .._engine.kernel import Kernel
from .._trace.problem import Problem
from ..estimators._analysis.rounding import Rounding, measure_rounding, unresolved
from ..estimators._analysis.simulation import Simulation
from ..estimators._analysis.sites import Sites
from ..estimators._ir.program import Const
from ..samplers.gaussian import ndtri

_REPLICATIONS = 32
_SAFE = 1e-3  # numbers whose ratio is below this over the machine epsilon can be added


def far_apart(problem: Problem, budget: Budget) -> bool:
    """Whether the model holds numbers of such different sizes that a sum may lose one of them."""
    constants = problem.built(_sizes, lambda: _sizes(problem.simulation))
    sizes = [x for x in (1.0, *constants, *map(_size, problem.inputs)) if 0 < x < np.inf]
    return bool(max(sizes) / min(sizes) >= _SAFE / np.finfo(budget.dtype).eps)


def lost_spread(problem: Problem, budget: Budget) -> str | None:
    """What to warn of, if rounding hides the spread of the argument of a jump."""
    simulation = problem.simulation
    if not far_apart(problem, budget):
        return None

    def compile() -> tuple[Sites, Kernel] | None:
        sites = Sites(simulation.bounded, (), crossed=False)
        if not (sites.switching and np.any(sites.smoothed & ~sites.of_draws)):
            return None

        def replication(*given: Array) -> tuple:
            return measure_rounding(sites, given[:-1], ndtri(given[-1])), jnp.zeros((), int)

        return sites, Kernel(replication, problem.inputs, simulation.u.size, "mc", budget.devices)

    with budget.precision():
        if not (compiled := problem.built((measure_rounding, budget.devices), compile)):
            return None
    sites, kernel = compiled
    means = kernel.moments(problem.inputs, budget.aside(0, 6).key, 0, _REPLICATIONS).mean
    return unresolved(sites, Rounding.fitted(sites, *kernel.split(means)).grain)


def _sizes(simulation: Simulation) -> list[float]:
    """The magnitude of each of the model's constants."""
    operands = (var for node in simulation.around for var in node.inputs)
    return [_size(var.value) for var in operands if isinstance(var, Const)]


def _size(x: object) -> float:
    """The largest magnitude among some real numbers, and 0 for anything else."""
    if not jnp.issubdtype(getattr(x, "dtype", bool), jnp.number):
        return 0.0
    return float(abs(np.asarray(x)).max(initial=0))
