"""Finds reasons not to trust an estimate, in the model and in the numbers of a run."""
