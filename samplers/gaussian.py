"""The standard normal's density, CDF and quantile, accurate far into the tails."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from .autodiff import implicit_inverse
from .fastmath import log, polynomial

LOG_SQRT_2PI = math.log(2 * math.pi) / 2

# Numerators and denominators from Wichura (1988), algorithm AS 241, constant terms first.
# fmt: off
_CENTRE = (
    (3.3871328727963666080e0, 1.3314166789178437745e2, 1.9715909503065514427e3,
     1.3731693765509461125e4, 4.5921953931549871457e4, 6.7265770927008700853e4,
     3.3430575583588128105e4, 2.5090809287301226727e3),
    (1.0, 4.2313330701600911252e1, 6.8718700749205790830e2,
     5.3941960214247511077e3, 2.1213794301586595867e4, 3.9307895800092710610e4,
     2.8729085735721942674e4, 5.2264952788528545610e3),
)
_TAIL = (
    (1.42343711074968357734e0, 4.63033784615654529590e0, 5.76949722146069140550e0,
     3.64784832476320460504e0, 1.27045825245236838258e0, 2.41780725177450611770e-1,
     2.27238449892691845833e-2, 7.74545014278341407640e-4),
    (1.0, 2.05319162663775882187e0, 1.67638483018380384940e0,
     6.89767334985100004550e-1, 1.48103976427480074590e-1, 1.51986665636164571966e-2,
     5.47593808499534494600e-4, 1.05075007164441684324e-9),
)
_FAR_TAIL = (
    (6.65790464350110377720e0, 5.46378491116411436990e0, 1.78482653991729133580e0,
     2.96560571828504891230e-1, 2.65321895265761230930e-2, 1.24266094738807843860e-3,
     2.71155556874348757815e-5, 2.01033439929228813265e-7),
    (1.0, 5.99832206555887937690e-1, 1.36929880922735805310e-1,
     1.48753612908506148525e-2, 7.86869131145613259100e-4, 1.84631831751005468180e-5,
     1.42151175831644588870e-7, 2.04426310338993978564e-15),
)
# fmt: on

# Below this z the CDF nears underflow in float32, and its asymptotic series is exact in float64.
_FAR = -12.0
_MILLS_SERIES = [float(math.prod(range(-1, -2 * k, -2))) for k in range(16)]


def log_phi(z: Array) -> Array:
    return -z * z / 2 - LOG_SQRT_2PI


def ndtr(z: Array) -> Array:
    return erfc(-z * math.sqrt(0.5)) / 2


@jax.custom_jvp
@jax.jit
def ndtri(u: Array) -> Array:
    """The standard normal quantile. Unlike JAX's own, it vectorises on a CPU."""
    q = u - 0.5
    r = jnp.sqrt(-log(jnp.minimum(u, 1 - u)))
    central = abs(q) <= 0.425
    top, bottom = (
        jnp.where(
            central,
            polynomial(centre, 0.180625 - q * q),
            jnp.where(r <= 5, polynomial(tail, r - 1.6), polynomial(far_tail, r - 5)),
        )
        for centre, tail, far_tail in zip(_CENTRE, _TAIL, _FAR_TAIL, strict=True)
    )
    return jnp.where(central, q, jnp.sign(q)) * top / jnp.where(r == jnp.inf, 0, bottom)


ndtri.defjvps(lambda du, z, u: du * jnp.exp(-log_phi(z)))


def _far_mills_ratio(z: Array) -> Array:
    return polynomial(_MILLS_SERIES, 1 / (z * z)) / -z


@jax.custom_jvp
def _hazard(z: Array) -> Array:
    """The derivative of `log_ndtr`."""
    return jnp.where(z < _FAR, 1 / _far_mills_ratio(z), jnp.exp(log_phi(z)) / ndtr(z))


_hazard.defjvps(lambda dz, hazard, z: -hazard * (z + hazard) * dz)


@jax.custom_jvp
def log_ndtr(z: Array) -> Array:
    return jnp.where(z < _FAR, log_phi(z) + log(_far_mills_ratio(z)), log(ndtr(z)))


log_ndtr.defjvps(lambda dz, _, z: _hazard(z) * dz)


def _invert_log_ndtr(log_p: Array) -> Array:
    z = -jnp.sqrt(-2 * log_p - log(-4 * math.pi * log_p))
    for _ in range(2):  # Newton's method, for the far tail
        ratio = _far_mills_ratio(z)
        z -= (log_phi(z) + log(ratio) - log_p) * ratio
    return jnp.where(log_p < -(_FAR**2 + 8) / 2, z, ndtri(jnp.exp(log_p)))


ndtri_exp = implicit_inverse(log_ndtr, _invert_log_ndtr, lambda z, log_p: _hazard(z))
