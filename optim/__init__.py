"""Reserved for stochastic approximation on optax. It has no public names yet."""
