"""`dsim.surrogate`: a simulation as a loss function, with its choice of method and its checks."""
