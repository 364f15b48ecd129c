"""Derivatives on a basket of names whose defaults depend on each other (Peng et al., 2020)."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model import Model, model
from ..samplers import ClaytonCopula

LOSSES = (0.9, 0.1, 0.7, 0.3, 0.5, 0.6, 0.2, 0.8, 0.4, 1.0)
HAZARDS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.55, 0.65, 0.75, 0.85, 0.95)


def _default_times(copula: Any, theta: dict[str, Array], u: Array) -> Array:
    return -jnp.log(copula(theta=theta["dependence"]).sample(u)) / theta["hazards"]


def cdo(
    losses: Sequence[float] = LOSSES,
    *,
    tranche: tuple[float, float] = (0.0, 0.3),
    copula: Any = ClaytonCopula,
) -> Model:
    """A model of a tranche's loss within a year. Its ends are shares of the total of `losses`.

    theta: `dependence`, the copula's parameter, and `hazards`, a default rate for each name.
    """
    low, high = np.multiply(tranche, np.sum(losses))

    @model(uniforms=len(losses) + copula.extra_uniforms)
    def tranche_loss(theta: dict[str, Array], u: Array) -> Array:
        """The loss within a year of a tranche of a collateralised debt obligation."""
        loss = jnp.sum(jnp.array(losses) * (_default_times(copula, theta, u) < 1))
        return jnp.clip(loss, low, high) - low

    return tranche_loss


def basket_default_swap(
    k: int = 1,
    losses: Sequence[float] = LOSSES,
    *,
    premium: float = 0.1,
    rate: float = 0.1,
    copula: Any = ClaytonCopula,
) -> Model:
    """A model of a one-year swap that covers the k-th default, for a premium each quarter.

    theta: as for `cdo`.
    """
    if not 1 <= k <= len(losses):
        raise ValueError(f"k must be from 1 to the number of names, {len(losses)}, but is {k}.")

    @model(uniforms=len(losses) + copula.extra_uniforms)
    def legs(theta: dict[str, Array], u: Array) -> dict[str, Array]:
        """What the seller and the buyer of a k-th-to-default swap pay, discounted."""
        times = _default_times(copula, theta, u)
        name = jnp.argsort(times)[k - 1]
        time, dates = times[name], jnp.arange(1, 5) / 4
        discount = jnp.exp(-rate * time) * (time < 1)
        paid = jnp.sum(jnp.exp(-rate * dates) * (dates <= time))
        accrued = discount * (4 * time - jnp.sum(dates <= time))
        return {
            "default": jnp.array(losses)[name] * discount,
            "premium": premium * (paid + accrued),
        }

    return legs
