"""Quantile and CVaR derivatives as means at the sample quantile q.

    dq = -dF(q) / f(q)            dCVaR = dE max(Z - q, 0) / (1 - alpha)

Both have two errors, of the means and of q, which come from the same replications. Each is split
over independent sections, so that they add with their covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks.diagnostics import Diagnostic, Severity, derivative_tails
from .._engine.budget import DEFAULT_N, Budget
from .._engine.moments import Floats, Moments
from .._engine.runs import SECTIONS, Tally, run, stderr_of
from .._means.choice import MeanSelector
from .._means.estimation import Measurement, measure
from .._means.job import Job
from .._select.selector import Plan
from .._trace.problem import Problem, View
from ..estimators import FD, IPA
from ..estimators._ir.cost import power_of_two_below
from ..estimators.errors import NotApplicableError
from ..estimators.rule import Estimator
from .ranking import Level, NoDensity, Outputs, Ranking

_ENOUGH_FOR_SLOPE = 1000  # replications in the tail


@dataclass(frozen=True)
class TailEstimates:
    """Estimates, each with its standard error, of shape (outputs, alphas[, parameters])."""

    value: tuple[Floats, Floats]
    grad: tuple[Floats, Floats]
    n: int
    dof: int
    stopped: str
    method: str
    reason: str
    diagnostics: list[Diagnostic]
    density: tuple[Floats, ...] = field(default=())
    rejected: dict[str, str] = field(default_factory=dict)


class _Means(NamedTuple):
    """The means of a view at some levels. A further last axis, if any, is of sections."""

    value: Floats  # (outputs, alphas)
    derivative: Floats  # (outputs, alphas, parameters)


def _flat(output: Any) -> Array:
    return jnp.concatenate([x.ravel().astype(float) for x in jax.tree.leaves(output)])[:, None]


def _at_most(output: Any, shift: Array, point: Array) -> Array:
    return _flat(output) - shift <= point


def _excess(output: Any, sign: Array, point: Array, share: Array, margin: Array) -> Array:
    """The excess over `point`. Its slope there is `share`, which splits an atom at the point."""
    z = sign * (_flat(output) - point)
    return share * jnp.maximum(z + margin, 0) + (1 - share) * jnp.maximum(z - margin, 0)


def quantile_by_ratio(
    outputs: Outputs, ranking: Ranking, estimator: Estimator | None, pose: Callable[[View], Problem]
) -> TailEstimates:
    """The quantile, with its gradient as -dF(q) / f(q). `pose` makes a view's problem."""

    def inputs(level: Level) -> dict[str, Any]:
        # One replication is the quantile, and must not lie on the edge of the jump.
        return {"the level": 0.0, "the quantile": level.point + ranking.margin}

    problem = pose(View(_at_most, inputs(ranking.level), divided=True))
    problem.differentiate([problem.wanted, problem.view_places["the level"]])
    sensitivity = _Sensitivity(problem, estimator, outputs.budget, ranking, inputs, value=False)
    density = sensitivity.means.derivative[..., -1]
    _require_agreement(
        outputs, ranking, density, stderr_of(sensitivity.errors.derivative[..., -1, :])
    )

    of_point = -sensitivity.errors.value / density[..., None]
    slope = sensitivity.rise / (ranking.upper.point - ranking.lower.point)[..., None]
    errors = sensitivity.errors.derivative + slope[..., None] * of_point[:, :, None]
    grad = -sensitivity.means.derivative[..., :-1] / density[..., None]
    of_grad = -(errors[:, :, :-1] + grad[..., None] * errors[:, :, -1:]) / density[..., None, None]
    found = sensitivity.estimates(
        (ranking.level.point, stderr_of(of_point)),
        (grad, stderr_of(of_grad)),
        "-dF/f at the sample quantile",
        (density, stderr_of(errors[:, :, -1])),
    )
    # The terms are bounded by the density of a normal, so only a very few that dominate matter.
    moments = Moments.from_errors(min(found.n, 1000), grad.ravel(), of_grad.reshape(grad.size, -1))
    places = np.arange(grad.size).reshape(grad.shape)
    tails = derivative_tails(outputs.problem, moments, places, found.method)
    return replace(found, diagnostics=found.diagnostics + tails)


def cvar_by_excess(
    outputs: Outputs,
    ranking: Ranking,
    estimator: Estimator | None,
    pose: Callable[[View], Problem],
    sign: float,
) -> TailEstimates:
    """CVaR and its gradient. `sign` is 1 for the upper tail, and -1 for the lower one."""
    margin = ranking.margin

    def inputs(level: Level) -> dict[str, Any]:
        share = level.share if sign > 0 else 1 - level.share
        return {"sign": sign, "the quantile": level.point, "share": share, "margin": margin}

    at_atom = ranking.level.point == ranking.atom
    if at_atom.any() and isinstance(estimator, FD):
        raise NotApplicableError(
            "The quantile is at an atom, which differences would move across the level that they "
            'hold. Use method="auto".'
        )
    problem = pose(View(_excess, inputs(ranking.level)))
    sensitivity = _Sensitivity(problem, estimator, outputs.budget, ranking, inputs, value=True)

    # To first order, an error in the mass above the level is one in alpha.
    sections, mass = sensitivity.sections, 1 - ranking.alpha if sign > 0 else ranking.alpha
    above = _masses_above(outputs, ranking.level, outputs.n, sections)
    ends = (ranking.lower, ranking.upper)
    between = np.subtract(*(_masses_above(outputs, end, sensitivity.part, 1)[0] for end in ends))
    slope = sensitivity.rise / np.maximum(between, 1e-300) * (between > 0)
    errors = sensitivity.errors.derivative + slope[..., None] * (above[0] - above[1])[:, :, None]

    scale = sign / mass
    value = ranking.level.point + scale * sensitivity.means.value
    found = sensitivity.estimates(
        (value, stderr_of(sensitivity.errors.value) / mass),
        (sensitivity.means.derivative * scale[:, None], stderr_of(errors) / mass[:, None]),
        "the mean excess over the sample quantile",
    )
    return replace(found, diagnostics=found.diagnostics + _kinks(outputs, ranking, at_atom))


class _Sensitivity:
    """Runs a view at the sample quantile, for its `means` and their `errors` by section.

    `rise` is the change in the derivatives from the quantile's lower neighbour to its upper one,
    measured on the first `part` replications. It says how an error in the quantile carries over.
    """

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator | None,
        budget: Budget,
        ranking: Ranking,
        inputs: Callable[[Level], dict[str, Any]],
        value: bool,
    ) -> None:
        self.problem, self.shape = problem, ranking.level.point.shape
        in_tail = ranking.n * np.minimum(ranking.alpha, 1 - ranking.alpha).min()

        def task(plan: Plan) -> Measurement:
            measured = measure(plan, budget, value)
            if measured.outcome.stopped == "interrupt":  # the errors need the whole sample
                raise KeyboardInterrupt
            self.part = measured.outcome.n // min(
                power_of_two_below(in_tail / _ENOUGH_FOR_SLOPE), 16
            )
            self.rise = derivative_at(plan, ranking.upper) - derivative_at(plan, ranking.lower)
            return measured

        def derivative_at(plan: Plan, level: Level) -> Floats:
            places = problem.view_places
            changes = {places[name]: np.asarray(x, float) for name, x in inputs(level).items()}
            jobs = [job.at(changes) for job in plan.jobs]
            outcome = run(jobs, replace(budget, n=self.part))
            if outcome.stopped == "interrupt":
                raise KeyboardInterrupt
            return self._gather(plan, outcome.tallies, lambda tally: tally.pooled.mean).derivative

        # The pilots must see the tail, so they get their full size however small n is.
        planning = replace(budget, n=max(budget.n, DEFAULT_N))
        self.measured = MeanSelector(problem, planning).carry_out(estimator, task)
        plan, tallies = self.measured.plan, self.measured.outcome.tallies
        self.sections = min(tally.most_sections for tally in tallies)
        self.means = self._gather(plan, tallies, lambda tally: tally.pooled.mean)
        self.errors = self._gather(plan, tallies, lambda tally: tally.errors(self.sections))

    def estimates(self, value: tuple, grad: tuple, how: str, density: tuple = ()) -> TailEstimates:
        plan, outcome = self.measured.plan, self.measured.outcome
        method, reason, dof = plan.method, f"{how}: {plan.account}", self.sections - 1
        diagnostics = self.measured.diagnostics
        return TailEstimates(
            value,
            grad,
            outcome.n,
            dof,
            outcome.stopped,
            method,
            reason,
            diagnostics,
            density,
            plan.rejected,
        )

    def _gather(self, plan: Plan, tallies: list[Tally], of: Callable[[Tally], Floats]) -> _Means:
        split = {job: job.split(of(tally)) for job, tally in zip(plan.jobs, tallies, strict=True)}
        owners = [(plan.owners[leaf], leaf) for leaf in self.problem.wrt]
        blocks = [split[job].derivative[:, job.columns_of(leaf)] for job, leaf in owners]
        arrays = split[plan.jobs[0]].value, np.concatenate(blocks, axis=1)
        return _Means(*(x.reshape(*self.shape, *x.shape[1:]) for x in arrays))


def _masses_above(outputs: Outputs, level: Level, n: int, sections: int) -> tuple[Floats, Floats]:
    """Each section's part of the mass above a level, and its part if all were alike.

    It covers the first n replications. Sections are those of `Tally.errors`.
    """
    streams, paired = len(outputs.keys), 1 + (outputs.budget.sampling == "antithetic")
    sums, counts, done = np.zeros((*level.point.shape, sections)), np.zeros(sections), 0
    for block in outputs:
        block = block[..., : n // streams - done]
        turns = (done + np.arange(block.shape[-1])) // paired
        owners = (np.repeat(np.arange(streams), len(turns)) if streams > 1 else turns) % sections
        counts += np.bincount(owners, minlength=sections)
        for place, point in np.ndenumerate(level.point):
            z = block[place[0]].ravel()
            sums[place] += np.bincount(owners[z > point], minlength=sections)
            sums[place] += np.bincount(owners[z == point], minlength=sections) * level.share[place]
        if (done := done + block.shape[-1]) * streams >= n - streams + 1:
            break
    masses = sums / counts.sum()
    return masses, masses.sum(axis=-1, keepdims=True) * counts / counts.sum()


def _require_agreement(outputs: Outputs, ranking: Ranking, density: Floats, stderr: Floats) -> None:
    """Raises `NoDensity` if the estimated density disagrees with the sample's spacings.

    The spacings show a gap, or many small atoms, which the density at one point does not.
    """
    noise = np.hypot(1 / np.sqrt(ranking.spacings), stderr / ranking.density)
    with np.errstate(all="ignore"):
        agree = abs(np.log(density / ranking.density)) < 0.1 + 6 * np.minimum(noise, 0.3)
    for output, i in np.argwhere(~agree):
        raise NoDensity(
            f"At the {ranking.alpha[i]:g}-quantile of {outputs.name(output)}, the density is "
            f"estimated as {density[output, i]:.3g} +- {stderr[output, i]:.2g}, but the spacings "
            f"of the sample give {ranking.density[output, i]:.3g}. The law has a gap or many "
            "small atoms there, or n is too small. Raise n, or use dsim.cvar or dsim.cdf."
        )


def _kinks(outputs: Outputs, ranking: Ranking, at_atom: Any) -> list[Diagnostic]:
    """A warning if theta splits the atom at the quantile, where CVaR then has no derivative."""
    if not at_atom.any():
        return []
    problem = outputs.problem
    try:
        job = Job(problem, problem.rule(IPA(), problem.wrt), replace(outputs.budget, sampling="mc"))
    except NotApplicableError:
        return []
    count = min(ranking.n, int(SECTIONS * ranking.n / ranking.level.ties[at_atom].min()), 2**16)
    sample = job.split(job.kernel.values(job.inputs, outputs.budget.key, 0, count)[0])
    for output, i in np.argwhere(at_atom):
        tied = abs(sample.value[output] - ranking.atom[output, i]) <= ranking.margin[output, i]
        slopes = sample.derivative[output][:, tied]
        if tied.any() and (np.ptp(slopes, axis=1) > 1e-7 * abs(slopes).max(axis=1)).any():
            text = (
                f"The CVaR of {outputs.name(output)} has a kink here: theta splits the atom at "
                f"{ranking.atom[output, i]:.10g}, where the tail begins. The result lies between "
                "the slopes on the two sides. Try a theta close by."
            )
            return [Diagnostic(Severity.BIASED, text)]
    return []
