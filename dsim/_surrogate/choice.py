"""The selector for a surrogate. It can run no pilot, so it judges a method by the program."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from .._checks.diagnostics import Diagnostic, Severity
from .._select.selector import LADDER, Rung, Selector, Trial
from ..estimators._analysis.divisors import hides_a_sign
from ..estimators._analysis.edges import edge_prone
from ..estimators._distributional import Distributional
from ..estimators._ir.loops import bound_loops
from ..estimators.errors import NotApplicableError
from ..estimators.rule import Estimator, Rule

_MANY_PARAMETERS = 64


class Unpiloted(NamedTuple):
    """A job that is never run, and so holds only its rule."""

    rule: Rule


class SurrogateSelector(Selector[Unpiloted]):
    has_wrt = False

    def rungs(self) -> Iterator[Rung]:
        """Yields one method for all the parameters first, since each costs a pass of its own."""
        methods = [each for rung in LADDER for each in rung]
        for estimator in methods:
            # SPA and GLR are tried only for jumps that no earlier method can handle.
            needless = any(self.trials.values()) and not isinstance(estimator, Distributional)
            if self.pending() and not needless and self.usable(estimator, self.wrt) == self.wrt:
                yield [(estimator, self.wrt)]
        untried = self.pending(lambda _: True)
        for estimator in methods:
            wanted = self.pending() if isinstance(estimator, Distributional) else self.pending(bool)
            yield [(estimator, self.usable(estimator, [i for i in wanted if i in untried]))]

    def rules(self, estimator: Estimator, wrt: tuple[int, ...]) -> Iterator[Rule]:
        """Yields only the method's most general form, since no run can test another."""
        return self.admitted(
            estimator, lambda: _reversible(estimator, self.problem.rule(estimator, wrt))
        )

    def job(self, rule: Rule) -> Unpiloted:
        return Unpiloted(rule)

    def pilot(self, job: Unpiloted) -> dict[int, Trial]:
        """Judges the rule by its program, without running it."""
        rule = job.rule
        hidden = any(hides_a_sign(rule.simulation.flow, divisor) for divisor in rule.divisors)
        at_edge = rule.scored and any(edge_prone(*item) for item in rule.held)
        trial = Trial(job, variance=1.0 + at_edge)
        if hidden:
            trial = trial._replace(
                diagnostic=Diagnostic(Severity.BIASED, "A division may hide a jump.")
            )
        elif at_edge:
            trial = trial._replace(
                diagnostic=Diagnostic(Severity.WILD, "A probability may be 0 or 1.")
            )
        return dict.fromkeys(rule.wrt, trial)


def _reversible(estimator: Estimator, rule: Rule) -> Rule:
    """The rule, in a form that allows reverse mode if it has many parameters.

    JAX differentiates a `while` loop only forwards, once for each parameter. But a loop that draws
    afresh in each turn cannot outlast the uniforms, so it can be rewritten as a scan.
    """
    simulation = rule.simulation
    if rule.shape[1] <= _MANY_PARAMETERS or rule.mode or rule.possible_modes() != ["forward"]:
        return rule
    loops = {node for draw in simulation.fresh for node in simulation.around[draw]}
    program = bound_loops(simulation.program, simulation.u.size + 2, loops.__contains__)
    bounded = simulation.rewritten(program)
    bounded.fresh = simulation.fresh  # the same draws, but their counter is now hidden in a branch
    with contextlib.suppress(NotApplicableError):
        other = estimator.rule(bounded, rule.wrt)
        if "reverse" in other.possible_modes():
            return other
    return rule
