"""A first-order estimator, written as a model of its own: the slope of the user's model.

The mean of a slope is the gradient at every theta, so any unbiased derivative of it estimates the
Hessian. A kink of the model is a jump of its slope, which the analyses find as they do any other.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .ipa import IPA
from .program import Var
from .retracing import Retracer
from .rule import Estimator, Inputs, Rule, substitute
from .sf import SF
from .shift import Margins, Shift
from .simulation import Simulation
from .velocities import divides_by

# (retracer, inputs, constants, baseline, u) -> an array of shape (outputs, parameters)
Formula = Callable[[Retracer, Inputs, Inputs, Array, Array], Array]


@dataclass(frozen=True)
class Slope(ABC):
    """A way to write the first derivative.

    Attributes:
        estimator: The same method at first order. Its rule supplies the constants, and its runs
            check the method's conditions.
    """

    estimator: Estimator

    @abstractmethod
    def formula(self, rule: Rule, form: Hashable) -> Formula: ...

    def form(self, rule: Rule, inputs: Inputs, constants: Inputs) -> Hashable:
        """What the formula needs to know of the numbers, before it is traced."""
        return None

    def second_step(self, rule: Rule, estimator: Estimator | None) -> Estimator | None:
        """What differentiates the slope, if the user asks for `estimator`."""
        return estimator

    def simulation(self, rule: Rule, form: Hashable, constants: Inputs) -> Simulation:
        """Its inputs are the model's, the constants, and a baseline for each output."""
        model, retracer, formula = rule.simulation, Retracer(), self.formula(rule, form)
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype),
            (model.inputs, list(constants), model.output, model.u),
        )
        program = retracer.program(lambda *given: formula(retracer, *given).ravel(), *shapes)
        added = program.inputs[len(model.inputs) : -1]

        def sibling(function: Callable[..., Any]) -> Simulation:
            other = model.sibling(function)
            inputs = (*other.inputs, *(Var(x.shape, x.dtype) for x in added), other.u)
            return Simulation(replace(other.unfused, inputs=inputs), names, sibling)

        names = [*model.names, *["a constant"] * len(added)]
        return Simulation(program, names, sibling)


@dataclass(frozen=True)
class Scores(Slope):
    """df/dtheta + (f - b) score, for the draws that the rule holds. With none, this is IPA."""

    by_value: bool = True

    def formula(self, rule: Rule, form: Hashable) -> Formula:
        held, program = [node for node, _ in rule.held], rule.simulation.unfused
        scales = (var for n in rule.simulation.draws if n not in held for var in divides_by(n))
        backwards = rule.cheaper_mode() == "reverse" and rule.smooth.isdisjoint(scales)
        jacobian = jax.jacrev if backwards else jax.jacfwd

        def slope(retracer: Retracer, inputs: Inputs, _: Inputs, b: Array, u: Array) -> Array:
            def run(theta: Inputs) -> tuple:
                operands = [*substitute(inputs, rule.wrt, theta), u]
                (f,), log_density = retracer.run(program, operands, held, by_value=self.by_value)
                return (f, log_density if held else None), f

            (paths, scores), f = jacobian(run, has_aux=True)([inputs[i] for i in rule.wrt])
            total = jnp.concatenate([x.reshape(f.size, -1) for x in paths], axis=1)
            if held:
                total += (f - b)[:, None] * jnp.concatenate([x.ravel() for x in scores])
            return total

        return slope


@dataclass(frozen=True)
class Shifts(Slope):
    def formula(self, rule: Rule, form: Hashable) -> Formula:
        return partial(Margins.slope, Margins(rule.simulation, rule.wrt))


# `auto` takes a parameter down this list, until both steps pass a pilot.
LADDER: Sequence[Slope] = (
    Scores(IPA()),
    Scores(SF(hold="needed")),
    Shifts(Shift()),
    Scores(SF()),
    Scores(IPA(), by_value=False),
)


def slopes_for(estimator: Estimator | None) -> Sequence[Slope]:
    """The forms that a method's first step can take, to be tried in turn."""
    if estimator is None or estimator.name == "spa":
        return LADDER
    if isinstance(estimator, IPA):
        return Scores(estimator), Scores(estimator, by_value=False)
    if estimator.name == "glr":
        return Scores(SF(hold="needed")), Shifts(Shift())
    return (Scores(estimator),)
