"""Brownian motion, and the processes that are normal given their jumps or their clock."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from .elliptical import GaussianCopula, as_correlation, tidied
from .levy import LevyProcess
from .normal import Normal
from .process import Process, running_sum, steps_of


@dataclass(frozen=True, kw_only=True, eq=False)
class NormalMixture(LevyProcess):
    """A process whose Brownian parts have a `correlation`: a matrix, or one for all pairs."""

    volatility: Any
    correlation: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.correlation is not None:
            vars(self)["correlation"] = GaussianCopula(correlation=self.correlation).correlation

    def _walk(self, u: Array, loc: Array, scale: Array) -> Array:
        """The start enters by the law of the first step alone, where SF and MVD can reach it."""
        loc, scale = (jnp.broadcast_to(x, (len(u), x.shape[1])) for x in (loc, scale))
        first = self._normal(u[:1], self.start + loc[:1], scale[:1])
        if len(u) == 1:
            return first
        later = running_sum(self._normal(u[1:], loc[1:], scale[1:]))
        return jnp.concatenate([first, first + later])

    def _normal(self, u: Array, loc: Array, scale: Array) -> Array:
        if self.correlation is None:
            return Normal(loc=loc, scale=scale).sample(u)
        return loc + scale * self._correlated(Normal().sample(u))

    def _correlated(self, z: Array) -> Array:
        rho: Any = self.correlation
        d = z.shape[1]
        if rho.ndim == 0:
            condition = f"-1 / (d - 1) < correlation < 1, for d = {d} assets"
            own, common = (self._checked(x, condition) for x in (1 - rho, 1 + (d - 1) * rho))
            return own**0.5 * z + (common**0.5 - own**0.5) * z.mean(axis=1, keepdims=True)
        if len(rho) != d:
            raise ValueError(
                f"{type(self).__name__} got uniforms for {d} assets and a correlation matrix for "
                f"{len(rho)}. Give the uniforms the shape uniforms(dates, assets)."
            )
        if isinstance(rho, np.ndarray):
            return z @ np.linalg.cholesky(rho).T
        condition = "a symmetric, positive definite `correlation` with ones on its diagonal"
        pivots = jnp.diagonal(_cholesky(tidied(rho, as_correlation(rho))))
        return _mixed(z, self._checked(rho, condition, pivots))

    def _require_independence(self, independent: bool) -> None:
        if not independent:
            raise ValueError(
                f"{type(self).__name__} has no Esscher transform for dependent assets. Use the "
                "mean correction."
            )


def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@jax.custom_jvp
def _mixed(z: Array, matrix: Array) -> Array:
    """Rows x with the correlation matrix C, from rows of independent normals."""
    return z @ _cholesky(as_correlation(matrix)).T


def _mixed_along_matrix(change: Array, x: Array, matrix: Array) -> Array:
    """dx = x C^-1 dC / 2 moves the law as the Cholesky factor does, in O(d^2) and not O(d^3)."""
    weights = x @ jnp.linalg.inv(as_correlation(matrix)) / 4
    pairs = weights[:, None, :] * (1 - jnp.eye(len(matrix)))
    return jnp.sum(pairs * change, axis=2) + jnp.sum(pairs.mT * change, axis=1)


@partial(_mixed.defjvp, symbolic_zeros=True)
def _mixed_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    (z, matrix), (dz, change) = primals, tangents
    x = _mixed(z, matrix)
    dx = jnp.zeros_like(x) if isinstance(dz, SymbolicZero) else _mixed(dz, matrix)
    if not isinstance(change, SymbolicZero):
        dx += _mixed_along_matrix(change, x, matrix)
    return x, dx


@dataclass(frozen=True, kw_only=True, eq=False)
class BrownianMotion(NormalMixture):
    """start + drift t + volatility W(t).

    With `bridge`, the first uniforms fix the end of the path, and later ones fill in midpoints.
    The law is the same, but Sobol points gain more from it.
    """

    bridge: bool = False

    _not_negative = ("volatility",)

    def esscher(self, rate: ArrayLike) -> Self:
        """The same as `mean_corrected`: Esscher's weights change only a Brownian motion's drift."""
        volatility = self._checked(self.volatility, "volatility > 0 for an Esscher transform")
        return replace(self, volatility=volatility).mean_corrected(rate)

    def _driftless_cumulant(self, z: Array) -> Array:
        return (self.volatility * z) ** 2 / 2

    def _values(self, u: Array, times: Array) -> Array:
        if self.bridge:
            return self._by_halving(u, times)
        steps = steps_of(times)
        return self._walk(u, self.drift * steps, self.volatility * jnp.sqrt(steps))

    def _by_halving(self, u: Array, times: Array) -> Array:
        end = times[-1:]
        last = self._normal(u[:1], self.start + self.drift * end, self.volatility * jnp.sqrt(end))
        values = jnp.concatenate([jnp.broadcast_to(self.start, last.shape), last])
        times = jnp.concatenate([jnp.zeros((1, 1)), times])
        known = np.array([0, len(u)])  # the place among the times of each of `values`
        while len(known) < len(times):
            order = np.argsort(known)
            has_room = np.diff(known[order]) > 1
            left, right = order[:-1][has_room], order[1:][has_room]
            middle = (known[left] + known[right]) // 2
            before, after = times[middle] - times[known[left]], times[known[right]] - times[middle]
            share = before / (before + after)
            new = self._normal(
                u[len(known) - 1 : len(known) - 1 + len(middle)],
                values[left] + share * (values[right] - values[left]),
                self.volatility * jnp.sqrt(share * after),
            )
            values, known = jnp.concatenate([values, new]), np.concatenate([known, middle])
        return values[np.argsort(known)[1:]]

    def _bridge_variances(self, path: Array, times: Array) -> Array:
        return self.volatility**2 * steps_of(times).reshape(-1, *[1] * (path.ndim - 1))


@dataclass(frozen=True, kw_only=True, eq=False)
class GeometricBrownianMotion(Process):
    """The solution of dS = S (drift dt + volatility dW) from `spot`, exact on any grid.

    It is risk-neutral if `drift` is the interest rate. The rest is as for `BrownianMotion`.
    """

    spot: Any = 1.0
    drift: Any = 0.0
    volatility: Any
    correlation: ArrayLike | None = None
    bridge: bool = False

    uniforms = BrownianMotion.uniforms

    def __post_init__(self) -> None:
        self._logarithm()

    def _logarithm(self) -> BrownianMotion:
        spot = self._checked(self._numbers("spot", self.spot), "spot > 0")
        return BrownianMotion(
            start=jnp.log(spot),
            volatility=self.volatility,
            correlation=self.correlation,
            bridge=self.bridge,
        ).mean_corrected(self.drift)

    def _path(self, u: Array, times: Array) -> Array:
        return jnp.exp(self._logarithm()._path(u, times))
