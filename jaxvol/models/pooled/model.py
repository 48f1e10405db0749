"""A variance model whose assets share some parameters."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxvol.core.estimator import Solution
from jaxvol.core.host import FirstStage, Host, Table
from jaxvol.core.model import Model
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.request import Request
from jaxvol.core.variance.model import VarianceModel
from jaxvol.core.vector import as_vector, at_scale
from jaxvol.core.windows import Inputs, Spread, Windows
from jaxvol.errors import InputError
from jaxvol.models.pooled import estimation
from jaxvol.models.pooled.host import PoolHost
from jaxvol.models.pooled.members import assets_first, without_gaps
from jaxvol.models.pooled.sharing import STATUS, Sharing
from jaxvol.models.pooled.vector import PoolVector
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import has_estimate

# A network's loss keeps creeping down long after its forecasts have stopped improving.
_NETWORK_TOLERANCE, _NETWORK_STEPS = 1.0, 1000


def _wrapped(name: str) -> Any:
    return property(lambda self: getattr(self.model, name), doc="That of the wrapped model.")


class Pooled(Model):
    """One value of each shared parameter for all assets, which minimises the sum of their losses.

        minimise sum_i loss_i(shared, own_i)

    Shared values are in `fit.common` and the others in `fit.params`. Each asset keeps its own
    calendar. Standard errors are robust to assets that move together.

    Args:
        model: Any `VarianceModel`.
        share: Names of its parameters, and of fields that hold arrays, such as an equinox network.
            Those arrays are trained too, by default with `optax.lbfgs()`.

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> fit = jv.fit(jv.Pooled(jv.GARCH(), share=["alpha", "beta"]), returns)
    >>> list(fit.common.index), list(fit.params.columns)
    (['alpha[1]', 'beta[1]'], ['mu', 'omega'])
    """

    model: VarianceModel
    share: tuple[str, ...] = eqx.field(static=True)

    joint: ClassVar[bool] = True
    iterative: ClassVar[bool] = True
    chain: ClassVar[int] = 8
    methods: ClassVar[tuple[str, ...]] = VarianceModel.methods

    def __init__(self, model: VarianceModel, share: Sequence[str] | str) -> None:
        if not isinstance(model, VarianceModel):
            raise InputError(f"Pooled wraps a variance model, such as jv.GJR(); got {model!r}")
        self.model = model
        self.share = (share,) if isinstance(share, str) else tuple(dict.fromkeys(share))
        self._sharing.check()

    def __repr__(self) -> str:
        return f"Pooled({self.model!r}, share={list(self.share)})"

    @property
    def _sharing(self) -> Sharing:
        return Sharing(self.model, self.share)

    def trained(self, params: Params) -> VarianceModel:
        """The wrapped model, with the trained arrays of `params` in its shared fields."""
        return self._sharing.trained(params)

    # What the wrapped model says of itself holds for the pool.

    requires, targets, presample_rows = map(_wrapped, ("requires", "targets", "presample_rows"))
    constants, known_ahead = _wrapped("constants"), _wrapped("known_ahead")
    lagged_inputs = _wrapped("lagged_inputs")

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        return self.model.accepts(loss)

    def uses_optimizer(self, loss: Loss, given: Collection[str]) -> bool:
        return bool(self._sharing.fields) or self.model.uses_optimizer(loss, given)

    def takes_penalty(self, loss: Loss) -> bool:
        return True

    def with_defaults(self, options: Options) -> Options:
        if not estimation.descends(self._sharing, options):
            return options
        limits = (_NETWORK_TOLERANCE, _NETWORK_STEPS) if self._sharing.fields else (1e-4, 3000)
        return dataclasses.replace(
            options,
            optimizer=options.optimizer or optax.lbfgs(memory_size=30),
            tolerance=limits[0] if options.tolerance is None else options.tolerance,
            max_steps=limits[1] if options.max_steps is None else options.max_steps,
        )

    def lane_bytes(self, rows: int, assets: int) -> int:
        weights = len(self._sharing.first_weights(np.float32))
        return assets * (4 * self.model.lane_bytes(rows, 1) + 16 * rows * weights)

    # On the host.

    def prepare(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> Panel:
        return self.model.prepare(panel, schedule, first_stage)

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        return PoolHost(self.model.on_host(panel, plan))

    def _by_lane_and_asset(self, params: Params) -> Params:
        """Estimates with a lane axis, as if each asset of each lane were a lane of the model."""
        lanes, assets = np.shape(params[STATUS])
        fields = {k: x for k, x in params.items() if k not in (STATUS, *self._sharing.fields)}
        return Params(
            **{
                k: np.repeat(x, assets, 0)
                if k in self.share
                else x.reshape(lanes * assets, *x.shape[2:])
                for k, x in fields.items()
            }
        )

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        table = self.model.tabulate(self._by_lane_and_asset(params), panel)[0]
        table = {label: x.reshape(np.shape(params[STATUS])) for label, x in table.items()}
        common = {k: x[:, 0] for k, x in table.items() if k.partition("[")[0] in self.share}
        for name in self._sharing.fields:
            common |= {f"{name}[{i + 1}]": x for i, x in enumerate(params[name].T)}
        return {label: x for label, x in table.items() if label not in common}, common

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        layout = self.model.layout(params)
        free, shared = np.isnan(self.model.fixed_vector(layout)), self._sharing.mask(layout)
        assets = np.sum(has_estimate(params[STATUS]), axis=1)
        weights = sum(params[name].shape[1] for name in self._sharing.fields)
        return weights + np.sum(free & shared) + assets * np.sum(free & ~shared)

    def tail(self, params: Params, level: float) -> tuple[np.ndarray | float, np.ndarray | float]:
        shape = np.shape(params[STATUS])
        quantile, mean = (
            np.reshape(x, shape) if np.ndim(x) else x
            for x in self.model.tail(self._by_lane_and_asset(params), level)
        )
        return quantile, mean

    # Estimation.

    def cold_start(self, y: Array, inputs: Inputs) -> PyTree:
        return estimation.cold_start(self._sharing, y, inputs)

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        return estimation.estimate(self._sharing, y, inputs, options, warm, Spread().slots)

    def estimate_windows(self, windows: Windows, options: Options) -> Solution:
        def estimate(y: Array, inputs: Inputs, warm: PyTree) -> tuple[Solution, PyTree]:
            return estimation.estimate(
                self._sharing, y, inputs, options, warm, windows.spread.slots
            )

        return windows.in_chains(estimate, self.cold_start)

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        return {"robust": estimation.std_errors(self._sharing, params, y, inputs, options)}

    # The recursion. A state has the assets on its first axis.

    def _on_windows(self, method: str, params: Params, y: Array, inputs: Inputs) -> PyTree:
        """A method of the model that takes (params, y, inputs), on each asset's own rows."""
        series, constants = self.split(inputs)

        def one(model: VarianceModel, own: Params, y: Array, series: Inputs) -> PyTree:
            return getattr(model, method)(own, y, {**series, **constants})

        return self._sharing.each(one, params, *without_gaps(y, series)[:2])

    def begin(self, params: Params, y: Array, inputs: Inputs) -> PyTree:
        return self._on_windows("begin", params, y, inputs)

    def condition(self, params: Params, y: Array, inputs: Inputs) -> PyTree:
        return self._on_windows("condition", params, y, inputs)

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        return self._on_windows("properties", params, y, inputs)

    def advance(
        self, params: Params, state: PyTree, y: Array, row: Inputs
    ) -> tuple[PyTree, dict[str, Array]]:
        series, constants = self.split(row)

        def one(model: VarianceModel, own: Params, state: PyTree, y: Array, row: Inputs) -> PyTree:
            return model.advance_if_observed(own, state, y, {**row, **constants})

        return self._sharing.each(one, params, state, y, series)

    def forecast(
        self, params: Params, state: PyTree, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        series, constants = self.split(ahead)

        def one(model: VarianceModel, own: Params, state: PyTree, series: Inputs) -> PyTree:
            return model.forecast(own, state, request, {**series, **constants})

        return assets_first(self._sharing.each(one, params, state, assets_first(series)))

    # For users of the core.

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        """The mean over the observations of all assets, but for any that has no estimate."""
        y, inputs, _ = self.window(y, inputs)
        series, constants = self.split(inputs)

        def one(model: VarianceModel, own: Params, y: Array, series: Inputs) -> PyTree:
            return model.summed_loss(own, y, {**series, **constants}, loss)

        totals, sizes = self._sharing.each(one, params, *without_gaps(y, series)[:2])
        counted = (sizes > 0) & has_estimate(params.get(STATUS, 0))
        return jnp.sum(totals, where=counted) / jnp.sum(sizes, where=counted)

    def _vector(self, inputs: Any, scale: ArrayLike, dtype: Any) -> tuple[Any, PoolVector]:
        asset = at_scale(self.model, self.model.layout(inputs), scale, dtype)
        weights = len(self._sharing.first_weights(dtype))
        return asset, PoolVector(self._sharing.mask(asset.layout), asset.free, weights)

    def to_vector(self, params: Params, *, scale: ArrayLike = 1.0) -> Array:
        sharing, dtype = self._sharing, jnp.result_type(*params.values(), float)
        asset, vector = self._vector(params, scale, dtype)
        by_asset = sharing.by_asset(params, sharing.assets_in(params) if vector.own.any() else 1)
        x = jax.vmap(asset.standardised)(by_asset)
        return vector.vector(
            asset, x, sharing.weights_of(params, dtype) - sharing.first_weights(dtype)
        )

    def from_vector(
        self, x: Array, inputs: Inputs | None = None, *, scale: ArrayLike = 1.0
    ) -> Params:
        """The vector holds the shared parameters, any changes to arrays, then each asset's own."""
        x = as_vector(self, x)
        asset, vector = self._vector(inputs or {}, scale, x.dtype)
        assets = max((len(x) - vector.size(0)) // max(vector.own.sum(), 1), 1)
        shared, weights, own = vector.split(as_vector(self, x, vector.size(assets)), assets)
        imagined = vector.imagined(asset, shared)
        points = jax.vmap(lambda own: vector.point(asset, own, imagined))(own)
        by_asset = jax.vmap(lambda x: asset.layout.unflatten(asset.natural(x)))(points)
        return self._sharing.joined(by_asset, self._sharing.first_weights(x.dtype) + weights)

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        """The assets are drawn independently, since the model says nothing of their correlation."""
        series, constants = self.split(inputs or {})
        keys = jax.random.split(key, self._sharing.assets_in(params))

        def one(model: VarianceModel, own: Params, key: Array, series: Inputs) -> Array:
            return model.simulate(own, key, n, {**series, **constants})

        return self._sharing.each(one, params, keys, assets_first(series)).T

    def simulate_like(
        self, params: Params, key: Array, n: int, inputs: Inputs, y: Array, window: Inputs
    ) -> Array:
        (series, constants), past = self.split(inputs), self.split(window)[0]

        def one(model: VarianceModel, own: Params, key: Array, series: Inputs, *past: Any) -> Array:
            return model.simulate_like(
                own, key, n, {**series, **constants}, past[0], {**past[1], **constants}
            )

        keys = jax.random.split(key, y.shape[1])
        return self._sharing.each(
            one, params, keys, assets_first(series), *without_gaps(y, past)[:2]
        ).T
