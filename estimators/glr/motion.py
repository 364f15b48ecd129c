"""The motion of the chosen uniforms that keeps GLR's g constant as theta moves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._analysis.run import Aux, Inputs, generic, substitute
from .._analysis.sites import Reading
from ..rule import tangent_only
from .arguments import Argument


class Velocity(NamedTuple):
    """r = J^-1 dg/dtheta at a point, with an entry for each chosen uniform."""

    r: Array  # zero, with r as its derivative
    size: Array  # r as a number, along a generic direction in theta
    sign: Array  # of det J, or of each entry if J is diagonal


@dataclass(frozen=True)
class Motion:
    """J, r and d of the GLR formula, when the uniforms at the indices `chosen` move."""

    argument: Argument
    read: Callable[[Inputs, Array], Reading]
    inputs: Inputs
    wrt: Sequence[int]
    chosen: Array
    diagonal: bool

    def spread(self, x: Array, like: Array) -> Array:
        """An array shaped as `like`, with `x` at the chosen uniforms and 0 elsewhere."""
        matches = self.chosen[:, None] == jnp.arange(like.size)
        return jnp.where(matches.any(axis=0), x[matches.argmax(axis=0)], 0)

    def on_face(self, which: Array, end: Array, u: Array) -> Array:
        """`u`, with some of the chosen uniforms put at an end of (0, 1)."""
        return jnp.where(self.spread(which.astype(float), u) > 0, end, u)

    def jacobian(self, inputs: Inputs, u: Array) -> Array:
        def g(step: Array) -> Array:
            return self.argument.read(inputs, u + self.spread(step, u))[0]

        zero = jnp.zeros(self.chosen.size)
        return jax.jvp(g, (zero,), (zero + 1,))[1] if self.diagonal else jax.jacfwd(g)(zero)

    def log_det(self, jacobian: Array) -> tuple[Array, Array]:
        if self.diagonal:
            return jnp.sign(jacobian), jnp.sum(jnp.log(abs(jacobian)))
        sign, logarithm = jnp.linalg.slogdet(jacobian)
        return jnp.full(self.chosen.size, sign), logarithm

    def along_theta(self, function: Callable[[Inputs], Any]) -> Any:
        """The derivative of a function of the inputs, along a generic direction in theta."""
        fixed = lax.stop_gradient(self.inputs)
        theta = [fixed[i] for i in self.wrt]
        speeds = [generic(x, seed) for seed, x in enumerate(theta)]
        return jax.jvp(lambda x: function(substitute(fixed, self.wrt, x)), (theta,), (speeds,))[1]

    def at(self, u: Array) -> Velocity:
        jacobian = lax.stop_gradient(self.jacobian(lax.stop_gradient(self.inputs), u))
        inverse = 1 / jacobian if self.diagonal else jnp.linalg.inv(jacobian)
        inverse = jnp.where(jnp.isfinite(inverse), inverse, 0)  # the sign tells of a singular J
        solve = partial(jnp.multiply if self.diagonal else jnp.matmul, inverse)
        r = solve(tangent_only(self.argument.read(self.inputs, u)[0]))
        size = solve(self.along_theta(lambda inputs: self.argument.read(inputs, u)[0]))
        return Velocity(r, size, self.log_det(jacobian)[0])

    def inside(self, u: Array) -> tuple[Array, Aux]:
        """The interior terms: a run on the moving uniforms, with d added to its log weight."""
        moved = u - self.spread(self.at(u).r, u)
        value, _, _, aux = self.read(self.inputs, moved)
        d = -tangent_only(self.log_det(self.jacobian(self.inputs, moved))[1])
        return value, aux._replace(log_weight=aux.log_weight + d)

    def slips(self, u: Array, r: Array, jumps: Any) -> Array:
        """Whether the motion fails to hold a jump still, or moves a kink."""

        def watched(inputs: Inputs, u: Array) -> tuple[Array, list[Array]]:
            g, kinks = self.argument.read(inputs, u)
            return jnp.concatenate([g, self.read(inputs, u).coordinates[jumps]]), kinks

        by_theta, _ = self.along_theta(lambda inputs: watched(inputs, u))
        still = partial(watched, lax.stop_gradient(self.inputs))
        by_u, kinks = jax.jvp(still, (u,), (-self.spread(r, u),))[1]
        noise = jnp.finfo(u.dtype).eps ** 0.35 * jnp.max(abs(by_theta))
        return abs(jnp.concatenate([by_theta + by_u, *kinks])).max() > noise
