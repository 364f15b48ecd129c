"""Runs a chain's goal step by step, in memory that does not grow with its length."""
