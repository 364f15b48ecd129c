"""The base class of all distributions."""

from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .autodiff import derivative
from .inversion import cdf_of_quantile, continuous_quantile, integer_quantile
from .marker import Form, draw_p, invert
from .misuse import as_uniforms, refuse_mask


class WeakDerivative(NamedTuple):
    """dE h(X)/dparameter = c E[h(plus) - h(minus)]. `None` stands for the draw X itself."""

    c: ArrayLike
    plus: Array | None
    minus: Array | None

    def map(self, function: Callable[[Array], Array]) -> "WeakDerivative":
        """The weak derivative of function(X), for a function free of the parameter."""
        return WeakDerivative(self.c, *jax.tree.map(function, (self.plus, self.minus)))


class Distribution:
    """A law on the real line, sampled by its inverse CDF.

    A subclass defines `inverse_cdf` and `log_prob`, or `cdf` alone, elementwise in JAX. Its
    parameters are its attributes that hold floats or arrays; the keywords given to the default
    constructor become attributes.

    Attributes:
        discrete: Whether the law lives on the integers. If `None`, dsim looks for jumps in
            `inverse_cdf`.
        support_parameters: The parameters that move the support. If `None`, the score function
            tests for this while it runs.
        vector_parameters: The parameters whose last axis belongs to a single draw.
        edge_parameters: The probabilities and rates that make an outcome impossible at an end
            of their range, where the score function fails.
    """

    discrete: ClassVar[bool | None] = None
    support_parameters: ClassVar[tuple[str, ...] | None] = None
    vector_parameters: ClassVar[tuple[str, ...]] = ()
    edge_parameters: ClassVar[tuple[str, ...]] = ()

    def __init__(self, **parameters: Any) -> None:
        vars(self).update({name: _stored(value) for name, value in parameters.items()})
        self._check()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, take_apart, Form.fill)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"{type(self).__name__} has no attribute {name!r}. If it is a parameter, pass it "
            "to the constructor by keyword."
        )

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value}" for name, value in vars(self).items())
        return f"{type(self).__name__}({listed})"

    def sample(self, u: ArrayLike) -> Array:
        """One draw for each uniform in `u`, broadcast against the parameters."""
        _, form = take_apart(self)
        return draw_p.bind(*self._operands(as_uniforms(self, u)), form=form)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        """The least x with cdf(x) >= u. Models call `sample`, which estimators can see."""
        self._needs("cdf", to_get="inverse_cdf")
        quantile = integer_quantile if self.discrete else continuous_quantile
        _, form = take_apart(self)
        return quantile(
            lambda x, *theta: form.fill(theta).cdf(x),
            lambda *theta: as_floats(*form.fill(theta).support()),
            *self._operands(u),
        )

    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        self._needs("inverse_cdf", to_get="cdf")
        _, form = take_apart(self)
        return cdf_of_quantile(partial(invert, form=form), bool(self.discrete), *self._operands(x))

    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density, or of the probability if the law is discrete."""
        self._needs("cdf", to_get="log_prob")
        x, low, high = as_floats(x, *self.support())
        outside = (x < low) | (x > high)
        if self.discrete:
            outside |= x != jnp.floor(x)
            mass = self.cdf(x) - jnp.where(x > low, self.cdf(jnp.maximum(x - 1, low)), 0)
        else:
            mass = derivative(self.cdf)(x)
        return jnp.where(outside, -jnp.inf, jnp.log(jnp.where(outside, 1, mass)))

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and the greatest value that a draw can take."""
        return -jnp.inf, jnp.inf

    def requirements(self) -> dict[str, ArrayLike]:
        """The conditions on the parameters, such as `{"rate > 0": self.rate > 0}`."""
        return {}

    def held(self, u: Array) -> tuple[Array, Array]:
        """The draw at `u`, cut off from the parameters, and its differentiable `log_prob`."""
        x = jax.lax.stop_gradient(self).inverse_cdf(jax.lax.stop_gradient(u))
        return x, self.log_prob(x)

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        """The weak derivative in the parameter `name`, coupled to the draw at `u`.

        `spare` holds a second, independent uniform for each one in `u`. For a vector parameter,
        the three parts broadcast to `u.shape` plus the vector's axis.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no weak derivative in {name!r}. Define "
            "`weak_derivative`, or use the score function."
        )

    @staticmethod
    def _is_setting(value: Any) -> bool:
        """Anything else is a parameter, as JAX fills pytrees with placeholders of its own."""
        if isinstance(value, tuple):
            return any(isinstance(item, str) or callable(item) for item in value)
        return isinstance(value, str | bytes | int | Enum | frozenset | None) or callable(value)

    def _needs(self, method: str, to_get: str) -> None:
        if getattr(type(self), method) is getattr(Distribution, method):
            raise TypeError(
                f"{type(self).__name__} defines neither `{to_get}` nor `{method}`. Define "
                "`inverse_cdf` and `log_prob`, or define `cdf`."
            )

    def _operands(self, u: ArrayLike) -> list[Array]:
        """`u`, broadcast to one entry for each draw, and then the parameters."""
        values, form = take_apart(self)
        for name, value in zip(form.names, values, strict=True):
            if not isinstance(value, float | np.ndarray | np.generic | jax.Array):
                raise TypeError(
                    f"{form}.{name} is a {type(value).__name__}, which is neither a parameter (a "
                    "float or an array) nor a setting (such as a string, an integer or a "
                    "function). Store its numbers in attributes of their own."
                )
        u, *parameters = as_floats(u, *values)
        shapes = [
            x.shape[:-1] if name in self.vector_parameters else x.shape
            for name, x in zip(form.names, parameters, strict=True)
        ]
        try:
            return [jnp.broadcast_to(u, jnp.broadcast_shapes(u.shape, *shapes)), *parameters]
        except ValueError:
            raise ValueError(
                f"{form} has parameters of shapes {dict(zip(form.names, shapes, strict=True))}, "
                f"which do not broadcast with uniforms of shape {u.shape}. Give each draw one "
                "uniform."
            ) from None

    def _check(self) -> None:
        """Refuse known values at once. The engine checks traced ones in every replication."""
        if any(isinstance(value, jax.core.Tracer) for value in vars(self).values()):
            return
        with jax.ensure_compile_time_eval():
            for condition, holds in self.requirements().items():
                if not np.all(holds):
                    raise ValueError(
                        f"{type(self).__name__} needs {condition}, but got {self!r}. "
                        "Pass parameters in that range."
                    )


def as_floats(*values: Any) -> list[Array]:
    """The values as JAX arrays of the floating-point type in force."""
    return [jnp.asarray(value, float) for value in values]


def take_apart(law: Distribution) -> tuple[list[Any], Form]:
    """A law's parameters, and the rest of it."""
    attributes = {name: _stored(value) for name, value in vars(law).items()}
    numbers = {name: value for name, value in attributes.items() if not law._is_setting(value)}
    settings = tuple(item for item in attributes.items() if item[0] not in numbers)
    return list(numbers.values()), Form(type(law), tuple(numbers), settings)


def _stored(value: Any) -> Any:
    """Lists become arrays."""
    if not isinstance(value, list | tuple) or Distribution._is_setting(value):
        return value
    return as_numbers(value)


def as_numbers(value: Any) -> Any:
    """An array of floats. Known numbers stay outside JAX, which might round them to float32."""
    refuse_mask(value)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value, float) if traced else np.asarray(value, float)
