"""What is done with a lane once it has an estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.core.arrays import label_paths
from jaxvol.core.derived import calibrate, predict
from jaxvol.core.model import Model
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.windows import Inputs
from jaxvol.engine.kernels import Lane, Task
from jaxvol.solvers.minimize import Options

Scorer = Callable[[dict[str, Array], Array, Array], dict[str, Array]]
"""(one horizon's forecasts, the outcome, its mask) -> the numbers to keep in their place."""


@dataclass(frozen=True)
class RollingForecasts(Task):
    """Forecast from each of `span` origins, moving the filter on between them.

    Gives arrays of shape (span, horizons, ...). With a `scorer`, only its results are kept.
    """

    request: Request
    span: int
    scorer: Scorer | None = None

    shares_passes: ClassVar[bool] = True

    @property
    def any_width(self) -> bool:
        return self.scorer is None

    @property
    def result_size(self) -> int:
        return self.span * len(self.request.horizons)

    def __call__(self, model: Model, params: Params, lane: Lane) -> dict[str, Array]:
        request, steps = self.request, max(self.request.horizons)
        calibration = calibrate(model, params, lane.y, lane.inputs, request)
        y, inputs = lane.following(self.span + steps - 1)
        series = model.split(inputs)[0]

        def origin(state: PyTree, i: Array) -> tuple[PyTree, dict[str, Array]]:
            row = {name: x[i] for name, x in series.items()}
            # Only the next row of a regressor is known at the origin, so it stands for all steps.
            ahead = {
                name: jnp.broadcast_to(row[name], (steps, *row[name].shape))
                for name in model.known_ahead
                if name in row
            }
            found = predict(model, params, state, request, ahead | lane.constants, calibration)
            if self.scorer is not None:
                targets = i + jnp.array(request.horizons, i.dtype) - 1
                found = jax.vmap(self.scorer)(found, y[targets], series["mask"][targets])
            return model.advance_if_observed(params, state, y[i], row | lane.constants)[0], found

        state = model.condition(params, lane.y, lane.inputs)
        return lax.scan(origin, state, jnp.arange(self.span, dtype=jnp.int32))[1]


@dataclass(frozen=True)
class FinalForecast(Task):
    """Forecast from the end of the window and of up to `span` rows that came after it."""

    request: Request
    span: int

    @property
    def result_size(self) -> int:
        paths = self.request.paths if "paths" in self.request.targets else 1
        return paths * len(self.request.horizons)

    def __call__(self, model: Model, params: Params, lane: Lane) -> dict[str, Array]:
        state = model.condition(params, lane.y, lane.inputs)
        if self.span:
            y, inputs = lane.following(self.span)
            state = model.run(params, state, y, inputs)[0]
        calibration = calibrate(model, params, lane.y, lane.inputs, self.request)
        return predict(model, params, state, self.request, lane.constants | lane.ahead, calibration)


@dataclass(frozen=True)
class FittedPaths(Task):
    """The one-step forecasts of the window's rows, and of up to `span` rows after it."""

    names: tuple[str, ...]
    span: int

    def __call__(self, model: Model, params: Params, lane: Lane) -> list[dict[str, Array]]:
        state, parts = model.begin(params, lane.y, lane.inputs), []
        for y, inputs in [(lane.y, lane.inputs)] + [lane.following(self.span)] * (self.span > 0):
            state, paths = model.run(params, state, y, inputs)
            paths = label_paths(paths, y, inputs["mask"])
            parts.append({name: paths[name] for name in self.names if name in paths})
        return parts


@dataclass(frozen=True)
class OnWindow(Task):
    """Call `function(model, params, y, inputs)` on the estimation window."""

    function: Callable[[Model, Params, Array, Inputs], PyTree]

    unpadded: ClassVar[bool] = True
    any_width: ClassVar[bool] = False

    def __call__(self, model: Model, params: Params, lane: Lane) -> PyTree:
        return self.function(model, params, lane.y, lane.inputs)


@dataclass(frozen=True)
class Properties(Task):
    def __call__(self, model: Model, params: Params, lane: Lane) -> dict[str, Array]:
        return model.properties(params, lane.y, lane.inputs)


@dataclass(frozen=True)
class StandardErrors(Task):
    loss: object
    horizons: tuple[int, ...]
    penalty: object = None

    def __call__(self, model: Model, params: Params, lane: Lane) -> dict[str, Params]:
        options = Options(self.loss, horizons=self.horizons, penalty=self.penalty)  # type: ignore[arg-type]
        return model.std_errors(params, lane.y, lane.inputs, options)


@dataclass(frozen=True)
class Simulation(Task):
    """Draw `rows` rows; the lane's `ahead` holds its key and any regressors."""

    rows: int

    any_width: ClassVar[bool] = False

    @property
    def result_size(self) -> int:
        return self.rows

    def __call__(self, model: Model, params: Params, lane: Lane) -> Array:
        inputs = lane.constants | lane.ahead
        key = jax.random.wrap_key_data(inputs.pop("key"))
        return model.simulate_like(params, key, self.rows, inputs, lane.y, lane.inputs)
