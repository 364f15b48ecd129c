"""Compiles a program to vector code for a CPU, through LLVM. Each vector holds a few replications.

XLA makes a loop over memory of every few operations, and compiles each apart. Here a whole
replication is one function whose values stay in registers, so it runs and compiles several times
faster. Whatever this package does not know is left to XLA.
"""
