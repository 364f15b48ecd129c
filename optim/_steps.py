"""Step sizes and averaging, as optax schedules and transformations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ._checks import check_positive

SCALE_OF_ZERO = 0.1  # a parameter that starts at 0 says nothing of its size

_FIRST_STEP, _LONGEST_STEP = 0.1, 0.25  # as shares of a parameter's scale
FIRST_SCALE = 0.1  # as a share of its first value
_LEARNING = 0.6
_WARY_STEPS = 300


def power_schedule(gain: float, *, power: float = 2 / 3, delay: float = 0.0) -> optax.Schedule:
    """The step sizes gain / (n + delay)^power, for n = 1, 2, ...

    Robbins-Monro converges for a power above 1/2 and up to 1. Below 1, the average of the iterates
    is efficient whatever the gain.
    """
    check_positive("gain", gain)
    check_positive("power", power, zero=True)
    check_positive("delay", delay, zero=True)
    return lambda count: gain / (jnp.asarray(count, float) + 1 + delay) ** power


def harmonic_schedule(gain: float, *, delay: float = 0.0) -> optax.Schedule:
    """The classical gain / (n + delay). It is slow unless gain x curvature exceeds 1/2."""
    return power_schedule(gain, power=1.0, delay=delay)


def robbins_monro(step_size: float | optax.Schedule) -> optax.GradientTransformation:
    """theta <- theta - a(n) gradient (Robbins and Monro, 1951).

    Args:
        step_size: A schedule a(n), or the gain of a `power_schedule`.
    """
    return optax.scale_by_learning_rate(
        step_size if callable(step_size) else power_schedule(step_size)
    )


class PolyakRuppertState(NamedTuple):
    steps: Array
    average: Any


def polyak_ruppert(start: int = 0) -> optax.GradientTransformation:
    """Averages the iterates after the first `start` (Ruppert, 1988; Polyak and Juditsky, 1992).

    Put it last in an `optax.chain`, and read `state[-1].average`. It changes no update.
    """
    check_positive("start", start, zero=True)

    def init(params: Any) -> PolyakRuppertState:
        return PolyakRuppertState(jnp.zeros((), jnp.int32), jax.tree.map(jnp.asarray, params))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, PolyakRuppertState]:
        after = optax.apply_updates(_required(params, "polyak_ruppert"), updates)
        share = 1 / jnp.maximum(state.steps + 1 - start, 1)
        average = jax.tree.map(
            lambda mean, x: mean + share.astype(x.dtype) * (x - mean), state.average, after
        )
        return updates, PolyakRuppertState(state.steps + 1, average)

    return optax.GradientTransformation(init, update)


def memory(step: Array) -> Array:
    """Over how many steps running means extend. Above the power 1/2, averaging is efficient."""
    return 2 + jnp.asarray(step, float) ** 0.7 / 5


class SelfTuningState(NamedTuple):
    """But for `steps`, each field has an entry for each number among the parameters."""

    steps: Array
    length: Array  # of a typical step
    rms: Array  # of the gradient
    trend: Array  # the running mean of gradient / rms
    flips: Array  # how many times in a row the gradient changed its sign, with its last sign
    side: Array  # the parameter's sign; 0 once it has been 0 or changed sign
    largest: Array  # the parameter's size so far
    origin: Any = None  # where it started
    radius: Any = None  # its scale, or the farthest that it has been from there if that is more


def self_tuning(scale: Any = None) -> optax.GradientTransformation:
    """Robbins-Monro with step sizes that it finds itself, in any units of objective or parameter.

    Each parameter moves by length x gradient / rms. Both factors come from earlier steps only, so
    skewed noise does not move the optimum. The length grows while the gradient agrees with its own
    running mean, and shrinks while it disagrees (Kesten, 1958; Jacobs, 1988). It settles where
    step size x curvature is about 5 / n^0.7. No step is longer than half the distance that the
    parameter has come (compare Ivgi, Hinder and Carmon, 2023), or half its `scale`.

    Args:
        scale: How far each parameter may safely move, shaped like them. By default a tenth of
            their first absolute values.
    """

    def init(params: Any) -> SelfTuningState:
        x = ravel_pytree(params)[0]
        size = jnp.where(x == 0, SCALE_OF_ZERO, FIRST_SCALE * abs(x))
        if scale is not None:
            size = jnp.broadcast_to(ravel_pytree(scale)[0], x.shape).astype(x.dtype)
        steps, zero = jnp.zeros((), jnp.int32), jnp.zeros_like(x)
        length = _FIRST_STEP * size
        return SelfTuningState(steps, length, zero, zero, zero, jnp.sign(x), size, x, size)

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, SelfTuningState]:
        gradient, unravel = ravel_pytree(updates)
        x = ravel_pytree(_required(params, "self_tuning"))[0]
        span = memory(state.steps).astype(x.dtype)
        if state.origin is None:  # a state that dsim 0.1.0 stored
            state = state._replace(origin=x, radius=state.largest)

        # Many models fail at 0, so at first a parameter nears it only by shares of what is left.
        side = jnp.where(jnp.sign(x) == state.side, state.side, 0)
        largest = jnp.maximum(state.largest, abs(x))
        boldness = jnp.minimum(state.steps / _WARY_STEPS, 1).astype(x.dtype) ** 3
        reach = jnp.where(side == 0, largest, jnp.maximum(abs(x), boldness * largest))
        sureness = jnp.maximum(abs(state.trend), span**-0.5)
        # Beyond the radius the gradient may vanish. Noise alone must hardly carry x that far.
        radius = jnp.maximum(state.radius, abs(x - state.origin))
        evidence = jnp.clip(state.trend**2, 0.5 / jnp.sqrt(1 + state.steps.astype(x.dtype)), 1)
        longest = _LONGEST_STEP * jnp.minimum(reach * sureness, radius * evidence)
        length = jnp.minimum(state.length, longest)

        rms = jnp.where(state.rms > 0, state.rms, abs(gradient))
        patience = span + state.steps.astype(x.dtype) / 16  # rare large gradients count too
        push = _within(gradient / jnp.where(rms > 0, rms, 1), 2 * jnp.sqrt(patience))
        move = _within(-length * push, 2 * _LONGEST_STEP * jnp.minimum(reach, radius))

        # Around the optimum, push x trend averages -1 / (4 span) at the step size that is sought.
        agreement = _within(push * state.trend + push**2 / (4 * span), 3)
        flips = jnp.sign(push) * jnp.where(push * state.flips < 0, abs(state.flips) + 1, 1)
        bounces = abs(flips) > 4 + 3 * jnp.log2(span)  # too often for chance
        learnt = (
            length * jnp.exp(_LEARNING / jnp.sqrt(span) * agreement) * jnp.where(bounces, 0.5, 1),
            rms * jnp.sqrt(1 + (push**2 - 1) / patience),
            state.trend + (push - state.trend) / span,
        )
        # A gradient of exactly 0, as at a bound, teaches nothing.
        before = state.length, state.rms, state.trend
        length, rms, trend = (jnp.where(push == 0, *x) for x in zip(before, learnt, strict=True))
        history = flips, side, largest, state.origin, radius
        return unravel(move), SelfTuningState(state.steps + 1, length, rms, trend, *history)

    return optax.GradientTransformation(init, update)


def restarted(state: SelfTuningState, x: Any, share: Any) -> SelfTuningState:
    """The state of `self_tuning` for going on from x, with this share of the scale it had."""
    zero, radius = 0 * x, share * state.radius
    length = _FIRST_STEP * radius
    return state._replace(length=length, rms=zero, trend=zero, flips=zero, origin=x, radius=radius)


def _within(x: Array, limit: Array | float) -> Array:
    return jnp.clip(x, -limit, limit)


def _required(params: Any, name: str) -> Any:
    if params is None:
        raise ValueError(f"{name} needs the parameters: call update(updates, state, params).")
    return params
