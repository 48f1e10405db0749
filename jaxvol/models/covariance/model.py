"""The base of the joint models: estimation, forecasts and simulation of their recursions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.checks import one_of
from jaxvol.core.estimator import Solution
from jaxvol.core.host import Host, Table, status_notices
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.persistence import will_settle
from jaxvol.core.plan import Plan
from jaxvol.core.request import Request
from jaxvol.core.simulation import Expected, run_forward
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.covariance.base import GAP_FREE, JointRecursion, Setting, usable_cells
from jaxvol.models.covariance.criteria import LOSSES, day_weight
from jaxvol.models.covariance.duplicates import duplicate_notices
from jaxvol.models.covariance.estimation import JointWindow, unfit_assets
from jaxvol.models.covariance.matrices import Flags, Vector, cholesky, restricted
from jaxvol.solvers.minimize import Loss, Options

Reshape = Callable[[Vector], Vector]

# The signs of the stand-in window of a simulation. They sum to 0, and no AR mean fits them.
_SIGNS = np.array([1, -1, -1, 1, 1, 1, -1, 1, -1, -1, -1, 1, 1, -1, 1, -1])


class JointModel(JointRecursion):
    """A recursion, with its estimation, forecasts and simulation."""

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

    def _follow(
        self,
        params: Params,
        setting: Setting,
        memory: PyTree,
        key: Array,
        days: int,
        law: Reshape | None,
    ) -> tuple[Array, Expected]:
        """Returns drawn from the model, and what it expected of each."""

        def draw(expected: Expected, shock: Vector) -> Vector:
            sd = jnp.sqrt(expected["variance"])
            y = sd * shock
            if "covariance" in expected:
                y = cholesky(restricted(expected["covariance"], setting.usable)) @ shock
            y = y if law is None else sd * law(y / sd)
            return jnp.where(setting.usable, y + expected.get("mean", 0), 0)

        return run_forward(
            lambda memory, _: self.predict(params, setting, memory),
            lambda memory, y, *_: self.absorb(params, setting, memory, y, setting.usable),
            memory,
            jax.random.normal(key, (days, len(setting.usable)), setting.level.dtype),
            draw=draw,
            keep=dict,
        )

    def _simulated(
        self, params: Params, setting: Setting, memory: PyTree, request: Request
    ) -> Expected:
        law = self.shock_law(params)

        def path(key: Array) -> tuple[Array, Expected]:
            found = self._follow(params, setting, memory, key, max(request.horizons), law)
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
        draws = self._follow(
            params, setting, memory, key, self.burn_in + n, self.shock_law(params)
        )[0]
        return jnp.where(setting.usable[None], draws, jnp.nan)


def reported(expected: Expected, usable: Flags) -> Expected:
    """One day's forecast with NaN for the assets that are left out."""
    expected = {"mean": jnp.zeros_like(expected["variance"]), **expected}
    usable &= expected.pop("known", 1) > 0
    keep = (True, usable, usable[:, None] & usable[None])
    return {name: jnp.where(keep[x.ndim], x, jnp.nan) for name, x in expected.items()}
