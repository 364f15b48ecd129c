"""A simulation as a loss function: `loss.py` has it, beside its selector and its checks."""
