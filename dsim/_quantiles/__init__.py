"""Statistics of the ranks of a sample, and their derivatives."""
