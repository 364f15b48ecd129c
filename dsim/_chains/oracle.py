"""A chain's replications and their derivatives, as a function for a compiled loop."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._chain import Goal
from .._engine.backends import across
from .._engine.budget import Budget
from .._select.selector import Plan
from ..estimators.errors import NotApplicableError
from ..estimators.rule import Estimator
from .choice import ChainSelector
from .job import ChainJob
from .problem import ChainProblem, limits_of

_PILOT_N = 2**16


class Paths(NamedTuple):
    """Independent replications, along the last axis. The goal is E reward / E duration."""

    reward: Array  # (m, batch)
    duration: Array  # (batch,)
    d_reward: Array  # (m, p, batch)
    d_duration: Array  # (p, batch)
    fault: Array  # (batch,): 0 if it is sound


class Oracle:
    """`oracle(data, theta, key, batch)` gives `Paths`. It can be traced, with 64-bit types.

    The method is that of the theta at which it was made. `data` holds the numbers that came with
    it, such as baselines and tuned constants, so that new ones need no new compilation.
    """

    def __init__(self, job: ChainJob, coefficients: Any) -> None:
        self.job, self.method = job, job.rule.method
        self.data = job.shared, coefficients

    def __call__(self, data: Any, theta: Any, key: Array, batch: int) -> Paths:
        job, kernel, (shared, coefficients) = self.job, self.job.kernel, data
        shared = shared._replace(theta=jax.tree.leaves(theta))
        shared = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), shared, job.shared)
        given = shared, key, np.int64(batch), limits_of(job.goal), np.int64(2**62)
        start = kernel.start(0, np.ones(batch, int))
        lanes, _ = across(kernel.devices, kernel.loop)(*jax.tree.map(jnp.asarray, (given, start)))
        gain, slope = lanes.sums.gain[0], lanes.sums.slope[0]
        slope -= jnp.einsum("fgp,fpl->gpl", coefficients, lanes.sums.controls)
        if job.goal.long_run:
            return Paths(gain[:-1], gain[-1], slope[:-1], slope[-1], lanes.fault)
        return Paths(gain, jnp.ones(batch), slope, jnp.zeros(slope.shape[1:]), lanes.fault)

    def explain(self, code: int) -> str:
        return str(self.job.failure(int(code)))


def oracle(
    goal: Goal,
    theta: Any,
    args: Any,
    wrt: Any,
    estimator: Estimator | None,
    budget: Budget,
    derivatives: bool = True,
) -> Oracle:
    """Chooses one method for all the parameters of `wrt` at `theta`, and returns its `Oracle`."""
    if derivatives and estimator and not estimator.composes:
        raise NotApplicableError(
            f"{estimator.name.upper()} cannot optimise `{goal.kind}`. Leave its options out."
        )
    with budget.precision():
        chain_problem, key = ChainProblem(goal, theta, args, wrt, budget.devices), budget.key
        if not derivatives:
            job = ChainJob.plain(chain_problem, key)
            return Oracle(job, np.zeros((0, job.kernel.propagation.gains, 0)))
        selector = ChainSelector(chain_problem, replace(budget, n=_PILOT_N), together=True)
        return selector.carry_out(estimator, _piloted)


def _piloted(plan: Plan[ChainJob]) -> Oracle:
    if plan.failure:
        raise plan.failure
    job = plan.jobs[0]
    return Oracle(job, job.pilot(_PILOT_N).coefficients())
