"""Makes models and chains into an oracle for `dsim.optim`, and appraises its result."""
