"""Distributions, sampled by inverse CDF."""

from .discrete import Bernoulli, Categorical, Geometric
from .distribution import Distribution, WeakDerivative
from .exponential import Exponential, Lomax, Pareto, Weibull
from .normal import LogNormal, Normal
from .uniform import Uniform

__all__ = [
    "Bernoulli",
    "Categorical",
    "Distribution",
    "Exponential",
    "Geometric",
    "LogNormal",
    "Lomax",
    "Normal",
    "Pareto",
    "Uniform",
    "WeakDerivative",
    "Weibull",
]
