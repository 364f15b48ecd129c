"""Distributions, sampled by inverse CDF."""

from .distribution import Distribution, WeakDerivative

__all__ = ["Distribution", "WeakDerivative"]
