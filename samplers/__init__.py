"""Distributions, sampled by inverse CDF, copulas and processes."""

from .archimedean import AliMikhailHaqCopula, ClaytonCopula, FrankCopula, GumbelCopula
from .brownian import BrownianMotion, GeometricBrownianMotion
from .counts import Binomial, Poisson
from .discrete import Bernoulli, Categorical, Geometric
from .distribution import Distribution, WeakDerivative
from .elliptical import GaussianCopula, MultivariateNormal, StudentTCopula
from .euler import EulerProcess
from .exponential import Exponential, Lomax, Pareto, Weibull
from .gamma import Beta, Gamma
from .jumping import (
    CompoundPoissonProcess,
    GammaProcess,
    JumpDiffusion,
    PoissonProcess,
    VarianceGamma,
)
from .normal import LogNormal, Normal
from .student import StudentT
from .truncated import TruncatedNormal
from .uniform import Uniform

__all__ = [
    "AliMikhailHaqCopula",
    "Bernoulli",
    "Beta",
    "Binomial",
    "BrownianMotion",
    "Categorical",
    "ClaytonCopula",
    "CompoundPoissonProcess",
    "Distribution",
    "EulerProcess",
    "Exponential",
    "FrankCopula",
    "Gamma",
    "GammaProcess",
    "GaussianCopula",
    "Geometric",
    "GeometricBrownianMotion",
    "GumbelCopula",
    "JumpDiffusion",
    "LogNormal",
    "Lomax",
    "MultivariateNormal",
    "Normal",
    "Pareto",
    "Poisson",
    "PoissonProcess",
    "StudentT",
    "StudentTCopula",
    "TruncatedNormal",
    "Uniform",
    "VarianceGamma",
    "WeakDerivative",
    "Weibull",
]
