"""Makes some draws once, and hands them to the rest of the model as further parameters.

SPA and GLR rerun the model many times while they move a few uniforms. A draw that they need not
move should not be made again: a gamma draw costs as much as fifty exponential ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from ._analysis.jumps import form_of, inverse_cdf_program
from ._analysis.run import Aux, Inputs, Run
from ._analysis.simulation import Simulation
from ._ir.flow import Flow, prune
from ._ir.program import Node, Program
from .errors import NotApplicableError
from .rule import Rule

# (model, indices of the inputs to differentiate, those that are continuous draws) -> rule.
Method = Callable[[Simulation, tuple[int, ...], tuple[int, ...]], Rule]


def given_draws(
    method: Method,
    simulation: Simulation,
    wrt: tuple[int, ...],
    costly: bool,
    keep: Callable[[type], bool] = lambda law: False,
) -> Rule:
    """The rule of `method`, conditional on the discrete draws that theta does not move.

    With `costly`, it also conditions on the continuous draws whose inverse CDF iterates, and raises
    `NotApplicableError` if there are none. Draws whose law satisfies `keep` stay in the model.
    """
    program = simulation.unfused
    flow = Flow(program)
    random, moved = flow.downstream([simulation.u]), flow.downstream(simulation.variables(wrt))

    def wanted(node: Node) -> bool:
        if node.name != "draw" or random.intersection(node.inputs[1:]) or keep(form_of(node).kind):
            return False
        if form_of(node).kind.discrete:
            return node.outputs[0] not in moved
        return costly and form_of(node).kind.discrete is False and _iterates(node)

    draws = list(filter(wanted, program.nodes))
    if draws:
        fresh = {node.origin for node in simulation.fresh}
        draws = [node for node in draws if node.origin in fresh]
    first = len(simulation.inputs)
    continuous = tuple(first + i for i, n in enumerate(draws) if not form_of(n).kind.discrete)
    if costly and (simulation.window or not continuous):  # a window must see its own draws
        raise NotApplicableError("The model has no slow draw, such as a gamma, to condition on.")
    if not draws:
        return method(simulation, wrt, ()).on(simulation, wrt)

    made = tuple(node.outputs[0] for node in draws)
    rest = tuple(node for node in program.nodes if node not in draws)
    inner = simulation.rewritten(
        Program((*simulation.inputs, *made, simulation.u), rest, program.outputs)
    )
    rule = method(inner, (*wrt, *continuous), continuous)
    outer = prune(replace(program, outputs=made))

    def complete(given: Inputs, u: Array) -> tuple[list[Array], Array]:
        values, aux = Run(simulation).start(given[:first], u, outer)
        return [*given[:first], *values, *given[first:]], aux.fault

    def replicate(given: Inputs, u: Array, spare: Array) -> tuple[Array, Aux]:
        inputs, fault = complete(given, u)
        value, aux = rule.replicate(inputs, u, spare)
        return value, aux._replace(fault=jnp.where(fault != 0, fault, aux.fault))

    def measure(inputs: Inputs, u: Array) -> Sequence[Any]:
        return rule.tuning.measure(complete(inputs, u)[0], u) if rule.tuning else ()

    tuning = rule.tuning and rule.tuning._replace(measure=measure)
    return replace(rule, replicate=replicate, tuning=tuning).on(simulation, wrt)


def _iterates(node: Node) -> bool:
    return any(inner.name in ("while", "scan") for inner, _ in inverse_cdf_program(node).walk())
