"""Differentiable simulation on JAX."""
