"""`Model`: the device methods, and a default for everything that a model may leave out."""

from collections.abc import Callable, Collection
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from jaxvol.core.request import Dynamics
from jaxvol.core.estimator import Estimator
from jaxvol.core.host import Host, ModelHost, Table
from jaxvol.core.panel import Panel, Schedule, Window
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.released import FirstStage, adapt
from jaxvol.core.tails import lower_tail
from jaxvol.core.windows import Inputs as Inputs
from jaxvol.core.windows import blank as blank
from jaxvol.docstrings import explained
from jaxvol.errors import InputError, about_assets
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import WITHOUT_ESTIMATE


class Filtered(NamedTuple):
    """One-step forecasts of every row, NaN where there is none, and the state after the last.

    Args:
        variance, mean: What was expected of each row.
        residuals: The returns less `mean`.
        state: The state after the last row.
        paths: Everything that `advance` reports, by name.
    """

    variance: Float[Array, "rows *assets"]
    mean: Float[Array, "rows *assets"]
    residuals: Float[Array, "rows *assets"]
    state: PyTree
    paths: dict[str, Float[Array, "rows ..."]]


@explained(Estimator)
class Model(Dynamics):
    """The base of every model: a specification, without data or estimates.

    A subclass defines four methods, all in JAX and for one lane: `estimate` fits a window, `begin`
    gives the state before it, `advance` takes in one row, and `forecast` looks ahead from a state.
    Every other member has a default. For a recursion of the variance, `VarianceModel` needs less.

    Its fields, static or holding arrays, are its constructor's arguments, which is how it is saved.
    `jv.protocol` holds the types that its methods receive, and the capabilities it may take up.

    This one forecasts the window's mean square:

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> import jax.numpy as jnp
    >>> class MeanSquare(jv.Model):
    ...     def estimate(self, y, inputs, options, warm=None):
    ...         params = jv.Params(level=jnp.sum(y**2) / jnp.sum(inputs["mask"]))
    ...         return jv.Solution(params, jv.Status.CONVERGED, jnp.nan, 1), warm
    ...
    ...     def begin(self, params, y, inputs):
    ...         return ()
    ...
    ...     def advance(self, params, state, y, row):
    ...         return state, {"variance": params.level}
    ...
    ...     def forecast(self, params, state, request, ahead):
    ...         variance = jnp.full(len(request.horizons), params.level)
    ...         return {"variance": variance, "mean": 0 * variance}
    >>> jv.fit(MeanSquare(), returns).forecast(2).variance.shape
    (2, 4)
    """

    shared: ClassVar[tuple[str, ...]] = ()
    """A joint model's parameters that have no asset axis."""
    hidden: ClassVar[tuple[str, ...]] = ()
    """Fields of the parameters that tables leave out."""
    iterative: ClassVar[bool] = False
    """Whether its default estimator uses the optimizer, tolerance and step limit of `Options`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        adapt(cls)
        explained()(cls)

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        """Its optional inputs under this loss. Raises `InputError` for a loss that it lacks."""
        if loss is not None:
            raise InputError(f"{type(self).__name__} has its own estimator and takes no loss=")
        return ()

    def uses_optimizer(self, loss: Loss, given: Collection[str]) -> bool:
        """Whether an optimizer, tolerance or step limit has any effect, given these inputs.

        Args:
            given: The names of the inputs that were supplied, and "optimizer" and "penalty" if so.
        """
        return self.iterative or loss is not None

    def takes_penalty(self, loss: Loss) -> bool:
        """Whether `estimate` adds `Options.penalty` to this loss."""
        return False

    # On the host, in NumPy.

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        """By default it calls `window_inputs` and `notices`. A family may return a subclass."""
        return ModelHost(self, panel, plan)

    def prepare(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> Panel:
        """Check the panel and add derived inputs. Row t of those may use rows up to t only.

        Args:
            schedule: Which windows are estimated.
            first_stage: Call it to have the engine estimate another model.
        """
        return panel

    def window_inputs(self, panel: Panel, window: Window) -> Table:
        """Inputs of one lane alone, such as a network built from its rows; list in `constants`.

        Args:
            window: The lane's asset and rows.
        """
        return {}

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        """Label parameters that have a leading lane axis: those of each asset, then the shared.

        Args:
            params: The estimates, with a leading lane axis.
        """
        own: Table = {}
        common: Table = {}
        for name, value in params.items():
            if name in self.hidden:
                continue
            table = common if name in self.shared else own
            leading = 2 if self.joint and table is own else 1
            for index in np.ndindex(*value.shape[leading:]):
                entry = ",".join(str(i + 1) for i in index)
                entry = panel.columns[name][index[0]] if name in panel.columns else entry
                table[f"{name}[{entry}]" if index else name] = value[(..., *index)]
        return own, common

    def notices(self, params: Params, panel: Panel) -> list[str]:
        """Warnings about estimates, which have a leading lane axis.

        Args:
            params: The estimates, with a leading lane axis.
        """
        return []

    def count_parameters(self, params: Params, panel: Panel) -> Int[np.ndarray, " lanes"]:
        """How many parameters each lane estimated, for information criteria.

        Args:
            params: The estimates, with a leading lane axis.
        """
        own, common = self.tabulate(params, panel)
        count = len(own) * (len(panel.assets) if self.joint else 1) + len(common)
        return np.full(len(jax.tree.leaves(params)[0]), count)

    def tail(self, params: Params, level: float) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The `level` quantile of a standardised shock and the mean below it, for each lane.

        Args:
            params: The estimates, with a leading lane axis.
            level: The tail's probability.
        """
        return lower_tail("normal", level)

    # On the device, one lane at a time.

    def std_errors(
        self, params: Params, y: Float[Array, "rows *assets"], inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        """Standard errors by kind ('robust', 'hessian', 'opg'), laid out like the parameters."""
        return {}

    def properties(
        self, params: Params, y: Float[Array, "rows *assets"], inputs: Inputs
    ) -> dict[str, Float[Array, "*assets"]]:
        """Figures that describe a fit, such as its persistence: scalars, or one for each asset."""
        return {}

    # For users of the core.

    def window(
        self, y: Float[Array, "rows *assets"], inputs: Inputs | None
    ) -> tuple[Float[Array, "rows *assets"], Inputs, Int[Array, " rows"] | None]:
        """Arrays in the engine's form. Also the order in which rows were put to close gaps.

        Args:
            inputs: Optional arrays by name: a "mask" of the rows to use, series such as "x_mean"
                with the rows of `y`, and the `constants`.
        """
        y = jnp.asarray(y)
        y = y.astype(jnp.result_type(y, float))
        if y.ndim != 1 + self.joint:
            expected = "(rows, assets)" if self.joint else "(rows,); use jax.vmap for more series"
            raise InputError(f"{type(self).__name__} expects y of shape {expected}; got {y.shape}")
        check_mask((inputs or {}).get("mask"), y.shape)
        given = {name: jnp.asarray(x) for name, x in (inputs or {}).items() if x is not None}
        known = {"mask", *self.requires, *self.accepts(None), *self.constants}
        known |= {"realized", "sample_weight"}  # Whether these are used depends on the loss.
        if unknown := set(given) - known:
            raise InputError(f"{type(self).__name__} does not use the inputs {sorted(unknown)}")
        if missing := [name for name in self.requires if name != "returns" and name not in given]:
            raise InputError(f"{type(self).__name__} needs inputs[{missing[0]!r}]")
        mask = ~jnp.isnan(given.get(self.requires[0], y))
        if "sample_weight" in given:
            given["sample_weight"] = row_weights(inputs, mask).astype(y.dtype)
        if "mask" in given:
            # A traced fraction cannot raise, so it spoils the result instead.
            if given["mask"].dtype != bool:
                y = jnp.where((given["mask"] == 0) | (given["mask"] == 1), y, jnp.nan)
            mask &= given["mask"].astype(bool)
        series, constants = self.split({**given, "mask": mask})
        y = jnp.where(mask, y, 0)
        if self.joint:
            return y, {**series, **constants}, None
        order = jnp.argsort(~mask, stable=True)
        y, series = jax.tree.map(lambda x: x[order], (y, series))
        series = {name: blank(x, series["mask"]) for name, x in series.items()}
        return y, {**series, **constants}, order

    def filter(
        self, params: Params, y: Float[Array, "rows *assets"], inputs: Inputs | None = None
    ) -> Filtered:
        """Run the model through `y` at the given parameters. NaN or `mask` marks missing rows.

        Args:
            inputs: Optional arrays by name: a "mask" of the rows to use, series such as "x_mean"
                with the rows of `y`, and the `constants`.
        """
        return self.filter_by(self.run, params, y, inputs)

    def filter_by(
        self,
        run: Callable[..., tuple[PyTree, dict[str, Array]]],
        params: Params,
        y: Float[Array, "rows *assets"],
        inputs: Inputs | None,
    ) -> Filtered:
        """`filter`, through another pass over the rows.

        Args:
            run: A function with the arguments and results of the method `run`.
            inputs: Optional arrays by name: a "mask" of the rows to use, series such as "x_mean"
                with the rows of `y`, and the `constants`.
        """
        y, inputs, order = self.window(y, inputs)
        params = cast(params, y.dtype)
        state, paths = run(params, self.begin(params, y, inputs), y, inputs)
        paths = label_paths(paths, y, inputs["mask"])
        if order is not None:
            paths = {name: path.at[order].set(path) for name, path in paths.items()}
        return Filtered(paths["variance"], paths["mean"], paths["residuals"], state, paths)

    def loss(
        self,
        params: Params,
        y: Float[Array, "rows *assets"],
        inputs: Inputs | None = None,
        *,
        loss: Loss = None,
    ) -> Float[Array, ""]:
        """The mean loss of an observation: by default, its negative log-likelihood.

        Args:
            inputs: Optional arrays by name: a "mask" of the rows to use, series such as "x_mean"
                with the rows of `y`, and the `constants`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no loss")

    def to_vector(self, params: Params, *, scale: ArrayLike = 1.0) -> Float[Array, " free"]:
        """The free parameters as one vector without bounds: the inverse of `from_vector`.

        Args:
            scale: The returns' standard deviation, roughly. It makes the entries of like size.
        """
        raise _without_a_vector(self)

    def from_vector(
        self, x: Float[Array, " free"], inputs: Inputs | None = None, *, scale: ArrayLike = 1.0
    ) -> Params:
        """Parameters inside every bound and constraint, as a smooth function of any real vector.

        Args:
            x: The vector. Zeros give about the parameters from which a fit starts.
            inputs: Any regressors, whose number decides that of the parameters.
            scale: The one that `to_vector` was given.
        """
        raise _without_a_vector(self)

    def simulate(
        self, params: Params, key: PRNGKeyArray, n: int, inputs: Inputs | None = None
    ) -> Float[Array, "n *assets"]:
        """Draw n rows of data.

        Args:
            inputs: Any series that the model needs, with `n` rows, and the `constants`.
        """
        raise NotImplementedError(f"{type(self).__name__} cannot simulate")

    def simulate_like(
        self,
        params: Params,
        key: PRNGKeyArray,
        n: int,
        inputs: Inputs,
        y: Float[Array, "rows *assets"],
        window: Inputs,
    ) -> Float[Array, "n *assets"]:
        """`simulate` for a fit. Override it to take levels or targets from the fit's window.

        Args:
            inputs: Any series that the model needs, with `n` rows, and the `constants`.
            y, window: The returns and the inputs of the estimation window.
        """
        return self.simulate(params, key, n, inputs)


def _without_a_vector(model: Model) -> InputError:
    return InputError(
        f"the shapes of the parameters of {type(model).__name__} depend on the data, so it has no "
        "to_vector or from_vector; jax.flatten_util.ravel_pytree flattens its estimates"
    )


def status_notices(outcome: str, codes: np.ndarray, panel: Panel) -> list[str]:
    """Notices of the assets that a joint model did without, from (lanes, assets) status codes."""
    lines = []
    for status, reason in WITHOUT_ESTIMATE.items():
        counts = np.sum(codes == int(status), axis=0)
        lines += about_assets(f"{outcome}, because {reason}", panel.assets, counts, len(codes))
    return lines


def check_mask(mask: Any, shape: tuple[int, ...]) -> None:
    if mask is None:
        return
    if np.ndim(mask) == 1 and np.shape(mask) != shape:
        raise InputError(f"mask must have the shape of y, {shape}; got {np.shape(mask)}")
    if not isinstance(mask, jax.core.Tracer) and not np.isin(mask, (0, 1)).all():
        raise InputError(
            "mask must hold True and False, or 1 and 0; it cannot weight rows; use sample_weight"
        )


def row_weights(inputs: Any, observed: Array) -> Array:
    """The "sample_weight" of each cell, from one for each cell or for each row."""
    weights = inputs["sample_weight"]
    if np.shape(weights) not in (observed.shape, observed.shape[:1]):
        raise InputError(
            f"sample_weight must have the shape of y, {observed.shape}; got {np.shape(weights)}"
        )
    if not isinstance(weights, jax.core.Tracer) and (wrong := np.asarray(weights) < 0).any():
        raise InputError(f"sample_weight is negative in row {np.argwhere(wrong)[0, 0]}")
    weights = jnp.reshape(jnp.asarray(weights), (len(observed), -1)[: observed.ndim])
    # A traced weight cannot raise, so a wrong one spoils the result instead.
    return jnp.where(observed, jnp.where(weights >= 0, weights, jnp.nan), 0)


def cast(params: Params, dtype: Any) -> Params:
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), params)


def label_paths(paths: dict[str, Array], y: Array, mask: Array) -> dict[str, Array]:
    """Complete what `advance` reported with residuals, and put NaN where nothing was observed."""
    paths = {"mean": jnp.zeros_like(y), "variance": jnp.full_like(y, jnp.nan), **paths}
    paths["residuals"] = y - paths["mean"]
    return {
        name: jnp.where(mask, path, jnp.nan) if path.shape == y.shape else path
        for name, path in paths.items()
    }
