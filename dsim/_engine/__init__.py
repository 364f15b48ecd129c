"""Compiles one replication, runs it many times, and keeps moments. It knows of no estimator."""
