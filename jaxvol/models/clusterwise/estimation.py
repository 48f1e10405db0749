"""Fit one window of a clusterwise GARCH, starting from the plain GARCH that it nests."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.criteria import is_likelihood
from jaxvol.core.estimator import Solution
from jaxvol.core.params import Params
from jaxvol.core.variance.fitting import fit_windows
from jaxvol.core.variance.window import VarianceWindow
from jaxvol.core.windows import Inputs, Windows
from jaxvol.solvers.minimize import Loss, Options

Switching = Any
"""A `CWGARCH`, which calls this module."""

BY_STATE = ("omega", "alpha", "beta")


def visits(inputs: Inputs) -> Array:
    """The days of the window that are spent in each state; padding has no weight."""
    return jnp.sum(inputs["memberships"], axis=0)


class _FromPlain(VarianceWindow):
    """Rare states are held at `plain`, and the others start from it."""

    def __init__(self, model: Switching, y: Array, inputs: Inputs, loss: Loss, plain: Params):
        layout = model.layout(inputs)
        rare = visits(inputs) < model.min_visits
        nothing = {parameter.name: False for parameter in layout.parameters}
        pinned = layout.flatten(nothing | dict.fromkeys(BY_STATE, rare))
        if not is_likelihood(loss):
            pinned |= model.outside_loss(inputs)
        fixed, self.plain = model.fixed_vector(layout).astype(y.dtype), layout.flatten(plain)
        held = jnp.where(pinned & np.isnan(fixed), self.plain, fixed)
        super().__init__(model, y, inputs, loss, held)

    def starts(self) -> Array:
        nested = self.standardised(self.layout.unflatten(self.plain))
        return jnp.concatenate([nested[None], super().starts()])


def estimate(model: Switching, windows: Windows, options: Options) -> Solution:
    stateless = {name: x for name, x in windows.series.items() if name != "memberships"}
    unpenalised = dataclasses.replace(options, penalty=None)
    plain = model.plain.estimate_windows(windows.replace(series=stateless), unpenalised)
    days = windows.map(lambda _, inputs: visits(inputs))
    # A state that has just become rare, or stopped being so, makes it another problem.
    rare, chains = days < model.min_visits, windows.chains
    changed = jnp.any(rare != jnp.roll(rare, chains.stride, axis=0), axis=1)
    maximises_loglik = is_likelihood(options.loss) and options.penalty is None
    solution = fit_windows(
        model,
        windows.replace(chains=chains._replace(is_head=chains.is_head | changed)),
        options,
        lambda y, inputs, plain: _FromPlain(model, y, inputs, options.loss, plain),
        plain.params,
        floor=plain.loglik - 1e-6 if maximises_loglik else None,
    )
    if not maximises_loglik:
        solution = model.with_loglik(solution, windows, options)
    params = Params(**solution.params, visits=days)
    return solution._replace(params=params, steps=solution.steps + plain.steps)


def std_errors(
    model: Switching, params: Params, y: Array, inputs: Inputs, options: Options
) -> dict[str, Params]:
    return _FromPlain(model, y, inputs, options.loss, params).std_errors(params, options)
