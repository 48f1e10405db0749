"""Penalised autoregressions of ln RV, after Wilms, Rombouts and Croux."""

import dataclasses
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxvol.checks import one_of, whole_number
from jaxvol.core.host import FirstStage
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.tunable import Tuned, value_of
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.lasso import paths
from jaxvol.models.lasso.direct import (
    Days,
    DirectModel,
    Fields,
    at_horizon,
    is_searched,
    residual_figures,
)
from jaxvol.models.lasso.history import Sample
from jaxvol.models.lasso.searched import Search
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.status import Status, first_status

_GRID_SIZE = 20


def _strengths(strength: Any) -> float | tuple[float, ...] | Tuned | None:
    if strength is None:
        return None
    if isinstance(strength, Tuned) or any(isinstance(x, Tracer) for x in jax.tree.leaves(strength)):
        return Tuned(jnp.asarray(value_of(strength)))
    values = np.asarray(strength, object).ravel().tolist()
    values = [x.item() if hasattr(x, "item") else x for x in values]
    valid = (
        isinstance(x, Real) and not isinstance(x, bool) and 0 <= float(x) < math.inf for x in values
    )
    if not values or not all(valid) or len(set(values)) < len(values):
        raise InputError(
            "strength must be a number from 0 up, several different ones, or None for the default "
            f"grid; got {strength!r}"
        )
    falling = tuple(sorted(map(float, values), reverse=True))
    return falling if len(falling) > 1 else falling[0]


class LassoModel(DirectModel):
    """What `LassoAR` and `LassoVAR` share: the first is the second with a single series.

    Args:
        penalty: Of each series' coefficients b_1..b_p. "lasso" is the sum of |b_l|.
            "hierarchical" is the sum over l of the norm of (b_l..b_p), which drops a lag only with
            all later ones. "ordered" is the sum of b+ and b-, where b = b+ - b- and both are
            non-negative and do not rise with the lag. "none" is least squares at each order.
        lags: The largest lag.
        strength: One value, a grid of your own, or None for the default grid. In `jv.solve`,
            `inputs={"strength": s}` takes its place. Either may be traced.
        combine: How the grid's forecasts are weighted: "bic", for exp(-BIC / 2); "equal";
            "inverse_mse"; or "best", for the lowest BIC alone. BIC = n ln(RSS / 2) + df ln n, where
            df counts the non-zero b, and n is Kish's effective size if rows are weighted. The
            estimates are the combined `lag`, and the `strength` or `order` of the lowest BIC.
        grid_size: The points of the default grid. It falls evenly in logs from the least strength
            that zeroes everything to a thousandth of that, which is jaxvol's choice, and ends with
            0. With no more rows than coefficients it stops at a tenth.
        solver: "auto" starts the proximal gradient method from an active-set solution where the
            penalty has one; "proximal" does without. The results are the same: zeros are exact,
            and the KKT residual is below 1e-8 of the largest entry of X'y.
    """

    penalty: str = eqx.field(static=True)
    lags: int = eqx.field(static=True)
    strength: float | tuple[float, ...] | Tuned | None = eqx.field(static=True)
    combine: str = eqx.field(static=True)
    grid_size: int = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    hidden: ClassVar[tuple[str, ...]] = ("asset_status", "lag_length")
    constants: ClassVar[tuple[str, ...]] = ("combination", "strength")

    def __init__(
        self,
        penalty: str = "ordered",
        lags: int = 36,
        strength: float | Iterable[float] | None = None,
        *,
        combine: str = "bic",
        grid_size: int = _GRID_SIZE,
        solver: str = "auto",
    ) -> None:
        self.penalty = one_of("penalty", penalty, paths.PENALTIES)
        self.lags = whole_number("lags", lags)
        self.strength = _strengths(strength)
        self.combine = one_of("combine", combine, paths.COMBINATIONS)
        self.grid_size = whole_number("grid_size", grid_size, 3)
        self.solver = one_of("solver", solver, ("auto", "proximal"))
        changed = {
            "strength": strength is not None,
            "grid_size": grid_size != _GRID_SIZE,
            "solver": solver != "auto",
        }
        if penalty == "none" and any(changed.values()):
            name = next(name for name, given in changed.items() if given)
            raise InputError(f"penalty='none' is least squares at each order and takes no {name}=")
        if changed["strength"] and changed["grid_size"]:
            raise InputError("strength= replaces the default grid; leave out grid_size=")
        if isinstance(self.strength, float) and combine != "bic":
            raise InputError("a single strength= leaves nothing to combine; leave out combine=")

    @property
    def depth(self) -> int:
        return self.lags

    @property
    def coefficients(self) -> tuple[str, ...]:
        return ("lag", "smearing", self.setting_name)

    @property
    def selects_for_system(self) -> bool:
        return False

    @property
    def setting_name(self) -> str:
        """What varies along the grid."""
        return "order" if self.penalty == "none" else "strength"

    def prepare(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> Panel:
        choice = np.array(paths.COMBINATIONS.index(self.combine), np.int32)
        panel = super().prepare(panel, schedule, first_stage)
        return panel.replace(constants={**panel.constants, "combination": choice})

    def for_kernels(self) -> "LassoModel":
        """The choice of weights travels with the data, so that all four share their kernels."""
        return dataclasses.replace(self, combine="bic")

    def entry_labels(self, name: str, panel: Panel) -> list[str]:
        sources = [f",{asset}" for asset in panel.assets] if self.joint else [""]
        return [f"{lag + 1}{source}" for lag in range(self.lags) for source in sources]

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        """The means, and the coefficients that are not zero."""
        mu, lag = (x.reshape(len(x), -1) for x in (params.mu, params.lag))
        return np.isfinite(mu).sum(axis=1) + (np.abs(lag) > 0).sum(axis=1)

    def lane_bytes(self, rows: int, assets: int) -> int:
        width = self.lags * assets
        grid = (
            self.lags
            if self.penalty == "none"
            else np.size(value_of(self.strength or 0)) + self.grid_size
        )
        at_once = min(assets, paths.SIDE_BY_SIDE)
        return 8 * width * (at_once * (3 * width + 2 * rows) + 6 * assets * grid)

    def equations(self, sample: Sample, horizon: Array) -> paths.Equations:
        values = sample.channels.reshape(len(sample.channels), -1)
        origins = np.arange(min(self.lags, len(values)) - 1, len(values), dtype=np.int32)
        earlier = jnp.maximum(
            jnp.asarray(origins, np.int32)[:, None] - np.arange(self.lags, dtype=np.int32)[None], 0
        )
        targets, usable = sample.targets(horizon, self.lags)
        targets, usable = (
            x.reshape(len(x), -1)[origins[0] :].T
            for x in (targets, sample.weights(horizon, usable))
        )
        return paths.Equations(values[earlier], targets, usable)

    def _grid(self, inputs: Inputs, dtype: Any) -> paths.Grid:
        if "strength" not in inputs and not isinstance(self.strength, Tuned):
            given = (self.strength,) if isinstance(self.strength, float) else self.strength
            return given or self.grid_size
        if self.penalty == "none":
            raise InputError("penalty='none' is least squares at each order and takes no strength")
        strength = jnp.asarray(inputs.get("strength", value_of(self.strength)), dtype)
        if strength.ndim > 1 or not strength.size:
            raise InputError(f"strength must be a number or a grid; got the shape {strength.shape}")
        return -jnp.sort(-strength.ravel())

    def path(
        self, equations: paths.Equations | Search, inputs: Inputs
    ) -> tuple[paths.Path, Array, Array]:
        """The solutions along the grid, with their BIC and their weights."""
        grid = self._grid(inputs, jax.tree.leaves(equations)[0].dtype)
        if self.penalty == "none":
            path = equations.by_order()
        else:
            homotopy = self.solver == "auto"
            path = equations.by_strength(self.penalty, grid, self.selects_for_system, homotopy)
        bic, mse = paths.criteria(path, self.selects_for_system)
        every = jnp.stack([paths.combination_weights(bic, mse, x) for x in paths.COMBINATIONS])
        return path, bic, every[inputs.get("combination", paths.COMBINATIONS.index(self.combine))]

    def solver_of(
        self, equations: paths.Equations, mu: Array, options: Options
    ) -> paths.Equations | Search:
        return Search(equations, mu.reshape(-1), options) if is_searched(options) else equations

    def regress(
        self, sample: Sample, mu: Array, horizons: Days, inputs: Inputs, options: Options
    ) -> tuple[Fields, Array, Array]:
        def one(horizon: Array) -> tuple[Params, Array, Array]:
            equations = self.equations(sample, horizon)
            solver = self.solver_of(equations, mu, options)
            path, bic, weights = self.path(solver, inputs)
            lag = jnp.einsum("eg,egls->els", weights, path.coefficients)
            fitted = jnp.einsum("tls,els->te", equations.design, lag)
            figures = residual_figures(equations.targets.T - fitted, equations.usable.T)
            if isinstance(solver, Search) and solver.has_level:
                figures["smearing"] = jnp.exp(solver.levels(fitted.T))
            best = jnp.argmin(bic, axis=1, keepdims=True)
            fields = Params(
                lag=lag,
                **{self.setting_name: jnp.take_along_axis(path.setting, best, axis=1)[:, 0]},
                **figures,
                lag_length=jnp.einsum("eg,egs->es", weights, paths.last_lags(path.coefficients)),
            )
            status = first_status(
                (~jnp.all(path.setting >= 0, axis=1), Status.FAILED),
                (~jnp.any(bic < jnp.inf, axis=1), Status.TOO_SHORT),
                (~path.converged.all(axis=1), Status.MAX_STEPS),
                otherwise=int(Status.CONVERGED),
            )
            if not self.joint:
                alone = lambda x: x[0, ..., 0] if x.ndim > 1 else x[0]  # noqa: E731
                fields, status = jax.tree.map(alone, (fields, status))
            return fields, status, path.steps

        fields, statuses, steps = paths.batched(one, horizons.last)
        return dict(fields), statuses, steps.sum(dtype=jnp.int32)

    def predict(self, params: Params, channels: Array) -> Array:
        return params.mu + jnp.tensordot(params.lag, channels[..., 0], channels.ndim - 1)


class LassoAR(LassoModel):
    """Each asset's ln RV on its own lags, centred on the window's mean `mu`.

    minimise  sum_t (x[t+h] - sum_l lag[l] x[t-l+1])^2 / 2 + strength penalty(lag)
    """

    def properties(self, params: Params, y: Array, inputs: Inputs) -> Fields:
        return {"persistence": at_horizon(params, 1).lag.sum(), "lag_length": params.lag_length}


class LassoVAR(LassoModel):
    """Each asset's ln RV on the lags of all assets, with a penalty for each pair.

    With x = ln RV less the window's mean, the equation of asset i minimises

        sum_t (x_i[t+h] - sum_j sum_l lag[l,j] x_j[t-l+1])^2 / 2 + strength sum_j penalty(lag[:,j])

    Estimates are labelled by lag and source, as in `lag[2,SPX]`.

    Args:
        selection: "equation", for a grid and a BIC of each asset's own, or "system", for one of
            each for all assets.
    """

    selection: str = eqx.field(static=True)

    joint: ClassVar[bool] = True

    def __init__(
        self,
        penalty: str = "ordered",
        lags: int = 36,
        strength: float | Iterable[float] | None = None,
        *,
        combine: str = "bic",
        grid_size: int = _GRID_SIZE,
        solver: str = "auto",
        selection: str = "equation",
    ) -> None:
        super().__init__(
            penalty, lags, strength, combine=combine, grid_size=grid_size, solver=solver
        )
        self.selection = one_of("selection", selection, ("equation", "system"))
        if isinstance(self.strength, float) and selection != "equation":
            raise InputError("a single strength= leaves nothing to select; leave out selection=")

    @property
    def selects_for_system(self) -> bool:
        return self.selection == "system"
