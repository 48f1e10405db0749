import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from jaxvol import networks

pytestmark = pytest.mark.usefixtures("x64")


def both(weights):
    return networks.normalize_spectral(weights), networks.stage_weights(weights, 3)


TRACED = jax.jit(both)


@given(arrays(float, (5, 5), elements=st.sampled_from([0, 0, 0, 0.5, 1, 3.7]), fill=st.nothing()))
def test_traced_weights_give_what_the_host_does(weights):
    for matrix in (weights, np.triu(weights, 1)):
        with jax.enable_x64(True):
            (scaled, stages), expected = TRACED(matrix), both(matrix)
        # A repeated eigenvalue is known only to the root of the precision.
        assert_allclose(scaled, expected[0], rtol=1e-6)
        assert_allclose(stages, expected[1], atol=1e-14)


def test_a_negative_traced_weight_spoils_the_result():
    assert all(np.isnan(x).any() for x in TRACED(np.ones((5, 5)) - 2 * np.eye(5, k=1)))


@pytest.mark.slow
def test_derivatives_on_a_bipartite_chain():
    rng = np.random.default_rng(0)
    chain = (np.eye(5, k=1) + np.eye(5, k=-1)) * rng.uniform(1, 2, (5, 5))
    direction, mix = rng.random((5, 5)), rng.normal(size=(4, 5, 5))

    def figure(step):
        scaled = networks.normalize_spectral(chain + step * direction)
        stages = networks.stage_weights(chain * (1 + step * direction), 3)
        return (mix[0] * scaled).sum() + (mix[1:] * stages).sum()

    assert_allclose(jax.jit(jax.grad(figure))(0.0), (figure(1e-7) - figure(0)) / 1e-7, rtol=1e-5)
