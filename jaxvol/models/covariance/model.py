"""The base of the joint models: estimation, forecasts and simulation of their recursions."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.backends.lanes import when
from jaxvol.checks import one_of
from jaxvol.core.contract import matching
from jaxvol.core.estimator import Solution
from jaxvol.core.host import Host, Table, status_notices
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.panel import Panel
from jaxvol.core.parametrised import Parametrised, freeze
from jaxvol.core.params import Params
from jaxvol.core.persistence import will_settle
from jaxvol.core.plan import Plan
from jaxvol.core.request import Request
from jaxvol.core.simulation import Expected, run_forward
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.covariance.criteria import LOSSES, daily_loss, day_weight, rescaled, spread_of
from jaxvol.models.covariance.duplicates import duplicate_notices
from jaxvol.models.covariance.estimation import JointWindow, unfit_assets
from jaxvol.models.covariance.gaps import second_moments
from jaxvol.models.covariance.matrices import WIDE, Flags, Vector, cholesky, restricted
from jaxvol.models.covariance.setting import GAP_FREE, MARGIN, Setting, usable_cells
from jaxvol.solvers.minimize import Loss, Options

Reshape = Callable[[Vector], Vector]

# The signs of the stand-in window of a simulation. They sum to 0, and no AR mean fits them.
_SIGNS = np.array([1, -1, -1, 1, 1, 1, -1, 1, -1, -1, -1, 1, 1, -1, 1, -1])


class JointModel(Parametrised):
    """A subclass keeps a `memory`, which it starts, reads and moves on by one day.

    An asset that is constant, or has under 20 returns, in a window is left out of that window's
    model. `params.left_out` holds its `Status` code, and its forecasts are NaN.

    Args:
        fixed: Values, in the returns' units, of shared parameters that are not to be estimated, by
            their labels in `fit.common`.
    """

    fixed: tuple[tuple[str, float], ...] = eqx.field(
        static=True, default=(), converter=freeze, kw_only=True
    )

    joint: ClassVar[bool] = True
    iterative: ClassVar[bool] = True
    chain: ClassVar[int] = 8
    hidden: ClassVar[tuple[str, ...]] = ("left_out",)
    constants: ClassVar[tuple[str, ...]] = ("target_covariance", "first_covariance")
    methods: ClassVar[tuple[str, ...]] = ("analytic", "simulation")
    needs_more_days_than_assets: ClassVar[bool] = True
    burn_in: ClassVar[int] = 500
    # From this many assets on, a gradient in reverse mode repays compiling a second pass.
    _backwards_from: ClassVar[float] = math.inf

    def __check_init__(self) -> None:
        for label in sorted(set(self._absent) & set(dict(self.fixed))):
            raise InputError(f"{label} is not in this model, so it cannot be fixed")
        # Every coefficient adds to its budget, so fixed values must leave room for zeros.
        if self.fixed:
            self._check_fixed(free=0)

    def __repr__(self) -> str:
        fields = {name: x for name, x in vars(self).items() if name != "fixed"}
        fields |= {"fixed": dict(self.fixed)} if self.fixed else {}
        return f"{type(self).__name__}({', '.join(f'{k}={x!r}' for k, x in fields.items())})"

    # What each model defines.

    @abc.abstractmethod
    def budgets(self, setting: Setting | None) -> list[dict[str, Any]]:
        """The weights of each sum of coefficients that must stay below 1, in any window if None."""

    @abc.abstractmethod
    def initial(self, params: Params, setting: Setting, y: Array, inputs: Inputs) -> PyTree:
        """The memory on the first day of the window `y`."""

    @abc.abstractmethod
    def predict(self, params: Params, setting: Setting, memory: PyTree) -> Expected:
        """Today's forecast. It must be finite for assets that are left out too.

        Its 'known' is 0 for an asset whose entries are stand-ins, as on an AR mean's first days.
        """

    @abc.abstractmethod
    def absorb(
        self, params: Params, setting: Setting, memory: PyTree, y: Vector, seen: Flags
    ) -> PyTree:
        """Tomorrow's memory, given today's returns."""

    @abc.abstractmethod
    def drift(self, params: Params, setting: Setting, memory: PyTree) -> PyTree:
        """Tomorrow's memory if today's shocks are as expected."""

    def setting(self, params: Params, y: Array, inputs: Inputs) -> Setting:
        usable, seen = usable_cells(params, y, inputs["mask"])
        if (level := inputs.get("target_covariance")) is None:
            level = self.moments(y, seen, GAP_FREE in inputs)
        first = inputs.get("first_covariance", level)
        return Setting(
            usable, level.astype(y.dtype), first.astype(y.dtype), None, inputs.get(GAP_FREE)
        )

    def moments(self, y: Array, seen: Array, gap_free: bool = False) -> Array:
        """The window's mean of x x'. A model that reads only its diagonal may skip the rest."""
        return second_moments(y, seen, gap_free)

    @property
    def _absent(self) -> list[str]:
        """The labels of entries that only fill out a matrix of coefficients."""
        return []

    @property
    def fixed_values(self) -> dict[str, Any]:
        return dict.fromkeys(self._absent, 0.0) | super().fixed_values

    def constraints(self, params: Params) -> list[Array]:
        sums = (sum(jnp.sum(w * params[k]) for k, w in x.items()) for x in self.budgets(None))
        return [jnp.asarray(1 - MARGIN - total) for total in sums]

    def completed(self, params: Params, dtype: Any) -> Params:
        """The parameters as arrays of the right shapes; a user may have written lists."""
        return matching(self, self.layout({}), params, dtype, self.other_parameters)

    @property
    def other_parameters(self) -> tuple[str, ...]:
        """The names of those that are estimated in an earlier step."""
        return ()

    def begin(self, params: Params, y: Array, inputs: Inputs) -> tuple[Setting, PyTree]:
        params = self.completed(params, y.dtype)
        setting = self.setting(params, y, inputs)
        return setting, self.initial(params, setting, y, inputs)

    def daily_losses(self, params: Params, y: Array, inputs: Inputs, loss: Loss) -> Array:
        """Each row's loss, and 0 for a row that does not count.

        A model of standardised returns is scored on those times `inputs["scale"]`, if given.
        """
        setting, memory = self.begin(params, y, inputs)
        params, seen = self.completed(params, y.dtype), inputs["mask"] & setting.usable[None]

        def score(memory: PyTree, y: Vector, seen: Flags, weight: Any, scale: Any) -> Array:
            expected = self.predict(params, setting, memory)
            x = (y - expected.get("mean", 0)) * (1 if scale is None else scale)
            spread = rescaled(spread_of(expected), scale)
            return daily_loss(loss, spread, x, seen & (expected.get("known", 1) > 0), weight)

        def day(memory: PyTree, row: tuple) -> tuple[PyTree, Array]:
            observed = jnp.any(row[1])
            moved = self.absorb(params, setting, memory, *row[:2])
            moved = jax.tree.map(lambda new, old: jnp.where(observed, new, old), moved, memory)
            if y.shape[1] < 2 * WIDE:
                return moved, score(memory, *row)
            return moved, when(observed, lambda: score(memory, *row), jnp.zeros((), y.dtype))

        # Reverse-mode differentiation then stores one memory a day, not every intermediate matrix.
        step = jax.checkpoint(day) if y.shape[1] >= WIDE else day
        rows = (y, seen, inputs.get("sample_weight"), inputs.get("scale"))
        return jnp.where(self._counted(seen), lax.scan(step, memory, rows)[1], 0)

    def _counted(self, seen: Array) -> Array:
        observed = jnp.any(seen, axis=1)
        return observed & (jnp.cumsum(observed) > self.presample_rows)

    # The host's side.

    @property
    def targets(self) -> tuple[str, ...]:
        return ("variance", "mean", "covariance")

    @property
    def presample_rows(self) -> int:
        return 1

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        if loss is not None and not callable(loss):
            one_of(f"the loss of {type(self).__name__}", loss, LOSSES)
        return ("sample_weight",) if self._free_count({}) else ()

    def takes_penalty(self, loss: Loss) -> bool:
        return self._free_count({}) > 0

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        return super().on_host(self._marked(panel), plan)

    def _marked(self, panel: Panel) -> Panel:
        """The code for gaps costs time to compile and to skip, so a full panel is spared it."""
        seen = ~np.isnan(panel.returns)
        gaps = seen.any(axis=1)[:, None] & seen.any(axis=0)[None] & ~seen
        if GAP_FREE not in self.constants or gaps.any():
            return panel
        return panel.replace(constants={**panel.constants, GAP_FREE: np.ones(())})

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        own, common = super().tabulate(params, panel)
        return own, {label: x for label, x in common.items() if label not in self._absent}

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        return np.full(len(params.left_out), self._free_count({}))

    def notices(self, params: Params, panel: Panel) -> list[str]:
        return status_notices("left out", params.left_out, panel) + duplicate_notices(panel)

    def lane_bytes(self, rows: int, assets: int) -> int:
        """Every day's matrix, which a user may ask for, and the second derivatives of one day's."""
        directions = (1 + self._free_count({})) ** 2
        day = assets * assets if "covariance" in self.targets else assets
        return 8 * (day * (rows + 6 * directions) + assets * (2 * rows * directions + 4 * assets))

    # Filtering and forecasting.

    def advance(
        self, params: Params, state: PyTree, y: Array, row: Inputs
    ) -> tuple[PyTree, Expected]:
        params, (setting, memory) = self.completed(params, y.dtype), state
        expected = self.predict(params, setting, memory)
        moved = self.absorb(params, setting, memory, y, row["mask"] & setting.usable)
        return (setting, moved), reported(expected, setting.usable)

    def advance_if_observed(
        self, params: Params, state: PyTree, y: Array, row: Inputs
    ) -> tuple[PyTree, Expected]:
        (setting, moved), expected = self.advance(params, state, y, row)
        observed = jnp.any(row["mask"] & setting.usable)
        memory = jax.tree.map(lambda new, old: jnp.where(observed, new, old), moved, state[1])
        return (setting, memory), expected

    def forecast(self, params: Params, state: PyTree, request: Request, ahead: Inputs) -> Expected:
        setting, memory = state
        params = self.completed(params, setting.level.dtype)
        if request.method == "simulation" or "paths" in request.targets:
            found = self._simulated(params, setting, memory, request)
        else:
            found = self.expect(params, setting, memory, request)
        paths = found.pop("paths", None)
        found = jax.vmap(reported, (0, None))(found, setting.usable)
        if paths is not None:
            found["paths"] = jnp.where(setting.usable[None, :, None], paths, jnp.nan)
        return found

    def expect(
        self, params: Params, setting: Setting, memory: PyTree, request: Request
    ) -> Expected:
        """The forecast at each requested horizon."""

        def until(memory: PyTree, days: Array) -> tuple[PyTree, Expected]:
            memory = lax.fori_loop(0, days, lambda _, m: self.drift(params, setting, m), memory)
            return memory, self.predict(params, setting, memory)

        return lax.scan(until, memory, jnp.asarray(np.diff(request.horizons, prepend=1)))[1]

    def shock_law(self, params: Params) -> Reshape | None:
        """What turns each asset's normal shock into one of its own law; None if that is normal."""
        return None

    def _sampler(self, params: Params, setting: Setting, memory: PyTree, days: int) -> Callable:
        """A function of a key: returns drawn from the model, and what it expected of each."""
        law, shape = self.shock_law(params), (days, len(setting.usable))

        def draw(expected: Expected, shock: Vector) -> Vector:
            sd = jnp.sqrt(expected["variance"])
            y = sd * shock
            if "covariance" in expected:
                y = cholesky(restricted(expected["covariance"], setting.usable)) @ shock
            y = y if law is None else sd * law(y / sd)
            return jnp.where(setting.usable, y + expected.get("mean", 0), 0)

        return lambda key: run_forward(
            lambda memory, _: self.predict(params, setting, memory),
            lambda memory, y, *_: self.absorb(params, setting, memory, y, setting.usable),
            memory,
            jax.random.normal(key, shape, setting.level.dtype),
            draw=draw,
            keep=dict,
        )

    def _simulated(
        self, params: Params, setting: Setting, memory: PyTree, request: Request
    ) -> Expected:
        sample = self._sampler(params, setting, memory, max(request.horizons))

        def path(key: Array) -> tuple[Array, Expected]:
            return jax.tree.map(request.pick, sample(key))

        def add(sums: Expected, key: Array) -> tuple[Expected, Array]:
            y, expected = path(key)
            return jax.tree.map(jnp.add, sums, expected), y

        keys = jax.random.split(jax.random.key(request.seed), request.paths)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(path, keys[0])[1])
        sums, paths = lax.scan(add, zeros, keys)
        means = {name: total / request.paths for name, total in sums.items()}
        return {**means, "paths": jnp.moveaxis(paths, 0, -1)}

    # Estimation.

    def cold_start(self, y: Array, inputs: Inputs) -> PyTree:
        return jnp.full(self._free_count({}), jnp.nan, y.dtype)

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        left_out = unfit_assets(y, inputs["mask"])
        window = JointWindow(self, y, inputs, options.loss, left_out, options.penalty)
        return window.solve(options, warm)

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        window = JointWindow(self, y, inputs, options.loss, params.left_out, options.penalty)
        return window.std_errors(params)

    # For users of the core.

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        """The mean over days of the negative log-likelihood, or of "qlike" or "mse"."""
        self.accepts(loss)
        y, inputs, _ = self.window(y, inputs)
        seen = usable_cells(params, y, inputs["mask"])[1]
        weights = day_weight(inputs.get("sample_weight", jnp.ones_like(y)), seen)
        days = jnp.sum(jnp.where(self._counted(seen), weights, 0))
        return jnp.sum(self.daily_losses(params, y, inputs, for_fitting(loss))) / days

    def width(self, params: Params, inputs: Inputs) -> int:
        """The number of assets to simulate."""
        for name in self.constants:
            if name in inputs:
                return np.shape(inputs[name])[-1]
        if "left_out" in params:
            return len(params.left_out)
        raise InputError(f"{type(self).__name__}.simulate needs inputs[{self.constants[0]!r}]")

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        """Draw (n, assets) returns, after `burn_in` rows that are discarded.

        Targets that `inputs` does not give are the identity.
        """
        dtype = jnp.result_type(*jax.tree.leaves(params), float)
        params, inputs = self.completed(params, dtype), dict(inputs or {})
        assets = self.width(params, inputs)
        targets = [name for name in self.constants if name.startswith("target")]
        inputs = {name: jnp.eye(assets, dtype=dtype) for name in targets} | inputs
        # A stand-in window, which only sets the scale from which the burn-in starts.
        size = jnp.broadcast_to(jnp.sqrt(jnp.abs(params.get("omega", 1.0))), assets).astype(dtype)
        if "first_covariance" in self.constants and ("omega" in params or not targets):
            inputs.setdefault("first_covariance", jnp.diag(size**2))
        y, window, _ = self.window(_SIGNS[:, None].astype(dtype) * size[None], inputs)
        return self._draws(params, key, n, y, window)[self.burn_in :]

    def simulate_like(
        self, params: Params, key: Array, n: int, inputs: Inputs, y: Array, window: Inputs
    ) -> Array:
        draws = self._draws(params, key, n, y, window)
        figures = self.properties(self.completed(params, y.dtype), y, window)
        settles = jnp.all(will_settle(figures.get("persistence", 0.0), self.burn_in))
        return jnp.where(settles, draws[self.burn_in :], draws[:n])

    def _draws(self, params: Params, key: Array, n: int, y: Array, window: Inputs) -> Array:
        """The burn-in, and n rows after it."""
        setting, memory = self.begin(params, y, window)
        params = self.completed(params, y.dtype)
        draws = self._sampler(params, setting, memory, self.burn_in + n)(key)[0]
        return jnp.where(setting.usable[None], draws, jnp.nan)


def reported(expected: Expected, usable: Flags) -> Expected:
    """One day's forecast with NaN for the assets that are left out."""
    expected = {"mean": jnp.zeros_like(expected["variance"]), **expected}
    usable &= expected.pop("known", 1) > 0
    keep = (True, usable, usable[:, None] & usable[None])
    return {name: jnp.where(keep[x.ndim], x, jnp.nan) for name, x in expected.items()}
