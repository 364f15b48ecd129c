"""The multivariate normal law, and the Gaussian and t copulas.

Each coordinate is a normal draw given the earlier ones. All parameters of the normal vector then
enter through laws, so SF and MVD apply to them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .distribution import as_floats
from .gamma import LogGamma
from .joint import Joint, below_one
from .normal import Normal
from .student import StudentT

# How far a traced matrix may be from symmetry or a unit diagonal: a finite difference moves one
# entry at a time.
_SLACK = 0.05


class Elliptical(Joint):
    """A law that is built on a normal vector."""

    def _check_matrix(self, name: str) -> None:
        matrix = getattr(self, name)
        square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0
        self._require(f"a square matrix as `{name}`", square, "For a batch, use `jax.vmap`.")
        if isinstance(matrix, np.ndarray):
            definite = np.isfinite(matrix).all() and _is_positive_definite(matrix)
            cure = "Check its entries, and drop any variable that the others determine."
            self._require(f"a symmetric, positive definite `{name}`", definite, cure)

    def _check_size(self, matrix: Array, u: Array) -> None:
        if len(matrix) != u.shape[-1]:
            extra = self.extra_uniforms
            raise ValueError(
                f"{type(self).__name__} has {len(matrix)} variables, but got {u.shape[-1] + extra} "
                f"uniforms. Pass {len(matrix) + extra} along the last axis."
            )


class MultivariateNormal(Elliptical):
    """The normal law with a vector `mean` and a positive definite matrix `cov`."""

    mean: Any
    cov: Any

    def __init__(self, *, mean: ArrayLike = 0.0, cov: ArrayLike) -> None:
        super().__init__(mean=mean, cov=cov)
        self._check_matrix("cov")
        fits = self.mean.shape[-1:] in ((), (1,), self.cov.shape[1:])
        self._require("one mean for each row of `cov`", fits, "Put them along the last axis.")

    def sample(self, u: ArrayLike) -> Array:
        """A vector along the last axis, from one uniform for each coordinate."""
        u, mean, cov = as_floats(self._split(u)[1], self.mean, self.cov)
        self._check_size(cov, u)
        return _chain(u, mean, tidied(cov, (cov + cov.T) / 2))


class EllipticalCopula(Elliptical):
    """`correlation` is a matrix, or one number for all pairs."""

    correlation: Any

    def __init__(self, **parameters: Any) -> None:
        super().__init__(**parameters)
        rho = self.correlation
        if rho.ndim == 0:
            self._require("-1 < correlation < 1", abs(rho) < 1)
            return
        self._check_matrix("correlation")
        cure = "Divide each covariance by the two standard deviations."
        self._require("ones on the diagonal", abs(rho.diagonal() - 1) < 1e-5, cure)

    def _normals(self, u: Array) -> Array:
        rho, d = jnp.asarray(self.correlation, float), u.shape[-1]
        if rho.ndim == 0:
            self._require(
                f"correlation > -1/{d - 1} for {d} variables", self.correlation * (d - 1) > -1
            )
            return _exchangeable_chain(u, rho)
        self._check_size(rho, u)
        return _chain(u, jnp.zeros(d), tidied(rho, as_correlation(rho)))


class GaussianCopula(EllipticalCopula):
    """The copula of a normal vector. `correlation` is a matrix, or one number for all pairs."""

    def __init__(self, *, correlation: ArrayLike) -> None:
        super().__init__(correlation=correlation)

    def sample(self, u: ArrayLike) -> Array:
        """Dependent uniforms along the last axis, one for each in `u`."""
        return below_one(Normal().cdf(self._normals(self._split(u)[1])))


class StudentTCopula(EllipticalCopula):
    """The copula of a t vector. `correlation` is a matrix, or one number for all pairs."""

    extra_uniforms = 1
    df: Any

    def __init__(self, *, correlation: ArrayLike, df: ArrayLike) -> None:
        super().__init__(correlation=correlation, df=df)
        self._require("0 < df < inf", (self.df > 0) & (self.df < jnp.inf))

    def sample(self, u: ArrayLike) -> Array:
        """Dependent uniforms along the last axis. The common divisor takes the first uniform."""
        extra, own = self._split(u)
        df = jnp.asarray(self.df, float)[..., None]
        z = self._normals(own)
        log_half_chi_square = StudentTDivisor(shape=df / 2).sample(extra)
        x = z * jnp.sqrt(df / 2) * jnp.exp(-log_half_chi_square / 2)
        return below_one(StudentT(df=df).cdf(x))


def _is_positive_definite(matrix: np.ndarray) -> bool:
    if np.any(matrix.diagonal() <= 0):
        return False
    scaled = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    return bool(np.allclose(scaled, scaled.T, atol=1e-5) and np.linalg.eigvalsh(scaled)[0] > 1e-15)


def as_correlation(matrix: Array) -> Array:
    identity = jnp.eye(len(matrix))
    return (matrix + matrix.T) / 2 * (1 - identity) + identity


def tidied(given: Array, tidy: Array) -> Array:
    """`tidy`, or NaN if it is far from `given`. A root tests this, as a comparison would jump."""
    sd = jnp.sqrt(jnp.diagonal(tidy))
    return tidy + 0 * jnp.sqrt(_SLACK**2 - ((given - tidy) / sd / sd[:, None]) ** 2)


def _chain(u: Array, mean: Array, cov: Array) -> Array:
    """Each draw's surprise moves the means of the later ones, along a column of cov's root."""
    root = lax.linalg.cholesky(cov, symmetrize_input=False)
    u, mean = jnp.broadcast_arrays(u, mean)

    def step(means: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        i, u, sd, column = inputs
        x = ConditionalNormal(loc=means[..., i], scale=sd).sample(u)
        return means + ((x - means[..., i]) / sd)[..., None] * column, x

    inputs = jnp.arange(len(cov)), jnp.moveaxis(u, -1, 0), jnp.diagonal(root), root.T
    return jnp.moveaxis(lax.scan(step, mean, inputs)[1], 0, -1)


def _exchangeable_chain(u: Array, rho: Array) -> Array:
    """With one correlation for all pairs, a draw depends on the earlier ones through their sum."""
    earlier = jnp.arange(u.shape[-1], dtype=float)
    slopes = rho / (1 + (earlier - 1) * rho)
    sds = jnp.sqrt((1 - rho) * (1 + slopes))

    def step(total: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        u, slope, sd = inputs
        x = ConditionalNormal(loc=slope * total, scale=sd).sample(u)
        return total + x, x

    _, x = lax.scan(step, jnp.zeros(u.shape[:-1]), (jnp.moveaxis(u, -1, 0), slopes, sds))
    return jnp.moveaxis(x, 0, -1)


# These state their requirements in the joint law's terms, for when its parameters are traced.


class ConditionalNormal(Normal):
    def requirements(self) -> dict[str, ArrayLike]:
        condition = (
            "a symmetric, positive definite `cov` or `correlation` (a correlation matrix has ones "
            "on its diagonal; a number lies between -1 / (d - 1) and 1)"
        )
        return {condition: self.scale > 0}


class StudentTDivisor(LogGamma):
    def requirements(self) -> dict[str, ArrayLike]:
        return {"0 < df < inf": (self.shape > 0) & (self.shape < jnp.inf)}
