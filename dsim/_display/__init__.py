"""Text, HTML and plots of results, for `dsim.optim` and the rest of dsim."""
