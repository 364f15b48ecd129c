"""The discrete laws whose quantiles have a closed form."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .builtin import BuiltIn, exactly_one
from .distribution import WeakDerivative, as_floats
from .fastmath import log, log1p


def is_whole(x: Array, least: ArrayLike, most: ArrayLike = jnp.inf) -> Array:
    """Whether x is one of the integers from `least` to `most`."""
    return (x == jnp.floor(x)) & (x >= least) & (x <= most) & (x < jnp.inf)


class Bernoulli(BuiltIn):
    """1 with probability `p`, and otherwise 0."""

    discrete = True
    edge_parameters = ("p",)

    def __init__(self, *, p: ArrayLike) -> None:
        super().__init__(p=p)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        u, p = as_floats(u, self.p)
        return ((u > 1 - p) | (p == 1)).astype(float)

    def cdf(self, x: ArrayLike) -> Array:
        x, p = as_floats(x, self.p)
        return jnp.where(x < 0, 0, jnp.where(x < 1, 1 - p, 1))

    def log_prob(self, x: ArrayLike) -> Array:
        x, p = as_floats(x, self.p)
        return jnp.where(is_whole(x, 0, 1), log(jnp.where(x == 1, p, 1 - p)), -jnp.inf)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0

    def requirements(self) -> dict[str, ArrayLike]:
        return {"0 <= p <= 1": (self.p >= 0) & (self.p <= 1)}

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        if name != "p":
            raise self._no_such_parameter(name)
        return WeakDerivative(1.0, jnp.ones_like(u), jnp.zeros_like(u))


class Geometric(BuiltIn):
    """The number of trials up to and including the first success: 1, 2, ..."""

    discrete = True
    edge_parameters = ("p",)

    def __init__(self, *, p: ArrayLike) -> None:
        super().__init__(p=p)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        u, p = as_floats(u, self.p)
        return jnp.maximum(jnp.ceil(log1p(-u) / log1p(-p)), 1)

    def cdf(self, x: ArrayLike) -> Array:
        x, p = as_floats(x, self.p)
        outside = (x < 1) | (x == jnp.inf)
        trials = jnp.where(outside, 1, jnp.floor(x))
        # A whole power has the right derivatives at p = 1; the logarithm is accurate for small p.
        by_power = 1 - (1 - p) ** jnp.minimum(trials, 100).astype(int)
        by_logarithm = -jnp.expm1(trials * log1p(-jnp.where(p < 0.5, p, 0.5)))
        return jnp.where(outside, x > 1, jnp.where(p < 0.5, by_logarithm, by_power))

    def log_prob(self, x: ArrayLike) -> Array:
        x, p = as_floats(x, self.p)
        failures = (x - 1) * log1p(-jnp.where(x > 1, p, 0))
        return jnp.where(is_whole(x, 1), log(p) + failures, -jnp.inf)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 1.0, jnp.inf

    def requirements(self) -> dict[str, ArrayLike]:
        return {"0 < p <= 1": (self.p > 0) & (self.p <= 1)}

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        if name != "p":
            raise self._no_such_parameter(name)
        two_waits = self.inverse_cdf(u) + self.inverse_cdf(spare)
        return WeakDerivative(1 / jnp.asarray(self.p, float), None, two_waits)


class Categorical(BuiltIn):
    """One of 0, ..., K - 1, with chances along the last axis of `probs` or `logits`.

    `probs` are divided by their sum, so each of them can move on its own.
    """

    discrete = True
    vector_parameters = ("probs", "logits")
    edge_parameters = ("probs",)

    def __init__(self, *, probs: ArrayLike | None = None, logits: ArrayLike | None = None) -> None:
        given = exactly_one("Categorical", probs=probs, logits=logits)
        for name, value in given.items():
            if not (len(value) if isinstance(value, list | tuple) else sum(jnp.shape(value)[-1:])):
                raise ValueError(
                    f"Categorical got {name}={value}. Pass a vector with one entry per outcome."
                )
        super().__init__(**given)

    @property
    def _weights(self) -> Array:
        if "probs" in vars(self):
            return jnp.asarray(self.probs, float)
        return jax.nn.softmax(jnp.asarray(self.logits, float))

    @property
    def _outcomes(self) -> Array:
        (parameter,) = vars(self).values()
        return jnp.arange(parameter.shape[-1], dtype=float)

    def sample(self, u: ArrayLike) -> Array:
        """One integer for each uniform in `u`, ready for use as an index."""
        return super().sample(u).astype(int)

    def inverse_cdf(self, u: ArrayLike) -> Array:
        sums = jnp.cumsum(self._weights, axis=-1)
        level = jnp.asarray(u, float)[..., None] * sums[..., -1:]
        # Not a count of the sums below the level: their rounding could pick a zero weight.
        possible = self._weights > 0
        last = jnp.max(jnp.where(possible, self._outcomes, 0), axis=-1, keepdims=True)
        return jnp.min(jnp.where(possible & (sums >= level), self._outcomes, last), axis=-1)

    def cdf(self, x: ArrayLike) -> Array:
        included = self._outcomes <= jnp.asarray(x, float)[..., None]
        return jnp.sum(included * self._weights, axis=-1) / jnp.sum(self._weights, axis=-1)

    def log_prob(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x, float)

        def at_x(values: Array) -> Array:
            return jnp.sum(jnp.where(self._outcomes == x[..., None], values, 0), axis=-1)

        if "probs" in vars(self):
            inside = log(at_x(self._weights) / jnp.sum(self._weights, axis=-1))
        else:
            inside = at_x(jax.nn.log_softmax(jnp.asarray(self.logits, float)))
        return jnp.where(is_whole(x, *self.support()), inside, -jnp.inf)

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, self._outcomes.size - 1.0

    def requirements(self) -> dict[str, ArrayLike]:
        if "logits" in vars(self):
            return {"a finite greatest logit": abs(self.logits.max(axis=-1)) < jnp.inf}
        total = self.probs.sum(axis=-1)
        return {
            "probs >= 0": (self.probs >= 0).all(axis=-1),
            "0 < sum(probs) < inf": (total > 0) & (total < jnp.inf),
        }

    def weak_derivative(self, name: str, u: Array, spare: Array) -> WeakDerivative:
        if name not in vars(self):
            raise self._no_such_parameter(name)
        weights = self._weights
        c = weights if name == "logits" else 1 / jnp.sum(weights, axis=-1, keepdims=True)
        each_outcome = self._outcomes + jnp.zeros_like(u)[..., None]
        return WeakDerivative(jnp.broadcast_to(c, each_outcome.shape), each_outcome, None)
