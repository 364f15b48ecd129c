"""Chooses an estimator for each parameter, for every entry point."""
