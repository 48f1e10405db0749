import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxvol.solvers.chains import Chains, minimize_chains
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.problem import Evaluation, Problem


class Wells:
    """cosh(x - centre), from x = 0: the further the centre, the more steps."""

    def search(self, centre, wanted=True):
        def evaluate(x, _):
            rise, fall = jnp.exp(x - centre) / 2, jnp.exp(centre - x) / 2
            return Evaluation(jnp.sum(rise + fall), rise - fall, jnp.diag(rise + fall))

        problem = Problem(None, evaluate, np.array([-99.0]), np.array([99.0]), 1.0)
        return Options().search(problem, jnp.zeros((1, 1)))

    def is_skipped(self, centre):
        return jnp.isnan(centre)

    def no_memory(self):
        return ()

    def inherit(self, centre, points, memory):
        return points, False, memory


CENTRES = np.repeat([12.0, 0.5, np.nan, 3, -8, 1, 2, 5, 7, 99], 4) + np.tile(np.arange(4) / 50, 10)
CHAINS = Chains(jnp.arange(40) % 4 == 0, 35)


def test_no_slot_waits_and_no_minimum_depends_on_the_slots(x64):
    solve = jax.jit(lambda x, slots: minimize_chains(Wells(), x, CHAINS, slots), static_argnums=1)
    (alone, in_turn), (together, rounds) = solve(CENTRES, 1), solve(CENTRES, 3)
    real = (np.arange(40) < 35) & ~np.isnan(CENTRES)
    assert_allclose(alone.point[real, 0], CENTRES[real], atol=1e-6)
    assert_array_equal(together.steps, alone.steps)
    assert_allclose(together.point[real], alone.point[real], rtol=1e-12)
    assert not alone.steps[~real].any()
    assert alone.steps[1] < alone.steps[0] / 2

    # A skipped window takes one round, and a slot takes the next chain the moment it is free.
    costs = np.maximum(alone.steps, 1) * (np.arange(40) < 35)
    busy_until = np.zeros(3)
    for cost in costs.reshape(10, 4).sum(axis=1):
        busy_until[busy_until.argmin()] += cost
    assert (in_turn, rounds) == (costs.sum(), busy_until.max())
