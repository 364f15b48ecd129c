"""GLR-U in closed form, so that it can be differentiated again. `glr/` has the formula."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._analysis.run import Inputs, substitute
from .._analysis.simulation import Simulation
from ..glr import GLR
from ..rule import Estimator, Rule
from .retracing import Retracer

_ENDS = (2.0**-53, 1 - 2.0**-53)
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True, kw_only=True)
class PlainGLR(GLR):
    """The one variant of GLR that `ClosedFormGLR` reproduces. It needs a g that is not empty.

    Args:
        longest: The most entries that g may have.
    """

    longest: float = math.inf

    def variants(self) -> Sequence[Estimator]:
        return [self]

    def obstacle(self, simulation: Simulation, leaf: int) -> str | None:
        if obstacle := super().obstacle(simulation, leaf):
            return obstacle
        if (size := self._analyse(simulation, [leaf])[1].size) > self.longest:
            return f'a dense Jacobian of {size} arguments is slow, and needs method="glr"'
        return None if size else "there is no jump to hold still"


class ClosedFormGLR:
    """The GLR-U estimate as a function. `constants` are the rule's fitted `Pivots`."""

    def __init__(
        self, method: GLR, rule: Rule, retracer: Retracer, inputs: Inputs, constants: Inputs
    ) -> None:
        sites, self.argument = method._analyse(rule.simulation, rule.wrt)
        self.model, self.held = sites.simulation, method._held(sites.simulation)
        self.retracer, self.inputs, self.wrt = retracer, inputs, rule.wrt
        self.theta, self.unravel = ravel_pytree([inputs[i] for i in rule.wrt])
        self.axes = (constants[0][0][:, None] == jnp.arange(self.model.u.size)).astype(float)
        self.diagonal = bool(method.diagonal) or self.argument.size == 1

    def slope(self, baseline: Array, u: Array, ends: Sequence[bool]) -> Array:
        """The estimate. `ends` says which of the surface terms, at 0 and at 1, to include."""
        r, rates = self._slopes(self._r, u)
        spread = rates[0].sum(axis=0) if self.diagonal else jnp.trace(rates)
        (f, _), (df, dlog) = jax.vmap(
            lambda *step: jax.jvp(self._run, (self.theta, u), step), out_axes=(None, -1)
        )(jnp.eye(self.theta.size), -r.T @ self.axes)
        total = df + (f - baseline)[:, None] * (dlog - spread)
        for sign, end, wanted in zip((-1, 1), _ENDS, ends, strict=True):
            if wanted:
                outputs = jax.vmap(lambda u: self._run(self.theta, u)[0])(self._faces(u, end))
                total += sign * (outputs - baseline).T @ self._flux(u, end)
        return total  # type: ignore[no-any-return]

    def open_ends(self, u: Array) -> Array:
        """Whether anything flows through the faces at 0, and those at 1."""
        typical = abs(self._r(u)).max(axis=0)
        return jnp.stack([jnp.any(abs(self._flux(u, e)) > _NEGLIGIBLE * typical) for e in _ENDS])

    def _operands(self, theta: Array, u: Array) -> list[Array]:
        return [*substitute(self.inputs, self.wrt, self.unravel(theta)), u]

    def _run(self, theta: Array, u: Array) -> tuple[Array, Array]:
        operands = self._operands(theta, u)
        (f,), log_density = self.retracer.run(self.model.unfused, operands, self.held, None, False)
        return f, log_density

    def _g(self, theta: Array, u: Array) -> Array:
        argument, operands = self.argument, self._operands(theta, u)
        outputs, _ = self.retracer.run(argument.program, operands, argument.moved, None, False)
        return argument.assemble(*outputs)

    def _slopes(self, function: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
        """A function, and its slope along each axis that moves; or along all at once."""
        steps = self.axes.sum(axis=0, keepdims=True) if self.diagonal else self.axes
        return jax.vmap(lambda step: jax.jvp(function, (u,), (step,)), out_axes=(None, 0))(steps)

    def _r(self, u: Array) -> Array:
        by_theta = jax.jacfwd(self._g)(self.theta, u)
        jacobian = self._slopes(lambda u: self._g(self.theta, u), u)[1].T
        return by_theta / jacobian if self.diagonal else jnp.linalg.solve(jacobian, by_theta)  # type: ignore[no-any-return]

    def _faces(self, u: Array, end: float) -> Array:
        return jnp.where(self.axes > 0, end, u)

    def _flux(self, u: Array, end: float) -> Array:
        return jnp.diagonal(jax.vmap(self._r)(self._faces(u, end))).T
