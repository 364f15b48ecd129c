"""Stochastic approximation on optax, over any gradient oracle."""

from ._api import minimize
from ._differences import SPSA, KieferWolfowitz
from ._solution import ConvergenceWarning, Solution, Solutions
from ._steps import harmonic_schedule, polyak_ruppert, power_schedule, robbins_monro, self_tuning

__all__ = [
    "SPSA",
    "ConvergenceWarning",
    "KieferWolfowitz",
    "Solution",
    "Solutions",
    "harmonic_schedule",
    "minimize",
    "polyak_ruppert",
    "power_schedule",
    "robbins_monro",
    "self_tuning",
]
