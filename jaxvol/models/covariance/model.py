"""The base of the joint models: x_t has a covariance, or variances, that follow a recursion."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.checks import one_of
from jaxvol.errors import InputError
from jaxvol.models.covariance.criteria import LOSSES, daily_loss
from jaxvol.models.covariance.duplicates import duplicate_notices
from jaxvol.models.covariance.estimation import Estimation, unfit_assets
from jaxvol.models.covariance.gaps import second_moments
from jaxvol.models.covariance.matrices import (
    WIDE,
    Flags,
    Vector,
    cholesky,
    restricted,
)
from jaxvol.models.own_loss import for_fitting
from jaxvol.models.panel import Panel
from jaxvol.models.params import Params
from jaxvol.models.protocol import Inputs, Model, Request, Solution, Table, status_notices
from jaxvol.models.univariate.model import will_settle
from jaxvol.solvers.minimize import Loss, Options

Expected = dict[str, Array]
"""What is forecast for one day: 'variance', and perhaps 'covariance', 'mean' and more."""


class Setting(NamedTuple):
    """What a recursion takes from its window whatever the parameters."""

    usable: Flags
    level: Array
    """The mean of x x', or of x^2 for a recursion of variances."""
    first: Array
    """The same quantity on the first day."""
    weights: Any = None
    """(stages, assets, assets)."""


class JointModel(Model):
    """A subclass keeps a `memory`, which it starts, reads and moves on by one day.

    An asset that is constant, or has under 20 returns, in a window is left out of that window's
    model. `params.left_out` holds its `Status` code, and its forecasts are NaN.
    """

    joint: ClassVar[bool] = True
    iterative: ClassVar[bool] = True
    chain: ClassVar[int] = 8
    hidden: ClassVar[tuple[str, ...]] = ("left_out",)
    constants: ClassVar[tuple[str, ...]] = ("target_covariance", "first_covariance")
    methods: ClassVar[tuple[str, ...]] = ("analytic", "simulation")
    needs_more_days_than_assets: ClassVar[bool] = True
    burn_in: ClassVar[int] = 500

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(shown)})"

    # What each model defines.

    @abc.abstractmethod
    def slots(self) -> dict[str, np.ndarray]:
        """For each shared coefficient, a boolean array of its shape that marks the free entries."""

    @abc.abstractmethod
    def starts(self) -> list[dict[str, Any]]:
        """Starting values, for returns of unit variance."""

    @abc.abstractmethod
    def budgets(self, setting: Setting) -> list[dict[str, Any]]:
        """Each gives the weights of a sum of coefficients that must stay below 1."""

    @abc.abstractmethod
    def initial(self, params: Params, setting: Setting, y: Array, inputs: Inputs) -> PyTree:
        """The memory on the first day of the window `y`."""

    @abc.abstractmethod
    def predict(self, params: Params, setting: Setting, memory: PyTree) -> Expected:
        """Today's forecast. It must be finite for assets that are left out too."""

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
        level = (
            inputs["target_covariance"] if "target_covariance" in inputs else self.moments(y, seen)
        )
        first = inputs.get("first_covariance", level)
        return Setting(usable, level.astype(y.dtype), first.astype(y.dtype))

    def moments(self, y: Array, seen: Array) -> Array:
        """The window's mean of x x'. A model that reads only its diagonal may skip the rest."""
        return second_moments(y, seen)

    def completed(self, params: Params, dtype: Any) -> Params:
        """The parameters as arrays of the right shapes; a user may have written lists."""
        fields = {name: jnp.asarray(value, dtype) for name, value in params.items()}
        slots = self.slots()
        if unknown := set(fields) - {*slots, *self.other_parameters, "left_out"}:
            raise InputError(f"{self!r} has no parameter {sorted(unknown)}; it has {list(slots)}")
        for name, free in slots.items():
            if name not in fields or fields[name].size != free.size:
                raise InputError(f"{self!r} needs the parameter {name} with the shape {free.shape}")
            fields[name] = fields[name].reshape(free.shape)
        return Params(**fields)

    @property
    def other_parameters(self) -> tuple[str, ...]:
        """The names of parameters that have no slot, being fixed or estimated elsewhere."""
        return ()

    @staticmethod
    def spread(expected: Expected) -> Array:
        return expected.get("covariance", expected["variance"])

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
        return ()

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        own, common = super().tabulate(params, panel)
        for name, free in self.slots().items():
            for index in np.argwhere(~free):
                del common[f"{name}[{','.join(str(i + 1) for i in index)}]"]
        return own, common

    def notices(self, params: Params, panel: Panel) -> list[str]:
        return status_notices("left out", params.left_out, panel) + duplicate_notices(panel)

    def lane_bytes(self, rows: int, assets: int) -> int:
        """Every day's matrix, which a user may ask for, and the second derivatives of one day's."""
        directions = (1 + sum(int(free.sum()) for free in self.slots().values())) ** 2
        day = assets * assets if "covariance" in self.targets else assets
        return 8 * (day * (rows + 6 * directions) + assets * (2 * rows * directions + 4 * assets))

    # Filtering and forecasting.

    def begin(self, params: Params, y: Array, inputs: Inputs) -> tuple[Setting, PyTree]:
        params = self.completed(params, y.dtype)
        setting = self.setting(params, y, inputs)
        return setting, self.initial(params, setting, y, inputs)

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

    def _follow(
        self, params: Params, setting: Setting, memory: PyTree, key: Array, days: int
    ) -> tuple[Array, Expected]:
        """Returns drawn from the model with normal shocks, and what it expected of each."""

        def day(memory: PyTree, shock: Vector) -> tuple[PyTree, tuple[Vector, Expected]]:
            expected = self.predict(params, setting, memory)
            if "covariance" in expected:
                y = cholesky(restricted(expected["covariance"], setting.usable)) @ shock
            else:
                y = jnp.sqrt(expected["variance"]) * shock
            y = jnp.where(setting.usable, y + expected.get("mean", 0), 0)
            return self.absorb(params, setting, memory, y, setting.usable), (y, expected)

        shocks = jax.random.normal(key, (days, len(setting.usable)), setting.level.dtype)
        return lax.scan(day, memory, shocks)[1]

    def _simulated(
        self, params: Params, setting: Setting, memory: PyTree, request: Request
    ) -> Expected:
        def path(key: Array) -> tuple[Array, Expected]:
            found = self._follow(params, setting, memory, key, max(request.horizons))
            return jax.tree.map(request.pick, found)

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
        return jnp.full(sum(int(free.sum()) for free in self.slots().values()), jnp.nan, y.dtype)

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        left_out = unfit_assets(y, inputs["mask"])
        return Estimation(self, y, inputs, options.loss, left_out).solve(options, warm)

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        return Estimation(self, y, inputs, options.loss, params.left_out).std_errors(params)

    def _counted(self, seen: Array) -> Array:
        observed = jnp.any(seen, axis=1)
        return observed & (jnp.cumsum(observed) > self.presample_rows)

    def daily_losses(self, params: Params, y: Array, inputs: Inputs, loss: Loss) -> Array:
        """Each row's loss, and 0 for a row that does not count."""
        setting, memory = self.begin(params, y, inputs)
        params, seen = self.completed(params, y.dtype), inputs["mask"] & setting.usable[None]

        def day(memory: PyTree, row: tuple[Vector, Flags]) -> tuple[PyTree, Array]:
            y, seen = row
            expected = self.predict(params, setting, memory)
            moved = self.absorb(params, setting, memory, y, seen)
            moved = jax.tree.map(lambda new, old: jnp.where(jnp.any(seen), new, old), moved, memory)
            return moved, daily_loss(loss, self.spread(expected), y - expected.get("mean", 0), seen)

        # Reverse-mode differentiation then stores one memory a day, not every intermediate matrix.
        step = jax.checkpoint(day) if y.shape[1] >= WIDE else day
        return jnp.where(self._counted(seen), lax.scan(step, memory, (y, seen))[1], 0)

    # For users of the core.

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        """The mean over days of the negative log-likelihood, or of "qlike" or "mse"."""
        self.accepts(loss)
        y, inputs, _ = self.window(y, inputs)
        days = jnp.sum(self._counted(usable_cells(params, y, inputs["mask"])[1]), dtype=y.dtype)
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
        """Draw (n, assets) returns with normal shocks, after `burn_in` rows that are discarded.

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
        y, window, _ = self.window(jnp.stack([size, -size]), inputs)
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
        draws = self._follow(params, setting, memory, key, self.burn_in + n)[0]
        return jnp.where(setting.usable[None], draws, jnp.nan)


def usable_cells(params: Params, y: Array, mask: Array) -> tuple[Flags, Array]:
    """The assets in the model, and their returns."""
    usable = jnp.any(mask, axis=0)
    if "left_out" in params:
        usable &= jnp.asarray(params.left_out) == 0
    return usable, mask & usable[None]


def reported(expected: Expected, usable: Flags) -> Expected:
    """One day's forecast with NaN for the assets that are left out."""
    keep = (True, usable, usable[:, None] & usable[None])
    expected = {"mean": jnp.zeros_like(expected["variance"]), **expected}
    return {name: jnp.where(keep[x.ndim], x, jnp.nan) for name, x in expected.items()}


def lasting(persistence: Array) -> dict[str, Array]:
    """The figures that follow from a persistence."""
    half_life = jnp.log(0.5) / jnp.log(persistence)
    return {"persistence": persistence, "half_life": jnp.where(persistence < 1, half_life, jnp.inf)}
