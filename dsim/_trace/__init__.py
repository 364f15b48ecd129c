"""Checks what a user passes, and traces the model into a `Problem`."""
