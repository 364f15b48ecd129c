"""Quantiles, CVaR and order statistics of a model's output, and their derivatives."""
