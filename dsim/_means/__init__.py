"""The mean of a model and its gradient: choosing a method, running it, and checking the run."""
