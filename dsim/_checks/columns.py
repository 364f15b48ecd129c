"""Where the parts of a replication lie among the columns of a run."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._engine.budget import Budget
from .._engine.kernel import split_rows
from .._engine.moments import Moments
from .._trace.problem import Problem
from ..estimators.rule import Rule, Sample
from .hidden_jumps import HiddenJump


class Columns:
    """Where the parts of a rule's `Sample` lie among some columns."""

    def __init__(
        self, problem: Problem, rule: Rule, budget: Budget, shapes: Sequence[tuple[int, ...]]
    ) -> None:
        self.problem, self.rule, self.budget, self.shapes = problem, rule, budget, shapes
        self.places = self.split(np.arange(sum(map(math.prod, shapes))))

    @functools.cached_property
    def hidden_jumps(self) -> dict[int, HiddenJump]:
        """The hidden jumps by parameter. There are none here; `Job` searches for them."""
        return {}

    def split(self, columns: Any) -> Any:
        """An array with a row for each column, as a `Sample` without its fault."""
        return Sample._make([*split_rows(columns, self.shapes), None])

    def columns_of(self, leaf: int) -> slice:
        """Where a parameter lies along the derivative's second axis."""
        return self.problem.columns_of(leaf, self.rule.wrt)

    def block(self, columns: Any, leaf: int) -> Any:
        """A parameter's part of the columns, of shape (outputs, *parameter)."""
        part = self.split(columns).derivative[:, self.columns_of(leaf)]
        return part.reshape(len(part), *self.rule.simulation.inputs[leaf].shape)

    def verify(self, moments: Moments) -> None:
        self.rule.enforce_checks(moments.mean[self.places.checks])

    def pairs_cancel(self, columns: Any) -> bool:
        """Whether the replications vary, although the means of their antithetic pairs do not."""
        return False
