"""Signs, in the numbers of a run, that an estimate or its error bar is not to be trusted."""

import inspect
import warnings
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from scipy.special import stdtrit

from .._engine.budget import Budget
from .._engine.moments import Moments
from .._engine.runs import Tally
from .._trace.problem import Problem
from ..estimators import SF
from ..estimators._analysis.edges import EDGE_GAPS
from ..estimators._analysis.hidden_jumps import smooth_region
from ..estimators._analysis.jumps import describe
from ..estimators._analysis.run import Divisor
from ..estimators._analysis.simulation import Simulation
from ..estimators._ir.source import is_library, location
from ..estimators.errors import BiasWarning, VarianceWarning
from ..estimators.rule import Rule
from .columns import Columns
from .hidden_jumps import HiddenJump
from .precision import lost_spread
from .staircases import find_staircase
from .tiny_shapes import doubts

FEW = 10  # a variance that rests on fewer values is a guess
_SIGNIFICANCE = 1e-7
_EXPLOSION = 1e8
_CURE = "Raise n, or try another method (see dsim.compare)."


class Severity(IntEnum):
    NONE = 0
    SPARSE = 1  # more replications would cure it
    WILD = 2  # only another method would
    BIASED = 3
    FAILED = 4


class Diagnostic(NamedTuple):
    """One reason not to trust an estimate, with the text of its warning."""

    severity: Severity
    text: str
    shared_by: tuple[str, ...] = ()  # other methods that would have it too
    # A tag, for callers that know when such a diagnostic is harmless.
    sign: Literal["", "edge", "silence", "staircase"] = ""

    def warn(self) -> None:
        warn(self.text, BiasWarning if self.severity >= Severity.BIASED else VarianceWarning)


def warn(text: str, category: type[Warning]) -> None:
    """Issues a warning that points at the user's own call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and is_library(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


def value_diagnostics(job: Columns, tally: Tally) -> Iterator[Diagnostic]:
    """Yields the diagnostics of the mean: heavy tails, rare events, a wrong `conditional`."""
    moments, problem = tally.pooled, job.problem
    places = problem.as_output(job.places.value)
    leaves = zip(jax.tree.leaves_with_path(places), problem.output_variables(), strict=True)
    for (path, columns), var in leaves:
        name = "the output" + jax.tree_util.keystr(path)
        cure = "Raise n, or sample its tail more often with SF(proposal=...)."
        yield from _tails(moments, columns, name, cure)
        constant = np.size(columns) and not moments.squares[columns].any()
        random = var in problem.simulation.random and moments.count >= 100
        if constant and random and not job.pairs_cancel(columns):
            yield Diagnostic(
                Severity.SPARSE,
                f"All replications gave the same value of {name}, so its error bar is 0. If it "
                f"can vary, the event is too rare for this n. {cure}",
            )
    if _off_centre(job, moments, job.places.residual):
        yield Diagnostic(
            Severity.BIASED,
            "SPA is biased: `conditional` does not have the mean of the model, so it is not a "
            "conditional expectation of it.",
        )


def model_diagnostics(problem: Problem, budget: Budget, n: int) -> Iterator[Diagnostic]:
    """What is wrong with the model itself, whatever the method, if it is run n times."""
    yield from shared_noise(problem)
    yield from precision_diagnostics(problem, budget)
    with budget.precision():
        texts = doubts(problem, problem.wrt, n)
    yield from (Diagnostic(Severity.BIASED, text) for text in texts)


def shared_noise(problem: Problem) -> Iterator[Diagnostic]:
    """Yields a warning if the model has random numbers that do not come from `u`."""
    simulation = problem.simulation
    bits = (node for node in simulation.around if node.name == "random_bits")
    fixed = [node for node in bits if node.outputs[0] not in simulation.random]
    causes = [f"`jax.random` at {location(node)} has a fixed key" for node in fixed[:1]]
    causes += ["The model draws from `np.random` or `random`, only once"] * problem.drew_outside
    for cause in causes:
        yield Diagnostic(
            Severity.BIASED,
            f"{cause}, so all replications get the same numbers from it. Make draws from `u`. If "
            "the numbers are meant to be fixed, make them outside the model.",
        )


def precision_diagnostics(problem: Problem, budget: Budget) -> Iterator[Diagnostic]:
    if text := lost_spread(problem, budget):
        yield Diagnostic(Severity.BIASED, text)


def staircase_diagnostics(problem: Problem, leaf: int, budget: Budget) -> Iterator[Diagnostic]:
    """Yields a warning if the mean has steps in this parameter. No unbiased method sees them."""
    if found := find_staircase(problem, leaf, budget):
        yield Diagnostic(
            Severity.BIASED,
            f"The mean is a staircase in {problem.simulation.names[leaf]}, which moves "
            f"{describe(found.jump)} that no continuous draw smooths. This derivative is the slope "
            "between the steps, and leaves the steps out. For the slope over several of them, use "
            f"method=dsim.estimators.FD(step={found.width:g}); or add continuous noise to what is "
            "compared.",
            sign="staircase",
        )


def gradient_diagnostics(job: Columns, tally: Tally, leaf: int) -> Iterator[Diagnostic]:
    """Yields the diagnostics of the derivative in one parameter."""
    rule, moments = job.rule, tally.pooled
    method, name = rule.method.upper(), rule.simulation.names[leaf]
    places = job.places
    columns = places.derivative[:, job.columns_of(leaf)]
    influenced = rule.simulation.flow.downstream(rule.simulation.variables([leaf]))
    size = abs(np.asarray(job.problem.inputs[leaf])).ravel()
    size = np.where(size == 0, 1, size)

    yield from _hidden_jumps(job, moments, leaf)
    near = zip(EDGE_GAPS, moments.mean[places.edges], strict=False)
    if gaps := [gap for gap, draws in near if draws and moments.count * gap < FEW]:
        yield Diagnostic(
            Severity.BIASED if gaps[-1] == EDGE_GAPS[-1] else Severity.SPARSE,
            f"{method} may be biased: a probability or a rate is within {gaps[-1]:g} of the edge "
            "of its range, and the method misses the outcomes that this makes rare.",
            shared_by=("sf", "glr", "spa"),
            sign="edge",
        )
    if rule.centred and _off_centre(job, moments, places.scores[:, job.columns_of(leaf)], size):
        yield Diagnostic(
            Severity.BIASED,
            f"{method} may be biased: the score in {name} does not average 0, as it must. An "
            "outcome is too rare to be seen, a support moves, or a `log_prob` is wrong.",
        )

    if not job.problem.view.divided:
        yield from _derivative_tails(job.problem, moments, columns, method, name)
    spread = np.sqrt(moments.variance)
    scale = spread[places.value] + 1e-6 * abs(moments.mean[places.value])
    exploded = spread[columns] * np.minimum(size, 1) > _EXPLOSION * scale[:, None]
    if rule.pathwise and (exploded & moments.varies[places.value, None]).any():
        yield Diagnostic(
            Severity.WILD,
            f"The pathwise derivative in {name} is over {_EXPLOSION:.0e} times as spread out as "
            "the output, as happens in a chaotic recursion. No n will do: use a method that "
            'differentiates the laws of the draws, such as method="sf".',
        )
    silent = not (moments.mean[columns].any() or moments.squares[columns].any())
    exact = job.budget.sampling == "antithetic" or rule.simulation.output not in influenced
    if silent and columns.size and not (exact or rule.bias) and moments.count >= 100:
        yield Diagnostic(
            Severity.SPARSE,
            f"Every replication gave a derivative of 0 in {name}, so its error bar is 0. Unless "
            f"it is exactly 0, it comes from an event that is too rare for this n. {_CURE}",
            sign="silence",
        )


def _hidden_jumps(job: Columns, moments: Moments, leaf: int) -> Iterator[Diagnostic]:
    rule, causes = job.rule, []
    for divisor, (negative, positive) in zip(rule.divisors, job.places.signs, strict=True):
        if leaf not in divisor.movers or not _crosses(job, moments, negative, positive):
            continue
        if divisor.heavy:
            name = rule.simulation.names[leaf]
            yield Diagnostic(Severity.WILD, no_variance(rule.method, name, divisor))
        elif not divisor.steep:
            what = "a divisor, or the argument of a logarithm, that crosses zero"
            causes.append(f"{what} at {divisor.line}.")
    n = moments.count if job.budget.tolerant else max(moments.count, job.budget.n)
    yield from hidden_jump_diagnostics(
        rule, leaf, None if causes else job.hidden_jumps.get(leaf), n
    )
    yield from (_biased_by(rule, leaf, cause) for cause in causes)


def hidden_jump_diagnostics(
    rule: Rule, leaf: int, jump: HiddenJump | None, n: int
) -> Iterator[Diagnostic]:
    """Yields a warning of a hidden jump, unless enough of n replications land on its slope."""
    if jump and n * jump.share < FEW:
        yield _biased_by(
            rule,
            leaf,
            "a jump that compares nothing, or a slope so steep that hardly a replication lands on "
            f"it{jump.line and ', probably at '}{jump.line}. A jump that is written as a "
            "comparison (`jnp.where`, `jnp.sign`) can be followed.",
        )


def _biased_by(rule: Rule, leaf: int, cause: str) -> Diagnostic:
    text = f"{rule.method.upper()} may be biased: {rule.simulation.names[leaf]} moves {cause}"
    by_laws = () if _only_through_laws(rule.simulation, leaf) else ("sf", "mvd")
    return Diagnostic(Severity.BIASED, text, shared_by=("ipa", "glr", "spa", *by_laws))


def no_variance(method: str, name: str, divisor: Divisor) -> str:
    return (
        f"The {method.upper()} derivative in {name} has a heavy tail and no variance, so its error "
        f"bar is probably too narrow: at {divisor.line}, the argument comes arbitrarily close to a "
        "point of infinite slope. Keep it a little away, as in "
        '`jnp.sqrt(jnp.maximum(v, 0) + 1e-4)`, or use method="fd".'
    )


def _only_through_laws(simulation: Simulation, leaf: int) -> bool:
    """Whether holding every draw leaves no place in which a jump could hide."""
    region = smooth_region(simulation, leaf, SF().held(simulation, [leaf]))
    return not (region.abrupt or region.bends)


def derivative_tails(
    problem: Problem, moments: Moments, places: Any, method: str
) -> list[Diagnostic]:
    """The diagnostics of the derivatives' tails.

    `places` gives the column of each derivative, with the parameters along its last axis.
    """
    names = problem.simulation.names
    parts = ((places[..., problem.columns_of(leaf)], names[leaf]) for leaf in problem.wrt)
    found = (_derivative_tails(problem, moments, at, method.upper(), name) for at, name in parts)
    return [diagnostic for diagnostics in found for diagnostic in diagnostics]


def _derivative_tails(
    problem: Problem, moments: Moments, columns: Any, method: str, name: str
) -> Iterator[Diagnostic]:
    rounding = max(1e-7, np.finfo(problem.simulation.output.dtype).eps ** 0.5)
    noisy = np.sqrt(moments.variance[columns]) > rounding * abs(moments.mean[columns])
    return _tails(moments, columns[noisy], f"the {method} derivative in {name}", _CURE)


def _crosses(job: Columns, moments: Moments, negative: int, positive: int) -> bool:
    """Whether a divisor changes sign: the counts of both its signs then vary.

    In an antithetic pair the changes may cancel, and show as a mean that is no whole number.
    """
    if job.budget.sampling == "antithetic" and (moments.mean[[negative, positive]] % 1).all():
        return True
    return bool(moments.varies[negative] and moments.varies[positive])


def _off_centre(job: Columns, moments: Moments, columns: Any, size: Any = 1.0) -> bool:
    """Whether columns that have mean zero are too far from it for chance."""
    limit = -stdtrit(moments.count - 1, _SIGNIFICANCE / max(np.size(columns), 1))
    mean, stderr = abs(moments.mean[columns]), np.sqrt(moments.variance[columns] / moments.count)
    rounding = 1e-9 if job.problem.simulation.output.dtype == np.float64 else 1e-5
    return moments.count >= 100 and bool(np.any((mean > limit * stderr) & (mean * size > rounding)))


def _tails(moments: Moments, columns: Any, name: str, cure: str) -> Iterator[Diagnostic]:
    support, index = np.ravel(moments.support[columns]), np.ravel(moments.tail_index[columns])
    heavy = (index < 2) & (support < min(10 * FEW, moments.count / 100))
    if heavy.any():
        yield Diagnostic(
            Severity.WILD,
            f"The tail of {name} is heavy (index {index[heavy].min():.1f}; at 2 or less there is "
            f"no variance), so its error bar is probably too narrow. {cure}",
        )
    elif (support < min(FEW, moments.count / 100)).any():
        yield Diagnostic(
            Severity.SPARSE,
            f"The error bar of {name} rests on about {max(1, round(support.min()))} of the "
            f"replications, and may be too narrow. {cure}",
        )
