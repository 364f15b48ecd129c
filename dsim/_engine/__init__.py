"""Compiles one replication, runs it many times, and keeps moments. It knows of no estimator.

A tile is a group of replications that run side by side as one vector, and a lane is one position in
it. A span is a range of consecutive replications, and a chunk is the work on one span that a thread
takes. A column is one of the numbers that a replication returns. A fault is an integer code for why
a replication failed, or 0. Work is an estimate of time, counted in additions.
"""
