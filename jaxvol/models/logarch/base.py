"""What the two log-ARCH models share. Inside, a per-asset model is a panel of one asset."""

from collections.abc import Collection
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.checks import checked_spans, whole_number
from jaxvol.core.arrays import cast
from jaxvol.core.criteria import is_likelihood
from jaxvol.core.estimator import Solution
from jaxvol.core.host import Table
from jaxvol.core.model import Model
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.persistence import lasting
from jaxvol.core.request import Request
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.logarch import floors, gaps, inference, proxy_loss, qml
from jaxvol.models.logarch.design import Coverage, Design, Terms, among
from jaxvol.models.logarch.dynamics import GAUSSIAN_SMEAR, LogSquareRecursion, pushed
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import Status, first_status

_BY_ASSET = ("phi", "gamma", "x_variance", "smear", "level", "log_floor")
_ORDER = ("rho", "phi", "gamma", "network_gamma", "x_variance", "sigma2", "smear")


class LogSquareState(NamedTuple):
    history: Array
    """The last rows of ln r², newest first."""
    recent: Array
    """Their tally, from which a missing day is filled."""
    recursion: LogSquareRecursion
    values: dict[str, Array]


def _length(mask: Array) -> Array:
    """The rows up to the last observation."""
    observed = jnp.any(mask.reshape(len(mask), -1), axis=1)
    return jnp.max(jnp.where(observed, jnp.arange(1, len(mask) + 1, dtype=jnp.int32), 0))


class LogSquareModel(Model):
    """What the autoregressions of ln r² share.

    Args:
        lags: The order of the autoregression.
        floor: r² is raised to this quantile of the window's non-zero squares. 0 replaces exact
            zeros only, by the smallest of those.
    """

    lags: int = eqx.field(static=True)
    memory: tuple[int, ...] | None = eqx.field(static=True)
    floor: float = eqx.field(static=True)

    hidden: ClassVar[tuple[str, ...]] = ("level", "log_floor", "unstable")

    def _settle(self, lags: Any, memory: Any, floor: Any) -> None:
        self.lags = whole_number("lags", lags)
        if memory is not None:
            memory = checked_spans("memory", memory)
            if lags != 1:
                raise InputError("memory replaces the lags; give only one of memory= and lags=")
        self.memory = memory
        if isinstance(floor, bool) or not isinstance(floor, Real) or not 0 <= float(floor) < 1:
            raise InputError(f"floor must be a quantile from 0 up to 1; got {floor!r}")
        self.floor = float(floor)

    @property
    def terms(self) -> Terms:
        return Terms(self.lags, self.memory)

    @property
    def targets(self) -> tuple[str, ...]:
        return ("variance", "mean", "log_square")

    @property
    def presample_rows(self) -> int:
        return self.terms.depth

    @property
    def _fixed_rho(self) -> Array | float | None:
        return None

    @property
    def _shares_gamma(self) -> bool:
        return self.joint and self.memory is not None

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        proxy = () if is_likelihood(loss) else ("realized",)
        return (*floors.PREPARED, *self.known_ahead, "sample_weight", *proxy)

    def uses_optimizer(self, loss: Loss, given: Collection[str]) -> bool:
        return not is_likelihood(loss)

    def takes_penalty(self, loss: Loss) -> bool:
        return not is_likelihood(loss)

    # On the host.

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        if not self._shares_gamma:
            return super().tabulate(params, panel)
        # `shared` belongs to the class, and gamma is shared in the long-memory form only.
        own, common = super().tabulate(
            Params(**{k: params[k] for k in params if k != "gamma"}), panel
        )
        slopes = {f"gamma[{span}]": params.gamma[:, k] for k, span in enumerate(self.memory or ())}
        return own, {"rho": common["rho"], **slopes, **common}

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        own, common = self.tabulate(params, panel)
        # Smearing is free only under a loss on the variance, where phi is not.
        assets = (
            np.isfinite(params.phi).sum(axis=1) if self.joint else np.ones(len(params.phi), int)
        )
        return (len(own) - 1) * assets + len(common) - (self._fixed_rho is not None)

    def lane_bytes(self, rows: int, assets: int) -> int:
        coefficients = assets * (1 + (0 if self._shares_gamma else self.terms.size))
        return 8 * ((10 + 6 * self.terms.size) * rows * assets + 6 * coefficients**2)

    # From the caller's arrays to the panel form.

    def window(self, y: Array, inputs: Inputs | None) -> tuple[Array, Inputs, Array | None]:
        # What the host derived from other y or W would be stale here, and would cut derivatives.
        stale = (*floors.PREPARED, "spectrum", "moments")
        return super().window(y, {k: x for k, x in (inputs or {}).items() if k not in stale})

    def _wide(self, series: Array) -> Array:
        if len(series) <= self.terms.depth:
            series = jnp.pad(series, [(0, self.terms.depth + 1)] + [(0, 0)] * (series.ndim - 1))
        return series if self.joint else series[:, None]

    def _weights(self, inputs: Inputs, dtype: Any) -> Array | None:
        return None

    def _log_squares(
        self, y: Array, inputs: Inputs, floor: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Floored ln r², its mask and the floor."""
        y, mask = self._wide(y), self._wide(inputs["mask"]).astype(y.dtype)
        if "log_square" in inputs:
            x = self._wide(inputs["log_square"])
            if floor is None:
                floor = inputs["log_floor"][jnp.maximum(_length(inputs["mask"]) - 1, 0)].reshape(-1)
        else:
            x = floors.log_square(y)
            floor = floors.log_floor(y, self.floor) if floor is None else floor
        return floors.floored(x, floor[None], self.floor), mask, floor

    def _coverage(self, x: Array, mask: Array, inputs: Inputs) -> Coverage:
        regressors = inputs["x_variance"].shape[-1] if "x_variance" in inputs else 0
        counted = mask
        if "sample_weight" in inputs:
            counted = jnp.where(self._wide(inputs["sample_weight"]) == 0, 0, mask)
        return Coverage.of(x, mask, counted[self.terms.depth :], self.terms.size + regressors)

    def _design(self, x: Array, mask: Array, level: Array, inputs: Inputs) -> Design:
        series = (
            self._wide(inputs[name].astype(x.dtype)) if name in inputs else None
            for name in ("x_variance", "sample_weight")
        )
        return Design.of(self.terms, x, mask, level, self._weights(inputs, x.dtype), *series)

    def _values(self, params: Params, inputs: Inputs) -> dict[str, Array]:
        """The parameters with an asset axis. Only `level` keeps the NaN of a left-out asset."""
        needed = {"phi", "gamma", *["rho"] * self.joint, *["network_gamma"] * self._shares_gamma}
        if missing := sorted(needed - set(params)):
            raise InputError(f"the parameters of {type(self).__name__} lack {missing}")
        known = {*_ORDER, *self.hidden} - {"rho", "network_gamma"} | needed
        if unknown := sorted(set(params) - known):
            raise InputError(f"{type(self).__name__} has no parameter {unknown}")
        if ("x_variance" in params) != ("x_variance" in inputs):
            raise InputError("x_variance must be in both the parameters and the inputs, or neither")
        assets = len(self._weights(inputs, None)) if self.joint else 1  # type: ignore[arg-type]
        values = {name: jnp.asarray(x) for name, x in params.items()}
        gamma, size = values["gamma"], self.terms.size
        if gamma.size not in (size, assets * size):
            raise InputError(f"gamma needs {size} values, or that many an asset; got {gamma.shape}")
        values["gamma"] = jnp.broadcast_to(gamma.reshape(-1, size), (assets, size))
        if "x_variance" in values:
            values["x_variance"] = values["x_variance"].reshape(assets, -1)
        values.setdefault("smear", jnp.asarray(GAUSSIAN_SMEAR, gamma.dtype))
        for name in sorted({"phi", "smear", "level", "log_floor"}.intersection(values)):
            values[name] = jnp.broadcast_to(values[name], (assets,))
        if self.joint:
            by_asset = {"phi", "gamma", "smear", "log_floor"}.intersection(values)
            values |= {name: gaps.or_zero(values[name]) for name in sorted(by_asset)}
        return values

    def _at(self, params: Params, y: Array, inputs: Inputs) -> tuple[Design, dict[str, Array]]:
        """A window at given parameters. A floor or level that they lack is taken from it."""
        values = self._values(params, inputs)
        x, mask, values["log_floor"] = self._log_squares(y, inputs, values.get("log_floor"))
        if "level" not in values:
            values["level"] = jnp.mean(x, axis=0, where=mask > 0)
        return self._design(x, mask, values["level"], inputs), values

    def _params(self, values: dict[str, Array], level: Array) -> Params:
        """The inverse of `_values`."""
        fields = {}
        for name in (name for name in (*_ORDER, *self.hidden) if name in values):
            value = values[name]
            if name == "gamma" and self._shares_gamma:
                value = value[0]
            elif name in _BY_ASSET:
                left_out = jnp.isnan(level).reshape(-1, *[1] * (value.ndim - 1))
                value = jnp.where(left_out, jnp.nan, value) if self.joint else value[0]
            fields[name] = value
        return Params(**fields)

    def _jacobian(self, design: Design, inputs: Inputs) -> qml.LogJacobian | None:
        weights = self._weights(inputs, design.filled.dtype)
        if weights is None:
            return None
        return qml.log_jacobian(design, weights, inputs.get("spectrum"))

    def _proxy(self, y: Array, inputs: Inputs) -> Array:
        return self._wide(inputs["realized"].astype(y.dtype) if "realized" in inputs else y * y)

    # Estimation.

    def _regress(
        self, x: Array, mask: Array, inputs: Inputs
    ) -> tuple[Coverage, Design, qml.Estimate]:
        coverage = self._coverage(x, mask, inputs)
        design = self._design(x, mask, coverage.level, inputs)
        found, collinear = qml.estimate(design, qml.sums_of(design), None, None)
        status = first_status((collinear[0], Status.FAILED), otherwise=0)
        return coverage, design, found._replace(status=status)

    def _search(
        self, design: Design, values: dict[str, Array], y: Array, inputs: Inputs, options: Options
    ) -> proxy_loss.ProxyFit:
        def penalty(found: dict[str, Array]) -> Array:
            # An asset that is left out has zeros here, where a NaN would spoil the sum.
            return options.penalty(self._params(found, jnp.zeros_like(found["phi"])))  # type: ignore[misc]

        names = ("rho", "gamma", "network_gamma", "x_variance")
        slopes = {name: values[name] for name in names if name in values}
        proxy, free = self._proxy(y, inputs), self._fixed_rho is None
        return proxy_loss.ProxyFit(
            design, slopes, values["smear"], proxy, options.loss, free, options.penalty and penalty
        )

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        x, mask, floor = self._log_squares(y, inputs)
        coverage, design, found = self._regress(x, mask, inputs)
        smear = design.smear(found.slopes, found.phi)
        values = {**found.slopes, **found.extras, "phi": found.phi, "smear": smear}
        status = first_status(
            (jnp.all(coverage.long_enough == 0), Status.TOO_SHORT),
            (jnp.all(jnp.isnan(coverage.level)), Status.CONSTANT),
            otherwise=found.status,
        )
        if not is_likelihood(options.loss):
            hopeless = status > int(Status.MAX_STEPS)
            found = self._search(design, values, y, inputs, options).solve(options, hopeless)
            values = {**found.slopes, **found.extras, "phi": found.phi}
            status = jnp.where(hopeless, status, found.status)
        finite = jnp.isfinite(sum(jnp.sum(value) for value in values.values()))
        status = jnp.where(finite | (status > int(Status.MAX_STEPS)), status, int(Status.FAILED))
        recursion = lax.stop_gradient(LogSquareRecursion.of(self.terms, values, design.weights))
        values["unstable"] = recursion.is_unstable().astype(x.dtype)
        params = self._params(
            values | {"level": coverage.level, "log_floor": floor}, coverage.level
        )
        return Solution(params, status, found.loglik, jnp.int32(1)), None

    def _errors(
        self, design: Design, values: dict[str, Array], inputs: Inputs
    ) -> dict[str, dict[str, Array]]:
        jacobian, free = self._jacobian(design, inputs), self._fixed_rho is None
        return inference.std_errors(design, values, values["phi"], values["sigma2"], jacobian, free)

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        design, values = self._at(params, y, inputs)
        if is_likelihood(options.loss):
            errors = self._errors(design, values, inputs)
        else:
            errors = self._search(design, values, y, inputs, options).std_errors()
        unknown = {name: jnp.full_like(values[name], jnp.nan) for name in params}
        return {kind: self._params(unknown | x, values["level"]) for kind, x in errors.items()}

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        return lasting(self.begin(params, y, inputs).recursion.spectral_radius())

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        """The mean negative quasi-log-likelihood of ln r², or a loss of the variance exp(m + s)."""
        if "realized" in (inputs or {}) and "realized" not in self.accepts(loss):
            raise InputError("realized is the proxy of a loss such as 'qlike'; name one")
        self.accepts(loss)
        y, inputs, _ = self.window(y, inputs)
        design, values = self._at(cast(params, y.dtype), y, inputs)
        if is_likelihood(loss):
            jacobian = self._jacobian(design, inputs)
            return qml.mean_loss(design, values, values["phi"], values.get("sigma2"), jacobian)
        log_variance = design.expected(values, values["phi"]) + values["smear"][None]
        return proxy_loss.mean_loss(design, log_variance, self._proxy(y, inputs), loss)

    # Filtering and forecasting.

    def begin(self, params: Params, y: Array, inputs: Inputs) -> LogSquareState:
        design, values = self._at(params, y, inputs)
        recursion = LogSquareRecursion.of(self.terms, values, design.weights)
        history = jnp.broadcast_to(gaps.or_zero(values["level"]), recursion.own.shape)
        return LogSquareState(history, jnp.zeros((gaps.RECENT_DAYS, 2), y.dtype), recursion, values)

    def condition(self, params: Params, y: Array, inputs: Inputs) -> LogSquareState:
        rows = self.terms.depth + gaps.RECENT_DAYS
        if "level" in params and "log_floor" in params and len(y) > rows:
            # Only the last lags matter then, with the days that fill their gaps.
            series, constants = self.split(inputs)
            start = jnp.maximum(_length(inputs["mask"]) - rows, 0)
            y = lax.dynamic_slice_in_dim(y, start, rows)
            inputs = {k: lax.dynamic_slice_in_dim(x, start, rows) for k, x in series.items()}
            inputs |= constants
        design, values = self._at(params, y, inputs)
        end = _length(inputs["mask"])

        def last(table: Array, count: int) -> Array:
            return table.at[end - 1 - np.arange(count, dtype=np.int32)].get(
                mode="fill", fill_value=0, wrap_negative_indices=False
            )

        x, present = (last(table, gaps.RECENT_DAYS) for table in (design.filled, design.present))
        return self.begin(params, y, inputs)._replace(
            history=last(design.filled, self.terms.depth),
            recent=gaps.tally(x, present, values["level"]),
        )

    def _shifts(self, values: dict[str, Array], inputs: Inputs, steps: int) -> Array:
        """phi, with the effect of any regressors, for each of `steps` rows."""
        shifts = jnp.broadcast_to(values["phi"], (steps, len(values["phi"])))
        if "x_variance" not in values:
            return shifts
        regressors = jnp.asarray(inputs["x_variance"], shifts.dtype).reshape(steps, -1)
        return shifts + regressors @ values["x_variance"].T

    def _report(self, m: Array, values: dict[str, Array]) -> dict[str, Array]:
        left_out = jnp.isnan(values["level"])[None]
        found = {
            "variance": jnp.exp(m + values["smear"][None]),
            "mean": jnp.zeros_like(m),
            "log_square": m,
        }
        found = {name: jnp.where(left_out, jnp.nan, x) for name, x in found.items()}
        return found if self.joint else {name: x[:, 0] for name, x in found.items()}

    def advance(
        self, params: Params, state: LogSquareState, y: Array, row: Inputs
    ) -> tuple[LogSquareState, dict[str, Array]]:
        history, recent, recursion, values = state
        m = recursion.next(history, self._shifts(values, row, 1)[0])
        x = row["log_square"] if "log_square" in row else floors.log_square(y)
        x = floors.floored(x.reshape(-1), values["log_floor"], self.floor)
        level = values["level"]
        present = (row["mask"].reshape(-1) & ~jnp.isnan(level)).astype(m.dtype)
        history = pushed(history, gaps.fill_row(x, present, level, recent))
        if self.joint:
            recent = pushed(recent, gaps.tally(x[None], present[None], level)[0])
        fitted = {name: x[0] for name, x in self._report(m[None], values).items()}
        return LogSquareState(history, recent, recursion, values), fitted

    def advance_if_observed(
        self, params: Params, state: LogSquareState, y: Array, row: Inputs
    ) -> tuple[LogSquareState, dict[str, Array]]:
        # Only the past moves, and choosing between two copies of W at every step is not free.
        moved, fitted = self.advance(params, state, y, row)
        observed = jnp.any(row["mask"])
        history, recent = jax.tree.map(lambda a, b: jnp.where(observed, a, b), moved[:2], state[:2])
        return state._replace(history=history, recent=recent), fitted

    def forecast(
        self, params: Params, state: LogSquareState, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        shifts = self._shifts(state.values, ahead, max(request.horizons))
        m = request.pick(state.recursion.iterate(state.history, shifts))
        return self._report(m, state.values)

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        """Draw n rows of returns, with u = ln e² - E[ln e²] for independent Gaussian e."""
        inputs = inputs or {}
        dtype = jnp.result_type(*jax.tree.leaves(params), float)
        values = self._values(cast(params, dtype), inputs)
        level = values.get("level", values["phi"])
        weights = self._weights(inputs, dtype)
        weights = None if weights is None else among(weights, level)
        recursion = LogSquareRecursion.of(self.terms, values, weights)
        draws = recursion.simulate(key, self._shifts(values, inputs, n))
        draws = jnp.where(jnp.isnan(level)[None], jnp.nan, draws)
        return draws if self.joint else draws[:, 0]
