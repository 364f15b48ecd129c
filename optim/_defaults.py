"""The JAX settings that searches and estimators are written for, whatever the user has chosen."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """Promotion is NumPy's, loops stay loops, arrays may move, and we report a NaN ourselves.

    Like all of JAX's contexts, it holds in this thread only.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.check_tracer_leaks(False),
        jax.transfer_guard("allow"),
    ):
        yield
