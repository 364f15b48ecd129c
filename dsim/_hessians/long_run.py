"""The Hessian of a long-run mean m = E R / E D, from that of an ordinary mean.

Let Y = R - (m + m' (theta - theta0)) D, with m and its gradient m' taken at theta0. Then there

    m'' = (E Y)'' / E D.

R and D are the reward and the duration of a cycle, or of a run after its burn-in.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._chain import Chain, Goal, advance, built, first_state, has_stopped
from .._display.names import flat
from .._engine.moments import Floats
from .._model import count_uniforms
from .._results import Hessian
from .._trace.arguments import lists_as_arrays, select


class Tangent(NamedTuple):
    """The long-run mean to first order, in flat arrays."""

    theta: Any  # (parameters,)
    mean: Any  # (outputs,)
    slope: Any  # (outputs, parameters)

    @classmethod
    def of(cls, theta: Any, keys: Any, value: Any, grad: Any) -> "Tangent":
        at = flat(select(lists_as_arrays(theta), keys)).astype(float)
        return cls(at, flat(value), _jacobian(value, grad))


def _jacobian(value: Any, grad: Any) -> Floats:
    """A tree shaped like `grad`, as an array of shape (outputs, parameters)."""
    structure: Any
    outputs, structure = jax.tree.flatten(value)
    parts = zip(outputs, structure.flatten_up_to(grad), strict=True)
    return np.block(
        [[np.reshape(x, (np.size(y), -1)) for x in jax.tree.leaves(part)] for y, part in parts]
    )


def residual_goal(goal: Goal, keys: Any) -> Any:
    """The goal whose output is Y, and then D. Its first further argument is a `Tangent`."""
    chain = goal.chain

    def init(theta: Any, *given: Any) -> tuple:
        u, (_, *args) = (None, given) if chain.init_uniforms is None else (given[0], given[1:])
        return first_state(chain, theta, u, tuple(args)), 0

    def step(theta: Any, state: tuple, u: Any, tangent: Tangent, *args: Any) -> tuple:
        x, reward, duration = advance(chain, theta, state[0], u, args)
        rate = tangent.mean + tangent.slope @ (ravel_pytree(select(theta, keys))[0] - tangent.theta)
        gains = jnp.append(ravel_pytree(reward)[0] - rate * duration, duration)
        return (x, state[1] + 1), jnp.where(state[1] >= goal.burn_in, gains, 0)

    def stop(theta: Any, state: tuple, _: Tangent, *args: Any) -> Any:
        return has_stopped(goal, theta, state[0], args)

    def make() -> Any:
        first = None if chain.init_uniforms is None else count_uniforms(chain.init_uniforms)
        own = Chain(init, step, count_uniforms(chain.uniforms), init_uniforms=first)
        if goal.stop:
            return own.until(stop, max_steps=goal.steps)
        return own.horizon(goal.burn_in + goal.steps)

    return built(chain, (residual_goal, goal, repr(keys)), make)


def ratio_hessian(errors: Tangent, residual: Hessian) -> tuple[Floats, Floats]:
    """m'' and its standard error, of shape (outputs, parameters, parameters).

    m and m' have these `errors`, from replications of their own. Errors that come from
    the same replications are added in full, so the result is an upper bound.
    """
    second, stderr = residual._matrices()
    duration, duration_slope = residual.value[-1], _jacobian(residual.value, residual.grad)[-1]
    estimate = second[:-1] / duration
    own = stderr[:-1] + abs(estimate) * residual.value_stderr[-1]
    crossed = errors.slope[:, :, None] * abs(duration_slope)
    inherited = errors.mean[:, None, None] * abs(second[-1]) + crossed + crossed.mT
    return estimate, np.hypot(own, inherited) / duration
