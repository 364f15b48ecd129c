"""What the compiler would rather have in the place of some operations."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

_ndtri_p = Primitive("ndtri")
_ndtri_p.def_abstract_eval(lambda u: u)


def _cholesky(a: Array) -> Array:
    """As JAX's, it reads the lower triangle, and is NaN if the matrix is not positive definite."""

    def column(j: Array, root: Array) -> Array:
        rest = a[:, j] - root @ root[j]
        return root.at[:, j].set(jnp.where(jnp.arange(len(a)) >= j, rest / jnp.sqrt(rest[j]), 0))

    root = lax.fori_loop(0, len(a), column, jnp.zeros_like(a))
    return jnp.where(jnp.isnan(root).any(), jnp.nan, root)


def cholesky(a: Array) -> Array:
    return jnp.vectorize(_cholesky, signature="(n,n)->(n,n)")(a)  # type: ignore[no-any-return]


def triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    conjugate_a: bool,
) -> Array:
    def solve(a: Array, b: Array) -> Array:
        turned = transpose_a == left_side
        a, b = a.T if turned else a, b if left_side else b.T
        order = slice(None, None, 1 if lower != turned else -1)
        a, b = a[order, order], b[order]

        def row(i: Array, x: Array) -> Array:
            rest = b[i] - jnp.where(jnp.arange(len(a)) < i, a[i], 0) @ x
            return x.at[i].set(rest if unit_diagonal else rest / a[i, i])

        x = lax.fori_loop(0, len(a), row, jnp.zeros_like(b))[order]
        return x if left_side else x.T  # type: ignore[no-any-return]

    return jnp.vectorize(solve, signature="(n,n),(j,k)->(j,k)")(a, b)  # type: ignore[no-any-return]


EXPANSIONS: dict[str, Callable[..., Array]] = {
    "cholesky": cholesky,
    "triangular_solve": triangular_solve,
    "gaussian.ndtri": lambda *operands, **_: _ndtri_p.bind(operands[-1]),  # after any constants
}
