"""What the built-in laws have in common: how they take and check their parameters."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .distribution import Distribution
from .misuse import ByKeyword, refuse_mask


class BuiltIn(Distribution, ByKeyword):
    """A law whose attributes are all real parameters, even if they are given as integers."""

    discrete: ClassVar[bool | None] = False
    support_parameters: ClassVar[tuple[str, ...] | None] = ()

    def __init__(self, **parameters: Any) -> None:
        law = type(self).__name__
        super().__init__(**{name: real(law, name, value) for name, value in parameters.items()})

    @staticmethod
    def _is_setting(value: Any) -> bool:
        return False

    def _no_such_parameter(self, name: str) -> ValueError:
        return ValueError(
            f"{type(self).__name__} has no continuous parameter {name!r}. Name one of those in "
            f"{self!r}."
        )


def real(law: str, name: str, value: Any) -> Any:
    """A parameter as a float or an array, or the list that will become one."""
    refuse_mask(value)
    if isinstance(value, int | float | np.integer | np.floating):
        return float(value)
    if isinstance(value, jax.Array | list | tuple):
        return value
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biuf":
        return np.asarray(value, float)
    raise TypeError(f"{law} got {name}={value!r}. Pass a real number or an array of them.")


def exactly_one(law: str, **options: Any) -> dict[str, Any]:
    """The one of two alternative parameters that was given."""
    given = {name: value for name, value in options.items() if value is not None}
    if len(given) != 1:
        raise TypeError(f"{law} takes exactly one of `{'` and `'.join(options)}`, by keyword.")
    return given


def positive(**parameters: Any) -> dict[str, ArrayLike]:
    """The requirements that these parameters be positive."""
    return {f"{name} > 0": value > 0 for name, value in parameters.items()}


def log_power_at_zero(exponent: Array) -> Array:
    """log x^exponent at x = 0, the end of a support."""
    return jnp.where(exponent == 0, 0, jnp.where(exponent > 0, -jnp.inf, jnp.inf))
