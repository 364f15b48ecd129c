"""Distributions, sampled by inverse CDF, and copulas."""

from .archimedean import AliMikhailHaqCopula, ClaytonCopula, FrankCopula, GumbelCopula
from .counts import Binomial, Poisson
from .discrete import Bernoulli, Categorical, Geometric
from .distribution import Distribution, WeakDerivative
from .elliptical import GaussianCopula, MultivariateNormal, StudentTCopula
from .exponential import Exponential, Lomax, Pareto, Weibull
from .gamma import Beta, Gamma
from .normal import LogNormal, Normal
from .student import StudentT
from .truncated import TruncatedNormal
from .uniform import Uniform

__all__ = [
    "AliMikhailHaqCopula",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "ClaytonCopula",
    "Distribution",
    "Exponential",
    "FrankCopula",
    "Gamma",
    "GaussianCopula",
    "Geometric",
    "GumbelCopula",
    "LogNormal",
    "Lomax",
    "MultivariateNormal",
    "Normal",
    "Pareto",
    "Poisson",
    "StudentT",
    "StudentTCopula",
    "TruncatedNormal",
    "Uniform",
    "WeakDerivative",
    "Weibull",
]
