"""Carries the derivative of one step along a Markov chain."""
