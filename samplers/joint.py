"""The base class of the laws of random vectors."""

from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .builtin import real
from .distribution import as_numbers
from .marker import Form
from .misuse import ByKeyword, as_uniforms
from .roots import epsilon


class Joint(ByKeyword):
    """The law of a vector. It is built from scalar draws, which are what estimators see.

    Attributes:
        extra_uniforms: How many uniforms a draw needs besides one for each coordinate.
    """

    extra_uniforms: ClassVar[int] = 0

    def __init__(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            setattr(self, name, as_numbers(real(type(self).__name__, name, value)))

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(
            cls, lambda law: (list(vars(law).values()), Form(cls, tuple(vars(law)), ())), Form.fill
        )

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value}" for name, value in vars(self).items())
        return f"{type(self).__name__}({listed})"

    def _require(self, condition: str, holds: Any, cure: str = "Pass a value in range.") -> None:
        """Refuse known values at once. Traced ones fail a requirement of a scalar draw."""
        if not isinstance(holds, jax.core.Tracer) and not np.all(holds):
            raise ValueError(f"{type(self).__name__} needs {condition}, but got {self!r}. {cure}")

    def _split(self, u: ArrayLike) -> tuple[Array, Array]:
        """The extra uniforms, and those of the coordinates."""
        u, extra = as_uniforms(self, u), self.extra_uniforms
        if u.ndim == 0 or u.shape[-1] <= extra:
            raise ValueError(
                f"{type(self).__name__} got uniforms of shape {u.shape}. For d variables, pass "
                f"{f'd + {extra}' if extra else 'd'} along the last axis."
            )
        return u[..., :extra], u[..., extra:]


def below_one(v: Array) -> Array:
    """Keeps a copula's output from rounding to 1, where a marginal's quantile is infinite."""
    return v * (1 - 2 * epsilon())
