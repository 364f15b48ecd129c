"""What a call may spend, and where."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._trace.arguments import check_count, check_devices, check_dtype, check_seed
from ..estimators._ir.cost import power_of_two_below
from ..optim._defaults import standard_settings
from ..samplers.streams import SOBOL_BITS, subkey
from .backends import Devices
from .moments import Floats

SAMPLINGS = ("mc", "antithetic", "sobol")
DEFAULT_N, DEFAULT_CAP = 100_000, 100_000_000
_COARSE, _COARSE_JUMPS = 2e-7, 1e-4  # relative errors in float32; where jumps must be located
_SCRAMBLES = 32


@dataclass(frozen=True)
class Budget:
    """How many replications to run, on which uniforms, and where."""

    n: int
    key: int
    sampling: str = "mc"
    rtol: float | None = None
    atol: float | None = None
    progress: bool | None = False
    devices: Devices = ()
    dtype: Any = np.float64

    @classmethod
    def checked(
        cls,
        n: Any,
        seed: Any,
        sampling: Any,
        rtol: Any,
        atol: Any,
        progress: Any,
        devices: Any,
        dtype: Any,
        least: int = 2,
    ) -> "Budget":
        """The budget for a user's keywords. Raises if one is invalid."""
        if sampling not in SAMPLINGS:
            raise ValueError(f"sampling must be one of {SAMPLINGS}, but is {sampling!r}.")
        for name, value in (("rtol", rtol), ("atol", atol)):
            if value is not None and not (
                isinstance(value, numbers.Real) and 0 <= float(value) < math.inf
            ):
                raise ValueError(f"{name} must be a positive number or None, but is {value!r}.")
        tolerant = rtol is not None or atol is not None
        if tolerant and not (rtol or atol):
            raise ValueError("No interval has a width of 0. Make rtol or atol positive.")
        if n is None:
            n = DEFAULT_CAP if tolerant else DEFAULT_N
        least *= 2 if sampling == "antithetic" and least > 1 else 1
        place = check_devices(devices), check_dtype(dtype)
        return cls(check_count(n, least), check_seed(seed), sampling, rtol, atol, progress, *place)

    @contextlib.contextmanager
    def precision(self) -> Iterator[None]:
        """A context in which models are traced in `dtype`, whatever the user's JAX settings."""
        with standard_settings(), jax.enable_x64(self.dtype == np.float64):
            yield

    def with_rounding(self, estimate: Any, stderr: Any, method: str = "") -> Any:
        """`stderr`, widened in float32 by the rounding error that no n averages away."""
        if self.dtype == np.float64:
            return stderr
        return np.hypot(
            stderr, estimate * (_COARSE_JUMPS if "spa" in method or "glr" in method else _COARSE)
        )

    def aside(self, n: int, purpose: int) -> "Budget":
        """The budget of a side run, such as a pilot, on uniforms that no estimate uses.

        Each `purpose` gets a stream of its own.
        """
        key = subkey(self.key ^ 2**63, purpose)
        return Budget(n, key, devices=self.devices, dtype=self.dtype)

    @property
    def tolerant(self) -> bool:
        """Whether the run is to stop at a tolerance."""
        return self.rtol is not None or self.atol is not None

    def allowed(self, estimate: Floats) -> Floats:
        """Half of the widest interval that meets the tolerance."""
        return (self.atol or 0) + (self.rtol or 0) * abs(estimate)

    @property
    def streams(self) -> tuple[list[int], int]:
        """The key of each independent stream, and the replications to take from each."""
        if self.sampling != "sobol":
            return [self.key], self.n - self.n % 2 * (self.sampling == "antithetic")
        points = min(power_of_two_below(self.n / _SCRAMBLES), 2**SOBOL_BITS)
        return [subkey(self.key, i) for i in range(self.n // points)], points
