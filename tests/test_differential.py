"""A model means on both back ends what it means in JAX. `benchmarks/differential.py` runs more."""

import jax.numpy as jnp
import numpy as np
import pytest
from random_programs import compare

import dsim
from dsim._native import machine, scalars
from helpers import assert_gradient, assert_value


def test_random_programs():
    assert compare(range(6)) == (machine.available(), {})


def test_random_programs_that_are_left_to_xla():
    assert compare(range(10, 12), exotic=True) == (False, {})


@pytest.mark.skipif(not machine.available(), reason="XLA runs everything here")
def test_they_show_a_fault_of_the_compiler(monkeypatch):
    monkeypatch.setitem(scalars.OPERATIONS, "max", lambda code, node, a, b: a)
    assert compare(range(5), backends=["native"]).wrong


def test_a_function_applied_at_an_index():
    model = dsim.Model(lambda theta, u: theta * u.at[1].apply(jnp.square).sum(), 2)
    assert_gradient(dsim.gradient(model, 1.0), 1 / 2 + 1 / 3)


@pytest.mark.parametrize("native", ["0", "1"])
def test_a_number_filled_in_for_a_uniform(native, monkeypatch):
    def filled(theta, u):
        return u.at[np.array([3, 40])].get(mode="fill", fill_value=7.0)

    monkeypatch.setenv("DSIM_NATIVE", native)
    assert_value(dsim.expectation(dsim.Model(filled, 40), 1.0), np.array([0.5, 7]))


@pytest.mark.parametrize("native", ["0", "1"])
def test_a_maximum_keeps_a_nan(native, monkeypatch):
    monkeypatch.setenv("DSIM_NATIVE", native)
    model = dsim.Model(lambda theta, u: jnp.log(u - theta).max(), 50)
    with pytest.raises(ValueError, match="output is NaN"):
        dsim.expectation(model, 0.1)
