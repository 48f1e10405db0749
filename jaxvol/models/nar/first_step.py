"""Step 1: each market's own model, whose estimates travel between lanes as one flat vector."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxvol.core.estimator import SideBySide, Solution
from jaxvol.core.host import Table
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.variance.model import VarianceModel
from jaxvol.core.windows import Inputs, Windows
from jaxvol.models.univariate.select import Select
from jaxvol.solvers.minimize import Options

Shapes = dict[str, tuple[int, ...]]


class FirstStep(SideBySide):
    """Its estimates include the filter's start, as other markets cannot see the window."""

    chain: ClassVar[int] = 32
    steered: ClassVar[bool] = True
    """As a first stage, it runs under the optimiser and the limits of the model's fit."""

    @property
    @abc.abstractmethod
    def model(self) -> VarianceModel | Select:
        """The model that its parameters belong to."""

    @property
    @abc.abstractmethod
    def extras(self) -> Shapes:
        """The fields that follow the model's own in an estimate."""

    @abc.abstractmethod
    def completed(self, params: Params, y: Array, inputs: Inputs) -> Params:
        """With any `extras` that they lack, the start being taken from this window."""

    @abc.abstractmethod
    def begin(self, params: Params) -> PyTree: ...

    @abc.abstractmethod
    def advance(self, params: Params, state: PyTree, y: Array) -> tuple[PyTree, Array, Array]:
        """The next state, and the mean and variance that were expected; NaN in the presample."""

    @abc.abstractmethod
    def moments(self, params: Params, y: Array) -> tuple[Array, Array]:
        """Those of every row of (days, markets) or (days,). The presample's have no meaning."""

    @abc.abstractmethod
    def outlook(self, params: Params, state: PyTree, request: Request) -> tuple[Array, Array]:
        """The expected returns and the shocks' variances at the horizons 1, 2, 3..."""

    @abc.abstractmethod
    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray: ...

    @property
    def model_shapes(self) -> Shapes:
        def of(model: VarianceModel) -> Params:
            layout = model.layout({})
            return layout.unflatten(np.zeros(len(layout.labels)))  # type: ignore[arg-type]

        if isinstance(model := self.model, Select):
            parts = [of(candidate) for candidate in model.candidates]
            blank = model._joined(0.0, np.zeros(len(parts)), parts)  # type: ignore[arg-type]
        else:
            blank = of(model)
        return {name: np.shape(x) for name, x in blank.items()}

    @property
    def shapes(self) -> Shapes:
        return self.model_shapes | self.extras

    def own(self, params: Params) -> Params:
        """The model's parameters alone."""
        return Params(**{name: params[name] for name in self.model_shapes})

    def chosen(self, params: Params, compute: Callable[[VarianceModel, Params], PyTree]) -> PyTree:
        """`compute(model, params)` for the variance model that is in force."""
        model, own = self.model, self.own(params)
        return model._winner(own, compute) if isinstance(model, Select) else compute(model, own)

    def tabulate(self, params: Params, panel: Panel) -> Table:
        return self.model.tabulate(self.own(params), panel)[0]

    @property
    def width(self) -> int:
        """Of a flat fit: the parameters in order, and then the status."""
        return sum(int(np.prod(shape)) for shape in self.shapes.values()) + 1

    def pack(self, params: Params, status: Any) -> Array:
        flat = jnp.concatenate([jnp.ravel(params[name]) for name in self.shapes])
        return jnp.append(flat, jnp.asarray(status, flat.dtype))

    def unpack(self, fit: Array) -> tuple[Params, Array]:
        """The inverse of `pack`, along the last axis."""
        fields, first = {}, 0
        for name, shape in self.shapes.items():
            size = int(np.prod(shape))
            fields[name] = fit[..., first : first + size].reshape((*fit.shape[:-1], *shape))
            first += size
        return Params(**fields), fit[..., -1].astype(np.int32)

    def returns(self, params: Params, z: Array) -> Array:
        """Those that these standardised shocks bring. NaN is a day shut, or the presample."""
        level = self.chosen(
            params, lambda model, own: jnp.asarray(model.long_run_variance(own, {}), z.dtype)
        )
        size = jnp.sqrt(jnp.where(jnp.isfinite(level), level, 1))
        like = size * np.random.default_rng(0).choice([-1, 1], 100).astype(z.dtype)
        params = self.completed(params, like, {"mask": jnp.ones(len(like), bool)})

        def step(state: PyTree, z: Array) -> tuple[PyTree, Array]:
            _, mean, variance = self.advance(params, state, jnp.zeros_like(z))
            y = mean + jnp.sqrt(jnp.where(jnp.isnan(variance), 1, variance)) * jnp.nan_to_num(z)
            moved = self.advance(params, state, jnp.nan_to_num(y))[0]
            moved = jax.tree.map(lambda old, new: jnp.where(jnp.isnan(z), old, new), state, moved)
            return moved, jnp.where(jnp.isnan(z), jnp.nan, y)

        return lax.scan(step, self.begin(params), z)[1]


class Margin(FirstStep):
    """Any variance model of returns alone, or a choice among several."""

    margin: VarianceModel | Select = eqx.field(static=True)

    @property
    def model(self) -> VarianceModel | Select:
        return self.margin

    def _blank_state(self) -> PyTree:
        rows = 4 * self.margin.presample_rows + 8

        def begin() -> PyTree:
            params = Params(**{name: jnp.zeros(x) for name, x in self.model_shapes.items()})
            return self.margin.begin(params, jnp.ones(rows), {"mask": jnp.ones(rows, bool)})

        return jax.eval_shape(begin)

    @property
    def extras(self) -> Shapes:
        return {"first_state": (sum(x.size for x in jax.tree.leaves(self._blank_state())),)}

    def completed(self, params: Params, y: Array, inputs: Inputs) -> Params:
        if "first_state" in params:
            return params
        state = self.margin.begin(self.own(params), y, {"mask": inputs["mask"]})
        return Params(**params, first_state=ravel_pytree(state)[0])

    def estimate_together(self, windows: Windows, options: Options) -> Solution:
        found = self.margin.estimate_windows(windows, options)
        params = windows.map(lambda y, inputs, own: self.completed(own, y, inputs), found.params)
        return found._replace(params=params)

    def begin(self, params: Params) -> PyTree:
        flat = params.first_state
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, flat.dtype), self._blank_state())
        return ravel_pytree(blank)[1](flat)

    def advance(self, params: Params, state: PyTree, y: Array) -> tuple[PyTree, Array, Array]:
        state, fitted = self.margin.advance(self.own(params), state, y, {"mask": jnp.array(True)})
        return state, fitted["mean"], fitted["variance"]

    def moments(self, params: Params, y: Array) -> tuple[Array, Array]:
        if y.ndim == 2:
            return jax.vmap(self.moments, (0, 1), 1)(params, y)

        def step(state: PyTree, y: Array) -> tuple[PyTree, tuple[Array, Array]]:
            state, mean, variance = self.advance(params, state, y)
            return state, (mean, variance)

        mean, variance = lax.scan(step, self.begin(params), y)[1]
        early = np.arange(len(y)) < self.margin.presample_rows
        return jnp.where(early, 0, mean), jnp.where(early, 1, variance)

    def outlook(self, params: Params, state: PyTree, request: Request) -> tuple[Array, Array]:
        request = dataclasses.replace(request, targets=("mean", "residual_variance"))
        found = self.margin.forecast(self.own(params), state, request, {})
        return found["mean"], found["residual_variance"]

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        return self.margin.count_parameters(self.own(params), panel)
