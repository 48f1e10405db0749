"""`Model`: the four methods that a model defines, and a default for all that it may leave out."""

import abc
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from jaxvol.core.arrays import as_window, cast, label_paths
from jaxvol.core.estimator import Estimator
from jaxvol.core.host import FirstStage, Host, ModelHost, Table
from jaxvol.core.panel import Panel, Schedule, Window
from jaxvol.core.params import Params, entry_label
from jaxvol.core.plan import Plan
from jaxvol.core.request import Request
from jaxvol.core.tails import lower_tail
from jaxvol.core.windows import Inputs
from jaxvol.docstrings import explained
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Loss, Options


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
class Model(Estimator):
    """The base of every model: a specification, without data or estimates.

    A subclass defines four methods, all in JAX and for one lane:

    - `estimate` fits a window.
    - `begin` gives the state before it.
    - `advance` takes in one row.
    - `forecast` looks ahead from a state.

    Everything else has a default. A model may go on to:

    - say what it is, with `joint`, `shared`, `requires`, `accepts`, `constants` and `targets`;
    - check the panel, add inputs or warn, with `prepare`, `window_inputs` and `notices`;
    - offer more, with `std_errors`, `properties`, `tail`, `loss` and `simulate`.

    For a recursion of the variance, `VarianceModel` needs less. A model's fields, static or holding
    arrays, are its constructor's arguments, which is how it is saved. `jv.protocol` holds the types
    that its methods receive, and the capabilities that it may take up.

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

    known_ahead: ClassVar[tuple[str, ...]] = ()
    """The inputs whose row t is known before the return of row t."""
    lagged_inputs: ClassVar[tuple[str, ...]] = ()
    """Regressors whose row t is used only after the return of row t, so no forecast needs them."""
    methods: ClassVar[tuple[str, ...]] = ("analytic",)
    """The values of `Request.method` that it honours, besides 'auto'."""
    shared: ClassVar[tuple[str, ...]] = ()
    """A joint model's parameters that have no asset axis."""
    hidden: ClassVar[tuple[str, ...]] = ()
    """Fields of the parameters that tables leave out."""
    iterative: ClassVar[bool] = False
    """Whether its default estimator uses the optimizer, tolerance and step limit of `Options`."""

    direct: ClassVar[bool] = False
    """See `Direct`."""
    _reads_others: ClassVar[bool] = False
    """Whether, though it is not joint, an asset's results depend on the other assets' data."""
    _measures: ClassVar[Mapping[str, int]] = {}
    """What it can read from `measures=`, each with the power of the returns' unit that it has."""
    _switches: ClassVar[Mapping[str, str]] = {}
    """For an input that it uses only on request, the argument that asks for it."""
    _earlier: ClassVar[Mapping[str, Any]] = {}
    """For a field that it has gained, the value that a model saved without the field had."""
    _plumbing: ClassVar[str] = (
        "advance_if_observed before_estimation chain cold_start condition count_parameters direct "
        "estimate_windows filter_by for_kernels hidden iterative known_at lane_bytes methods "
        "precisions presample_rows run simulate_like split tabulate uses_optimizer window "
        "with_defaults"
    )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A capability counts wherever it stands among the bases, even after this class.
        for name in ("direct", "known_at", "before_estimation"):
            given = [vars(x)[name] for x in cls.__mro__ if name in vars(x) and x is not Model]
            if given and getattr(cls, name) is getattr(Model, name):
                setattr(cls, name, given[0])
        explained()(cls)

    @abc.abstractmethod
    def begin(self, params: Params, y: Float[Array, "rows *assets"], inputs: Inputs) -> PyTree:
        """The state before the first row of the estimation window `y`."""

    @abc.abstractmethod
    def advance(
        self, params: Params, state: PyTree, y: Float[Array, "*assets"], row: Inputs
    ) -> tuple[PyTree, dict[str, Array]]:
        """Take in one row. Also report what was forecast for it: 'variance', 'mean' and so on.

        Args:
            y: The row's return, or one for each asset of a joint model.
        """

    @abc.abstractmethod
    def forecast(
        self, params: Params, state: PyTree, request: Request, ahead: Inputs
    ) -> dict[str, Float[Array, "horizons ..."]]:
        """Each target, with one leading entry for each requested horizon.

        Args:
            request: The horizons, targets and method.
            ahead: The constants and, for steps 1..max(horizons), the `known_ahead` inputs.
        """

    @property
    def targets(self) -> tuple[str, ...]:
        """What `forecast` returns."""
        return ("variance", "mean")

    @property
    def presample_rows(self) -> int:
        """The first rows of a window, on which the likelihood only conditions."""
        return 0

    @property
    def _learned_until(self) -> int | None:
        """The last year of any outside data from which it has learned."""
        return None

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        """Its optional inputs under this loss. Raises `InputError` for a loss that it lacks."""
        if loss is not None:
            raise InputError(f"{type(self).__name__} has its own estimator and takes no loss=")
        return ()

    def uses_optimizer(self, loss: Loss, given: Collection[str]) -> bool:
        """Whether an optimizer, tolerance or step limit matters with the arguments `given`."""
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

    def before_estimation(self, panel: Panel, first_stage: FirstStage) -> None:
        """Work that is too slow for `prepare`. Its stages are saved with the run's own blocks."""

    def known_at(self, panel: Panel, time: Any) -> Panel:
        """See `Clocked`."""
        raise InputError(f"{type(self).__name__} forecasts from the last row and takes no as_of=")

    def window_inputs(self, panel: Panel, window: Window) -> Table:
        """Inputs of one lane alone, such as a network built from its rows; list in `constants`.

        Args:
            window: The lane's asset and rows.
        """
        return {}

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        """Label parameters that have a leading lane axis: those of each asset, then the shared."""
        own: Table = {}
        common: Table = {}
        for field, value in params.items():
            name, at, horizon = field.partition("@")
            if name in self.hidden:
                continue
            table = common if name in self.shared else own
            entries = list(np.ndindex(*value.shape[2 if self.joint and table is own else 1 :]))
            for index, label in zip(entries, self._labels(name, entries, panel), strict=True):
                table[label + at + horizon] = value[(..., *index)]
        return own, common

    def _labels(self, name: str, entries: list[tuple[int, ...]], panel: Panel) -> list[str]:
        if name in panel.columns:
            return [f"{name}[{panel.columns[name][index[0]]}]" for index in entries]
        return [entry_label(name, index) for index in entries]

    def notices(self, params: Params, panel: Panel) -> list[str]:
        """Warnings about the estimates `params`, which have a leading lane axis."""
        return []

    def count_parameters(self, params: Params, panel: Panel) -> Int[np.ndarray, " lanes"]:
        """How many parameters each lane estimated, for information criteria."""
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

    def condition(self, params: Params, y: Float[Array, "rows *assets"], inputs: Inputs) -> PyTree:
        """The state after the estimation window. Override it where there is a short cut."""
        return self.run(params, self.begin(params, y, inputs), y, inputs)[0]

    def run(
        self, params: Params, state: PyTree, y: Float[Array, "rows *assets"], inputs: Inputs
    ) -> tuple[PyTree, dict[str, Float[Array, "rows ..."]]]:
        """`advance` through many rows. A row without any observation leaves the state alone."""
        series, constants = self.split(inputs)

        def step(state: PyTree, row: tuple[Array, Inputs]) -> tuple[PyTree, dict[str, Array]]:
            return self.advance_if_observed(params, state, row[0], {**row[1], **constants})

        return lax.scan(step, state, (y, series))

    def advance_if_observed(
        self, params: Params, state: PyTree, y: Float[Array, "*assets"], row: Inputs
    ) -> tuple[PyTree, dict[str, Array]]:
        """`advance`, but a row without any observation leaves the state alone."""
        moved, fitted = self.advance(params, state, y, row)
        observed = jnp.any(row["mask"]) if self.joint else row["mask"]
        return jax.tree.map(lambda new, old: jnp.where(observed, new, old), moved, state), fitted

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
        """Arrays in the engine's form. Also the order in which rows were put to close gaps."""
        return as_window(self, y, inputs)

    def filter(
        self, params: Params, y: Float[Array, "rows *assets"], inputs: Inputs | None = None
    ) -> Filtered:
        """Run the model through `y` at the given parameters. NaN or `mask` marks missing rows."""
        return self.filter_by(self.run, params, y, inputs)

    def filter_by(
        self,
        run: Callable[..., tuple[PyTree, dict[str, Array]]],
        params: Params,
        y: Float[Array, "rows *assets"],
        inputs: Inputs | None,
    ) -> Filtered:
        """`filter`, through another `run` over the rows."""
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
        """The mean loss of an observation: by default, its negative log-likelihood."""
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
        """`simulate` for a fit. Override it to take levels or targets from its `y` and `window`."""
        return self.simulate(params, key, n, inputs)


def _without_a_vector(model: Model) -> InputError:
    return InputError(
        f"the shapes of the parameters of {type(model).__name__} depend on the data, so it has no "
        "to_vector or from_vector; jax.flatten_util.ravel_pytree flattens its estimates"
    )
