"""First-order estimators, written as models that can be differentiated again."""
