"""Differentiable simulation on JAX: unbiased gradients with honest error bars."""

from . import estimators, optim, samplers
from ._api import expectation, gradient, simulate
from ._chain import Chain
from ._comparison import Comparison, compare
from ._distribution import cdf, density
from ._finite import FiniteChain
from ._model import Model, model
from ._objectives import Constraint
from ._optimization import maximize, minimize
from ._optimum import Optimum
from ._results import Estimate, Gradient, Hessian
from ._risk import Quantile, cvar, order_statistic, quantile
from ._second_order import hessian
from ._surrogate.loss import surrogate
from ._sweep import sweep
from ._sweep_table import Sweep
from .estimators.errors import BiasWarning, NotApplicableError, VarianceWarning
from .optim import ConvergenceWarning

from . import models  # isort: skip

__all__ = [
    "BiasWarning",
    "Chain",
    "Comparison",
    "Constraint",
    "ConvergenceWarning",
    "Estimate",
    "FiniteChain",
    "Gradient",
    "Hessian",
    "Model",
    "NotApplicableError",
    "Optimum",
    "Quantile",
    "Sweep",
    "VarianceWarning",
    "cdf",
    "compare",
    "cvar",
    "density",
    "estimators",
    "expectation",
    "gradient",
    "hessian",
    "maximize",
    "minimize",
    "model",
    "models",
    "optim",
    "order_statistic",
    "quantile",
    "samplers",
    "simulate",
    "surrogate",
    "sweep",
]
