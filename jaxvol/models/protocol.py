"""What the engine asks of a model.

Per lane, a per-asset model gets `y` of shape (rows,) and a joint one (rows, assets). Windows are
padded at the end, `inputs["mask"]` (shaped like `y`) marks the real observations, and `y` is zero
elsewhere. A per-asset window has no gaps. Other series in `inputs` keep their NaNs.
"""

import abc
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.errors import InputError, about_assets
from jaxvol.models.panel import Panel, Schedule, Window
from jaxvol.models.params import Params
from jaxvol.models.windows import Inputs as Inputs
from jaxvol.models.windows import Windows
from jaxvol.models.windows import blank as blank
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import WITHOUT_ESTIMATE
from jaxvol.tails import lower_tail

Table = dict[str, np.ndarray]


class FirstStage(Protocol):
    """The engine, as `Model.prepare` may use it."""

    @property
    def devices(self) -> list[Any]:
        """The JAX devices of this run, one for each worker thread."""

    def __call__(self, model: "Model", panel: Panel, schedule: Schedule) -> Any:
        """Estimate another model, and return its `Estimates`."""


class Solution(NamedTuple):
    params: Params
    status: Array
    """A `Status` code."""
    loglik: Array
    """Summed over the window; NaN for a model without a likelihood."""
    steps: Array
    """Evaluations of the loss, over all starts."""


class Filtered(NamedTuple):
    """One-step forecasts of every row, NaN where there is none, and the state after the last."""

    variance: Array
    mean: Array
    residuals: Array
    state: PyTree
    paths: dict[str, Array]
    """Everything that `advance` reports, by name."""


@dataclass(frozen=True)
class Request:
    """What to forecast. It is static: a different request compiles a different kernel."""

    horizons: tuple[int, ...] = (1,)
    targets: tuple[str, ...] = ("variance",)
    method: str = "auto"
    """'analytic', 'simulation' or 'bootstrap'; 'auto' simulates only without a formula."""
    paths: int = 1000
    seed: int = 0
    level: float = 0.01
    """The tail probability of historical value at risk."""
    floor: float = 0.01
    """The quantile at which squared returns are floored, for a derived log-square forecast."""

    def pick(self, every_step: Array) -> Array:
        """The requested rows of an array that holds steps 1, 2, ..., max(horizons)."""
        return jnp.stack([every_step[horizon - 1] for horizon in self.horizons])


class Model(eqx.Module):
    """A specification, without data or estimates. Its fields are its constructor's arguments."""

    joint: ClassVar[bool] = False
    """Whether one lane holds all the assets."""
    direct: ClassVar[bool] = False
    """Whether it forecasts only the horizons in `Options.horizons`."""
    constants: ClassVar[tuple[str, ...]] = ()
    """The inputs that have no time axis."""
    known_ahead: ClassVar[tuple[str, ...]] = ()
    """The inputs whose row t is known before the return of row t."""
    shared: ClassVar[tuple[str, ...]] = ()
    """A joint model's parameters that have no asset axis."""
    hidden: ClassVar[tuple[str, ...]] = ()
    """Fields of the parameters that tables leave out."""
    methods: ClassVar[tuple[str, ...]] = ("analytic",)
    """The values of `Request.method` that it honours, besides 'auto'."""
    precisions: ClassVar[tuple[str, ...]] = ("float64",)
    iterative: ClassVar[bool] = False
    """Whether its default estimator uses the optimizer, tolerance and step limit of `Options`."""
    chain: ClassVar[int] = 1
    """How many consecutive windows pass warm starts along."""

    @property
    def targets(self) -> tuple[str, ...]:
        """What `forecast` returns."""
        return ("variance", "mean")

    @property
    def requires(self) -> tuple[str, ...]:
        """The inputs that it cannot do without. The first defines an asset's own observations."""
        return ("returns",)

    @property
    def presample_rows(self) -> int:
        """The first rows of a window, on which the likelihood only conditions."""
        return 0

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        """Its optional inputs under this loss. Raises `InputError` for a loss that it lacks."""
        if loss is not None:
            raise InputError(f"{type(self).__name__} has its own estimator and takes no loss=")
        return ()

    def uses_optimizer(self, loss: Loss, given: Collection[str]) -> bool:
        """Whether an optimizer, tolerance or step limit has any effect, given these inputs."""
        return self.iterative or loss is not None

    # On the host, in NumPy.

    def prepare(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> Panel:
        """Check the panel and add derived inputs. Row t of those may use rows up to t only."""
        return panel

    def before_estimation(self, panel: Panel, first_stage: FirstStage) -> None:
        """Do work that is too slow for `prepare`, which also runs when a result is loaded.

        Here the blocks of a `first_stage` are saved with the run's own, and resume as they do.
        """

    def window_inputs(self, panel: Panel, window: Window) -> Table:
        """Inputs of one lane alone, such as a network built from its rows; list in `constants`."""
        return {}

    def known_at(self, panel: Panel, time: Any) -> Panel:
        """The unprepared panel as it stood at `time`, for `Fit.forecast(as_of=time)`."""
        raise InputError(f"{type(self).__name__} forecasts from the last row and takes no as_of=")

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        """Label parameters that have a leading lane axis: those of each asset, then the shared."""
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
        """Warnings about estimates, which have a leading lane axis."""
        return []

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        """How many parameters each lane estimated, for information criteria."""
        own, common = self.tabulate(params, panel)
        count = len(own) * (len(panel.assets) if self.joint else 1) + len(common)
        return np.full(len(jax.tree.leaves(params)[0]), count)

    def tail(self, params: Params, level: float) -> tuple[Any, Any]:
        """The `level` quantile of a standardised shock and the mean below it, for each lane."""
        return lower_tail("normal", level)

    def lane_bytes(self, rows: int, assets: int) -> int:
        """The working memory of one lane, roughly. It sizes blocks and refuses the impossible."""
        return 8 * 16 * rows * assets

    # On the device, one lane at a time.

    @abc.abstractmethod
    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        """Fit one window, and say what to carry to the next as `warm` (None for nothing).

        At the head of a chain `warm` is `cold_start(y, inputs)`; outside the engine it is None.
        """

    def estimate_windows(self, windows: Windows, options: Options) -> Solution:
        """Fit all the windows of a launch. Each field has a leading entry for each."""
        return windows.in_chains(
            lambda y, inputs, warm: self.estimate(y, inputs, options, warm), self.cold_start
        )

    def for_kernels(self) -> "Model":
        """This model less the fields that only the host reads, so that variants share kernels."""
        return self

    def cold_start(self, y: Array, inputs: Inputs) -> PyTree:
        return None

    @abc.abstractmethod
    def begin(self, params: Params, y: Array, inputs: Inputs) -> PyTree:
        """The state before the first row of the estimation window `y`."""

    @abc.abstractmethod
    def advance(
        self, params: Params, state: PyTree, y: Array, row: Inputs
    ) -> tuple[PyTree, dict[str, Array]]:
        """Take in one row. Also report what was forecast for it: 'variance', 'mean' and so on."""

    @abc.abstractmethod
    def forecast(
        self, params: Params, state: PyTree, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        """Each target, with one leading entry for each requested horizon.

        `ahead` holds the constants and, for steps 1..max(horizons), the `known_ahead` inputs.
        """

    def condition(self, params: Params, y: Array, inputs: Inputs) -> PyTree:
        """The state after the estimation window. Override it where there is a short cut."""
        return self.run(params, self.begin(params, y, inputs), y, inputs)[0]

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        """Standard errors by kind ('robust', 'hessian', 'opg'), laid out like the parameters."""
        return {}

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        """Figures that describe a fit, such as its persistence: scalars, or one for each asset."""
        return {}

    def run(
        self, params: Params, state: PyTree, y: Array, inputs: Inputs
    ) -> tuple[PyTree, dict[str, Array]]:
        """`advance` through many rows. A row without any observation leaves the state alone."""
        series, constants = self.split(inputs)

        def step(state: PyTree, row: tuple[Array, Inputs]) -> tuple[PyTree, dict[str, Array]]:
            return self.advance_if_observed(params, state, row[0], {**row[1], **constants})

        return lax.scan(step, state, (y, series))

    def advance_if_observed(
        self, params: Params, state: PyTree, y: Array, row: Inputs
    ) -> tuple[PyTree, dict[str, Array]]:
        moved, fitted = self.advance(params, state, y, row)
        observed = jnp.any(row["mask"]) if self.joint else row["mask"]
        return jax.tree.map(lambda new, old: jnp.where(observed, new, old), moved, state), fitted

    def split(self, inputs: Inputs) -> tuple[dict[str, Array], dict[str, Array]]:
        """The inputs with a time axis, and those without."""
        constants = {name: inputs[name] for name in self.constants if name in inputs}
        return {name: x for name, x in inputs.items() if name not in constants}, constants

    # For users of the core.

    def window(self, y: Array, inputs: Inputs | None) -> tuple[Array, Inputs, Array | None]:
        """Arrays in the engine's form. Also the order in which rows were put to close gaps."""
        y = jnp.asarray(y)
        y = y.astype(jnp.result_type(y, float))
        if y.ndim != 1 + self.joint:
            expected = "(rows, assets)" if self.joint else "(rows,); use jax.vmap for more series"
            raise InputError(f"{type(self).__name__} expects y of shape {expected}; got {y.shape}")
        check_mask((inputs or {}).get("mask"), y.shape)
        given = {name: jnp.asarray(x) for name, x in (inputs or {}).items() if x is not None}
        known = {"mask", *self.requires, *self.accepts(None), *self.constants, "realized"}
        if unknown := set(given) - known:
            raise InputError(f"{type(self).__name__} does not use the inputs {sorted(unknown)}")
        if missing := [name for name in self.requires if name != "returns" and name not in given]:
            raise InputError(f"{type(self).__name__} needs inputs[{missing[0]!r}]")
        mask = ~jnp.isnan(given.get(self.requires[0], y))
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

    def filter(self, params: Params, y: Array, inputs: Inputs | None = None) -> Filtered:
        """Run the model through `y` at the given parameters. NaN or `mask` marks missing rows."""
        return self.filter_by(self.run, params, y, inputs)

    def filter_by(
        self, run: Callable[..., Any], params: Params, y: Array, inputs: Inputs | None
    ) -> Filtered:
        y, inputs, order = self.window(y, inputs)
        params = cast(params, y.dtype)
        state, paths = run(params, self.begin(params, y, inputs), y, inputs)
        paths = label_paths(paths, y, inputs["mask"])
        if order is not None:
            paths = {name: path.at[order].set(path) for name, path in paths.items()}
        return Filtered(paths["variance"], paths["mean"], paths["residuals"], state, paths)

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        """The mean loss of an observation: by default, its negative log-likelihood."""
        raise NotImplementedError(f"{type(self).__name__} has no loss")

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        """Draw n rows of data."""
        raise NotImplementedError(f"{type(self).__name__} cannot simulate")

    def simulate_like(
        self, params: Params, key: Array, n: int, inputs: Inputs, y: Array, window: Inputs
    ) -> Array:
        """`simulate` for a fit. Override it to take levels or targets from the fit's window."""
        return self.simulate(params, key, n, inputs)


class SideBySide(Model):
    """A model whose estimator takes many windows at once, so that they can share its passes."""

    @abc.abstractmethod
    def estimate_together(self, windows: Windows, options: Options) -> Solution: ...

    def estimate_windows(self, windows: Windows, options: Options) -> Solution:
        if type(self).estimate is not SideBySide.estimate:  # A subclass has its own estimator.
            return super().estimate_windows(windows, options)
        return self.estimate_together(windows, options)

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        found = self.estimate_together(Windows.single(y, *self.split(inputs)), options)
        return jax.tree.map(lambda x: x[0], found), warm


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
        raise InputError("mask must hold True and False, or 1 and 0; it cannot weight rows")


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
