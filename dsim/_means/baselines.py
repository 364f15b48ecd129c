"""Baselines for the score function: terms of mean zero that lower its variance.

Each is fitted on other replications than those it is applied to, so it adds no bias.
"""

from typing import Any

import numpy as np

from .._engine.moments import Floats


def mean_of_others(values: Any, axis: int) -> Any:
    """The leave-one-out baseline of a batch, for compiled code whose theta keeps moving."""
    return (values.sum(axis=axis, keepdims=True) - values) / (values.shape[axis] - 1)


def centred(x: Floats) -> Floats:
    """x less its mean along the last axis: exactly zero where x is constant."""
    x = x - x[..., :1]
    x -= x.mean(axis=-1, keepdims=True)
    return x


def regression(y: Floats, controls: Floats) -> Floats:
    """The least-squares coefficient of each control, for each output and parameter.

    A negligible control gets 0.
    """
    x = np.nan_to_num(centred(controls), posinf=0, neginf=0)
    norms = np.sqrt((x**2).sum(axis=-1))
    norms = np.where(norms > 1e-4 * np.sqrt((y**2).sum(axis=-1)) + 1e-300, norms, np.inf)
    x /= norms[..., None]
    inverse = np.linalg.pinv(np.einsum("ampn,bmpn->mpab", x, x), rcond=1e-9, hermitian=True)
    return np.einsum("mpab,bmp->amp", inverse, np.einsum("bmpn,mpn->bmp", x, y)) / norms
