"""Runs a chain step by step, in memory that does not grow with the length of a path."""
