"""The `draw` primitive, which marks each `sample` in a model so that estimators can find it.

Its operands are the uniforms and the law's parameters. Under plain JAX it is the inverse CDF.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .autodiff import sparse_jvp
from .settings import standard_promotion, under


@dataclass(frozen=True)
class Form:
    """A law without its numbers: its class, its parameters' names and its other attributes."""

    kind: Any
    names: tuple[str, ...]
    settings: tuple[tuple[str, Any], ...]

    def fill(self, parameters: Sequence[Any]) -> Any:
        """The law with these parameters, built without `__init__` and its checks."""
        law = object.__new__(self.kind)
        vars(law).update(self.settings, **dict(zip(self.names, parameters, strict=True)))
        return law

    def __repr__(self) -> str:
        return str(self.kind.__name__)


@under(standard_promotion)
def invert(u: Array, *parameters: Array, form: Form) -> Array:
    """What a draw computes."""
    x = jnp.asarray(form.fill(parameters).inverse_cdf(u), u.dtype)
    if x.shape != u.shape:
        raise ValueError(
            f"{form}.inverse_cdf returned shape {x.shape} for uniforms of shape {u.shape}. "
            "Write it elementwise, and list in `vector_parameters` any parameter whose last "
            "axis belongs to one draw (such as the weights of a mixture)."
        )
    return x


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, form: Form) -> tuple[Array, Array]:
    return sparse_jvp(partial(invert, form=form), primals, tangents)


def _batch(operands: Sequence[Array], axes: Sequence[Any], *, form: Form) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    u = batching.bdim_at_front(operands[0], axes[0], size)

    def align(name: str, x: Array, axis: int | None) -> Array:
        if axis is None:
            return x
        missing = u.ndim + (name in form.kind.vector_parameters) - x.ndim
        return jnp.expand_dims(jnp.moveaxis(x, axis, 0), range(1, 1 + missing))

    return draw_p.bind(u, *map(align, form.names, operands[1:], axes[1:]), form=form), 0


draw_p = Primitive("draw")
draw_p.def_impl(jax.jit(invert, static_argnames="form"))
draw_p.def_abstract_eval(lambda u, *parameters, form: u.update(weak_type=False))
mlir.register_lowering(draw_p, mlir.lower_fun(invert, multiple_results=False))
ad.primitive_jvps[draw_p] = _jvp
batching.primitive_batchers[draw_p] = _batch
