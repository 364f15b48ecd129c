"""Checks of single arguments."""

import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import optax


def check_positive(name: str, value: Any, zero: bool = False) -> None:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf and (value or zero)):
        kind = "a number, 0 or more" if zero else "a positive number"
        raise ValueError(f"{name} must be {kind}, but is {value!r}.")


def whole(name: str, value: Any) -> int:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 1 <= float(value) < 2**62 and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number, at least 1, but is {value!r}.")
    return int(value)


def check_optimizer(optimizer: Any, theta: Any) -> optax.GradientTransformation:
    """As a transformation that accepts `value`, once a step of it has been traced."""
    methods = [getattr(optimizer, name, None) for name in ("init", "update")]
    if isinstance(optimizer, type) or not all(map(callable, methods)):
        raise TypeError(
            "optimizer must be an optax transformation, such as optax.adam(0.01) or "
            f"dsim.optim.robbins_monro(0.1), but is {optimizer!r}."
        )
    errors = []
    # Its type does not tell whether it takes `value`: MultiSteps does, and SAM does not.
    for kind in (optax.GradientTransformationExtraArgs, optax.GradientTransformation):
        candidate = optax.with_extra_args_support(kind(*methods))
        try:
            jax.eval_shape(functools.partial(first_update, candidate), theta, 1.0)
        except (TypeError, ValueError, AttributeError) as error:
            errors.append(error)
        else:
            return candidate
    raise TypeError(
        "This optimizer cannot take a step from theta, a noisy gradient and a noisy `value`, which "
        "is all that a search gives it. optax.lbfgs and line searches need an exact objective as "
        "`value_fn`, and optax.lookahead needs parameters of its own kind. Leave `optimizer` out, "
        "or use one such as optax.adam; or write your own loop around dsim.surrogate, with a fixed "
        f"key. It said: {errors[-1]}"
    ) from errors[-1]


def first_update(optimizer: Any, theta: Any, value: Any) -> Any:
    state = jax.tree.map(jnp.asarray, optimizer.init(theta))
    return optimizer.update(theta, state, theta, value=value)
