"""Distributions, sampled by inverse CDF."""

from .counts import Binomial, Poisson
from .discrete import Bernoulli, Categorical, Geometric
from .distribution import Distribution, WeakDerivative
from .exponential import Exponential, Lomax, Pareto, Weibull
from .gamma import Beta, Gamma
from .normal import LogNormal, Normal
from .student import StudentT
from .truncated import TruncatedNormal
from .uniform import Uniform

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Distribution",
    "Exponential",
    "Gamma",
    "Geometric",
    "LogNormal",
    "Lomax",
    "Normal",
    "Pareto",
    "Poisson",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
    "WeakDerivative",
    "Weibull",
]
