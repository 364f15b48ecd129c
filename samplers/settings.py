"""The JAX settings that dsim's own code is written for, whatever the user has chosen."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Ranks and types are promoted as in NumPy."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """Also, loops stay loops, arrays may move, and a NaN is left for dsim to report.

    Like all of JAX's contexts, it holds in this thread only.
    """
    with (
        standard_promotion(),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.check_tracer_leaks(False),
        jax.transfer_guard("allow"),
    ):
        yield
