"""Assertions that the tests share."""

import contextlib

import jax
import numpy as np

from dsim._native import machine


def flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


def assert_near(estimate, stderr, truth, precision):
    """Within 4.5 standard errors, and these at most `precision` of the largest true entry."""
    if isinstance(truth, dict):
        assert set(estimate) == set(truth)
    estimate, stderr, truth = flat(estimate), flat(stderr), flat(truth)
    assert estimate.shape == truth.shape
    size = abs(truth).max()
    assert (abs(estimate - truth) <= 4.5 * stderr + 1e-8 * size).all(), (estimate, stderr, truth)
    assert (stderr <= precision * size).all(), (stderr, truth)


def assert_gradient(result, truth, precision=0.02):
    assert_near(result.grad, result.grad_stderr, truth, precision)


def assert_each(result, truth, precision=0.02):
    """As `assert_gradient`, but each entry is held to its own size."""
    for entry in zip(flat(result.grad), flat(result.grad_stderr), flat(truth), strict=True):
        assert_near(*entry, precision)


def assert_value(result, truth, precision=0.02):
    assert_near(result.value, result.value_stderr, truth, precision)


def assert_covers(interval, truth):
    """Of 400 intervals at 95%, 361 to 395 cover, but for a chance of 1e-4."""
    covered = sum(low <= truth <= high for low, high in map(interval, range(400)))
    assert 361 <= covered <= 395


def slope(function, x, step=1e-5):
    """Of a closed form or a quadrature."""
    return (function(x + step) - function(x - step)) / (2 * step)


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: _compilations.append(event) if "backend_compile" in event else None
)


def _counted(text, owner, compiled=machine._compiled):
    _compilations.append("native")
    return compiled(text, owner)


machine._compiled = _counted


@contextlib.contextmanager
def compilations():
    """A list that, after the block, holds an entry for each compilation in it."""
    before, during = len(_compilations), []
    yield during
    during += _compilations[before:]
