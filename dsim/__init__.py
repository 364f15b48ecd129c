"""Differentiable simulation on JAX: unbiased gradients with honest error bars."""

from . import estimators, samplers
from ._api import expectation, gradient, simulate
from ._comparison import Comparison, compare
from ._distribution import cdf, density
from ._model import Model, model
from ._results import Estimate, Gradient
from ._surrogate import surrogate
from .estimators.errors import BiasWarning, NotApplicableError, VarianceWarning

from . import models  # isort: skip

__all__ = [
    "BiasWarning",
    "Comparison",
    "Estimate",
    "Gradient",
    "Model",
    "NotApplicableError",
    "VarianceWarning",
    "cdf",
    "compare",
    "density",
    "estimators",
    "expectation",
    "gradient",
    "model",
    "models",
    "samplers",
    "simulate",
    "surrogate",
]
