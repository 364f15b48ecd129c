"""A first-order estimator, written as a model of its own: the slope of the user's model.

The mean of a slope is the gradient at every theta, so any unbiased derivative of it estimates the
Hessian. A kink of the model is a jump of its slope, which the analyses find as they do any other.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._analysis.run import Inputs, substitute
from .._analysis.simulation import Simulation
from .._ir.program import Var
from ..errors import NotApplicableError
from ..fd import FD
from ..glr import GLR
from ..ipa import IPA
from ..mvd import MVD
from ..rule import Estimator, Rule, recast
from ..sf import SF
from .glr_normal import Margins, Shift
from .glr_uniform import ClosedFormGLR, PlainGLR
from .mvd import FixedSupportMVD, MVDTwice
from .retracing import Retracer
from .velocities import divides_by

_LONGEST_DENSE = 4  # the longest g for `auto`: the work grows as its fourth power


@dataclass(frozen=True)
class Slope(ABC):
    """A way to write the first derivative.

    Attributes:
        estimator: The same method at first order. Its rule supplies the constants, and its runs
            check the method's conditions.
        insisted: Whether to warn, and not to refuse, if the method can run but may be biased.
        spare: Whether it is only a fallback for an earlier slope that gave no numbers.
        terms: Which of its optional terms it includes.
    """

    estimator: Any
    insisted: bool = False
    spare: bool = False
    terms: tuple[bool, ...] = ()

    @abstractmethod
    def formula(
        self, rule: Rule, retracer: Retracer, inputs: Inputs, constants: Inputs, b: Array, u: Array
    ) -> Array:
        """The estimate, of shape (outputs, parameters). `b` is the baseline."""

    def constants(self, rule: Rule, inputs: Inputs, tuned: Inputs) -> Sequence[Any]:
        return tuned

    def needed_terms(self, rule: Rule, inputs: Inputs, constants: Inputs, u: Array) -> Array:
        """Which optional terms are not 0 in this replication."""
        raise NotImplementedError

    def second_step(self, rule: Rule, estimator: Estimator | None) -> Estimator | None:
        """The estimator that differentiates the slope, if the user asks for `estimator`."""
        return estimator

    def simulation(self, rule: Rule, constants: Inputs) -> Simulation:
        """The slope as a model. Its inputs are the model's, the constants and the baselines."""
        model, retracer = rule.simulation, Retracer()
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype),
            (model.inputs, list(constants), model.output, model.u),
        )
        program = retracer.program(lambda *xs: self.formula(rule, retracer, *xs).ravel(), *shapes)
        added = program.inputs[len(model.inputs) : -1]
        names = [*model.names, *["a constant"] * len(added)]

        def sibling(function: Callable[..., Any]) -> Simulation:
            other = model.sibling(function)
            inputs = (*other.inputs, *(Var(x.shape, x.dtype) for x in added), other.u)
            return Simulation(replace(other.unfused, inputs=inputs), names, sibling)

        return Simulation(program, names, sibling)


class Scores(Slope):
    """df/dtheta + (f - b) score, for the draws that the rule holds. With none, this is IPA.

    With `spare`, it writes the velocities of the draws in terms of their uniforms.
    """

    def formula(
        self, rule: Rule, retracer: Retracer, inputs: Inputs, constants: Inputs, b: Array, u: Array
    ) -> Array:
        held, model = [node for node, _ in rule.held], rule.simulation
        scales = (var for node in model.draws if node not in held for var in divides_by(node))
        backwards = rule.cheaper_mode() == "reverse" and rule.smooth.isdisjoint(scales)

        def run(theta: Inputs) -> tuple:
            operands = [*substitute(inputs, rule.wrt, theta), u]
            (f,), log_density = retracer.run(model.unfused, operands, held, None, not self.spare)
            return (f, log_density if held else None), f

        jacobian = (jax.jacrev if backwards else jax.jacfwd)(run, has_aux=True)
        (paths, scores), f = jacobian([inputs[i] for i in rule.wrt])
        total = jnp.concatenate([x.reshape(f.size, -1) for x in paths], axis=1)
        if held:
            total += (f - b)[:, None] * jnp.concatenate([x.ravel() for x in scores])
        return total


class Phantoms(Scores):
    """MVD. The analyses use the score function's slope in its place, which has the same jumps."""

    def second_step(self, rule: Rule, estimator: Estimator | None) -> Estimator:
        if not isinstance(estimator, MVD | None):
            raise NotApplicableError("Only MVD can differentiate a first step by MVD.")
        return MVDTwice(options=self.estimator, model=rule.simulation, rows=rule.wrt)


class Shifts(Slope):
    """GLR on normal draws."""

    def formula(
        self, rule: Rule, retracer: Retracer, inputs: Inputs, constants: Inputs, b: Array, u: Array
    ) -> Array:
        return Margins(rule.simulation, rule.wrt).slope(retracer, inputs, constants, b, u)


class Pivots(Slope):
    """GLR-U. Its optional terms are those on the faces at 0 and at 1."""

    def formula(
        self, rule: Rule, retracer: Retracer, inputs: Inputs, constants: Inputs, b: Array, u: Array
    ) -> Array:
        return ClosedFormGLR(self.estimator, rule, retracer, inputs, constants).slope(
            b, u, self.terms
        )

    def needed_terms(self, rule: Rule, inputs: Inputs, constants: Inputs, u: Array) -> Array:
        return ClosedFormGLR(self.estimator, rule, Retracer(), inputs, constants).open_ends(u)


class Differences(Slope):
    """Finite differences. The steps are constants, so that the second step does not move them."""

    def constants(self, rule: Rule, inputs: Inputs, tuned: Inputs) -> Sequence[Any]:
        theta = np.concatenate([np.ravel(inputs[i]) for i in rule.wrt]).astype(float)
        return [replace(self.estimator, common=True).steps(theta, True, np)]

    def formula(
        self, rule: Rule, retracer: Retracer, inputs: Inputs, constants: Inputs, b: Array, u: Array
    ) -> Array:
        (steps,), (theta, unravel) = constants, ravel_pytree([inputs[i] for i in rule.wrt])
        ends = jnp.array([1.0, -1.0 if self.estimator.scheme == "central" else 0.0])

        def f(move: Array) -> Array:
            operands = [*substitute(inputs, rule.wrt, unravel(theta + move)), u]
            return retracer.run(rule.simulation.unfused, operands)[0][0]

        moves = (ends[:, None, None] * jnp.diag(steps)).reshape(-1, theta.size)
        upper, lower = jnp.split(jax.lax.map(f, moves), 2)
        return (upper - lower).T / ((ends[0] - ends[1]) * steps)


def slopes_for(estimator: Estimator | None) -> Sequence[Slope]:
    """The forms that a method's first step can take. A parameter tries them in turn."""
    if isinstance(estimator, IPA):
        return [Scores(estimator, insisted=True, spare=spare) for spare in (False, True)]
    if isinstance(estimator, SF):
        return [Scores(replace(estimator, proposal=None), insisted=True)]
    if isinstance(estimator, MVD):
        return [Phantoms(recast(estimator, FixedSupportMVD, hold="all"))]
    if isinstance(estimator, FD):
        return [Differences(estimator, insisted=True)]
    if isinstance(estimator, GLR):
        return [*_by_glr(estimator), Scores(SF(hold="needed"))]
    return [
        Scores(IPA()),
        Scores(IPA(), spare=True),
        Scores(SF(hold="needed")),
        *_by_glr(GLR(), _LONGEST_DENSE),
        Scores(SF()),
        Phantoms(FixedSupportMVD()),
    ]


def _by_glr(glr: GLR, longest_dense: float = math.inf) -> list[Slope]:
    plain = recast(glr, PlainGLR, conditional=False)
    shapes = replace(plain, diagonal=True), replace(plain, diagonal=False, longest=longest_dense)
    methods = (method for method in shapes if glr.diagonal in (None, method.diagonal))
    pivots: list[Slope] = [Pivots(method, terms=(True, True)) for method in methods]
    return pivots if glr.g or glr.uniforms or glr.score else [Shifts(Shift()), *pivots]
