import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dsim.samplers import Categorical

WEIGHTS = np.array([[1.0, 0, 3, 4], [2, 2, 1, 0]])
PROBS = WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True)
LOGITS = np.log(WEIGHTS, out=np.full_like(WEIGHTS, -np.inf), where=WEIGHTS > 0)
U = (np.arange(40)[:, None] + np.full(2, 0.5)) / 40
both_forms = pytest.mark.parametrize(("name", "value"), [("probs", WEIGHTS), ("logits", LOGITS)])


@both_forms
def test_draws_are_indices_with_the_right_frequencies(name, value):
    law = Categorical(**{name: value})
    x = np.asarray(law.sample(U))
    assert x.dtype.kind == "i" and np.all(np.diff(x, axis=0) >= 0)
    assert_allclose((x[..., None] == np.arange(4)).mean(axis=0), PROBS)
    points = np.array([-1, 0, 1, 2, 3, 4, 0.5])[:, None]
    assert_allclose(np.exp(law.log_prob(points)).T, np.pad(PROBS, [(0, 0), (1, 2)]))
    assert_allclose(law.cdf(points)[:5].T, np.pad(PROBS, [(0, 0), (1, 0)]).cumsum(axis=1))


@both_forms
def test_weak_derivative_holds_at_a_zero_probability(name, value):
    h, law = np.array([5.0, -2, 1, 7]), Categorical(**{name: value})
    c, plus, minus = law.weak_derivative(name, U, U)
    assert minus is None and plus.shape == (*U.shape, 4)
    estimate = np.mean(c * (h[plus.astype(int)] - h[law.sample(U)][..., None]), axis=0)
    excess = h - (PROBS @ h)[:, None]
    expected = excess * (PROBS if name == "logits" else 1 / WEIGHTS.sum(axis=1, keepdims=True))
    assert_allclose(estimate, expected, atol=1e-14)


def test_vmap_keeps_the_axis_of_outcomes():
    mapped = jax.vmap(lambda w, u: Categorical(probs=w).sample(u), (0, 1), 1)(WEIGHTS, U)
    assert_array_equal(mapped, Categorical(probs=WEIGHTS).sample(U))
