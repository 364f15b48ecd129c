"""Euler steps for a stochastic differential equation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .normal import Normal
from .process import Process, steps_of


@dataclass(frozen=True, kw_only=True, eq=False)
class EulerProcess(Process):
    """The Euler scheme for dX = drift(X, t) dt + diffusion(X, t) dW, from `start`.

    X is a number or a vector. A diffusion shaped like X gives each coordinate a Brownian motion of
    its own; a matrix has a row for each coordinate and a column for each Brownian motion. Each time
    is reached in `substeps` equal steps, and each step takes a uniform for each Brownian motion.
    """

    start: Any
    drift: Callable[[Array, Array], Any]
    diffusion: Callable[[Array, Array], Any]
    substeps: int = 1

    def __post_init__(self) -> None:
        vars(self)["start"] = self._numbers("start", self.start)
        if not (callable(self.drift) and callable(self.diffusion)):
            raise TypeError("EulerProcess needs functions of (x, t) as `drift` and `diffusion`.")
        if not (isinstance(self.substeps, int) and self.substeps > 0):
            raise ValueError(f"substeps must be a positive integer, but is {self.substeps!r}.")

    def _coefficients(self, x: Array, t: Array) -> tuple[Array, Array]:
        drift, diffusion = (jnp.asarray(f(x, t), float) for f in (self.drift, self.diffusion))
        rows = diffusion.shape[:1] if diffusion.ndim == 2 else diffusion.shape
        if x.ndim > 1 or not {drift.shape, rows} <= {(), x.shape}:
            raise ValueError(
                f"EulerProcess has a state of shape {x.shape}, a drift of shape {drift.shape} and "
                f"a diffusion of shape {diffusion.shape}. The state is a number or a vector, and "
                "the others have an entry or a row for each of its coordinates."
            )
        return drift, diffusion if diffusion.ndim == 2 else jnp.broadcast_to(diffusion, x.shape)

    def _path(self, u: Array, times: Array) -> Array:
        start = jnp.asarray(self.start, float)
        motions = jax.eval_shape(self._coefficients, start, times[0])[1].shape[-1:]
        if u.shape[1] != (needed := self.substeps * (motions or (1,))[0]):
            raise ValueError(
                f"EulerProcess got {u.shape[1]} uniforms for each time, but needs {needed}: one "
                "for each Brownian motion in each substep."
            )

        def step(x: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            u, t, dt = inputs
            drift, diffusion = self._coefficients(x, t)
            if diffusion.ndim == 2:
                x = x + drift * dt + jnp.sum(diffusion * Normal().sample(u), axis=1) * jnp.sqrt(dt)
            else:
                x = EulerStep(loc=x + drift * dt, scale=diffusion * jnp.sqrt(dt)).sample(u)
            return x, x

        dt = steps_of(times)[:, None] / self.substeps
        begins = (times - steps_of(times))[:, None] + dt * jnp.arange(self.substeps)
        inputs = u.reshape(begins.size, *motions), begins.ravel(), jnp.repeat(dt, self.substeps)
        return lax.scan(step, start, inputs)[1][self.substeps - 1 :: self.substeps]

    def _bridge_variances(self, path: Array, times: Array) -> Array:
        def variance(x: Array, t: Array, dt: Array) -> Array:
            squares = self._coefficients(x, t)[1] ** 2
            return dt * (squares.sum(axis=1) if squares.ndim == 2 else squares)

        steps = steps_of(times)
        earlier = jnp.concatenate([jnp.asarray(self.start, float)[None], path[:-1]])
        return jax.vmap(variance)(earlier, times - steps, steps)


class EulerStep(Normal):
    """loc + scale Z, for a scale of either sign. The normal's weak derivatives still hold."""

    def log_prob(self, x: ArrayLike) -> Array:
        return Normal(loc=self.loc, scale=abs(self.scale)).log_prob(x)

    def cdf(self, x: ArrayLike) -> Array:
        return Normal(loc=self.loc, scale=abs(self.scale)).cdf(x)

    def requirements(self) -> dict[str, ArrayLike]:
        return {"a finite drift and diffusion": jnp.isfinite(self.loc + self.scale)}
