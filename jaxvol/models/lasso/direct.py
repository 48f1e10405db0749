"""What the regressions for realized variance share: one regression for each horizon.

The estimates of the shortest horizon asked for have plain names, and those of any other horizon h
end in `@h`, or in `@1..h` for the total of the h days. Horizon 1 is always estimated, because
fitted values are one-step forecasts.
"""

import abc
from collections.abc import Collection
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.core.arrays import cast
from jaxvol.core.capabilities import Direct
from jaxvol.core.criteria import is_likelihood
from jaxvol.core.estimator import Solution
from jaxvol.core.host import FirstStage, status_notices
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.model import Model
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError, name_some, warn
from jaxvol.models.lasso.history import (
    CARRY_ROWS,
    History,
    Sample,
    carry_forward,
    is_constant,
    masked_mean,
)
from jaxvol.models.lasso.losses import cell_loss
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import Status, first_status, has_estimate

Fields = dict[str, Array]


class Days(NamedTuple):
    """The days after an origin whose mean a regression forecasts."""

    first: Any
    last: Any

    def __str__(self) -> str:
        return str(self.last) if self.first == self.last else f"{self.first}..{self.last}"


def at_horizon(params: Params, horizon: int | Days) -> Params:
    """One horizon's estimates under their plain names."""
    plain = (name for name in params if "@" not in name)
    return Params(**{name: params.get(f"{name}@{horizon}", params[name]) for name in plain})


def _check_horizons(params: Params, horizons: tuple[int, ...]) -> None:
    """The plain names are horizon 1's or, if that has a suffix, those of one below all others."""
    named = {int(h) for name in params if (h := name.partition("@")[2]).isdigit()}
    others = sorted(set(horizons) - named - {1})
    if others[1 in named :] or any(1 < h < others[0] for h in named if others):
        raise InputError(
            "each horizon has a regression of its own, and these parameters lack some of "
            f"{list(horizons)}; ask for the list of horizons that they were fitted for"
        )


def is_searched(options: Options) -> bool:
    """Whether plain least squares will not do."""
    steered = options.optimizer is not None or options.penalty is not None
    return steered or not is_likelihood(options.loss)


def name_by_horizon(fields: Fields, horizons: list[Days]) -> Fields:
    """Split arrays that have one leading entry for each horizon."""
    return {
        f"{name}@{horizon}" if index else name: values[index]
        for index, horizon in enumerate(horizons)
        for name, values in fields.items()
    }


def residual_figures(residuals: Array, usable: Array) -> Fields:
    """Their root mean square, and the factor that turns exp(E ln RV) into E RV (Duan, 1983)."""
    square = masked_mean(residuals**2, usable)
    return {
        "sigma": jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0 * square),
        "smearing": masked_mean(jnp.exp(jnp.where(usable.astype(bool), residuals, 0)), usable),
    }


class DirectModel(Direct, Model):
    """A regression of the realized variance h rows ahead on its last `depth` values."""

    hidden: ClassVar[tuple[str, ...]] = ("asset_status",)

    @property
    def centred(self) -> bool:
        """Whether the history is measured from `mu`, the mean of the estimation window."""
        return True

    @property
    def targets(self) -> tuple[str, ...]:
        return ("variance", "log_realized")

    @property
    def requires(self) -> tuple[str, ...]:
        return ("realized",)

    @property
    def presample_rows(self) -> int:
        return self.depth

    @property
    def in_logs(self) -> bool:
        return True

    @property
    @abc.abstractmethod
    def depth(self) -> int:
        """How many past rows a forecast uses."""

    @property
    @abc.abstractmethod
    def coefficients(self) -> tuple[str, ...]:
        """The fields of its parameters, beside those that every such model has."""

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        is_likelihood(loss)
        return ("sample_weight", *self.known_ahead)

    def uses_optimizer(self, loss: Loss, given: Collection[str]) -> bool:
        return not is_likelihood(loss) or "optimizer" in given or "penalty" in given

    def regressions(self, options: Options) -> list[Days]:
        asked = sorted(options.horizons)
        return [Days(h, h) for h in (*asked, *([] if 1 in asked else [1]))]

    @abc.abstractmethod
    def regress(
        self, sample: Sample, mu: Array, horizons: Days, inputs: Inputs, options: Options
    ) -> tuple[Fields, Array, Array]:
        """The estimates and each asset's status, both by horizon, and the solver's steps."""

    @abc.abstractmethod
    def predict(self, params: Params, channels: Array) -> Array:
        """The regression's value for one horizon's `params` and a `History`'s channels."""

    def shift(self, params: Params, row: Inputs) -> Array | float:
        """What the regressors that are known ahead add to that value."""
        return 0.0

    def channels(self, own: Array, live: Array, shocks: Array, inputs: Inputs) -> Array:
        """The series that the history keeps, on a new last axis. `shocks` is r / sqrt(RV)."""
        return own[..., None]

    def entry_labels(self, name: str, panel: Panel) -> list[str]:
        """Labels of a field's entries for one asset, in order; none for a scalar."""
        return []

    # On the host.

    def prepare(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> Panel:
        realized = panel.series["realized"]
        zeros = np.argwhere(realized == 0)
        if not self.in_logs or not len(zeros):
            return panel
        problem = (
            f"realized variances of zero have no logarithm and count as missing: {len(zeros)} in "
            f"all, for {name_some((panel.place(*cell) for cell in zeros), 3)}"
        )
        positive = realized > 0
        longest = (positive.any(axis=1) if self.joint else positive).sum(axis=0).max()
        if longest <= (schedule.window or 0):
            raise InputError(f"{problem}; that leaves too few rows, {longest} at most")
        warn(problem)
        return panel.with_series(realized=np.where(positive, realized, np.nan))

    def _labels(self, name: str, entries: list[tuple[int, ...]], panel: Panel) -> list[str]:
        return (
            [name] if entries == [()] else [f"{name}[{x}]" for x in self.entry_labels(name, panel)]
        )

    def notices(self, params: Params, panel: Panel) -> list[str]:
        if not self.joint:
            return []
        return status_notices("no estimate", params.asset_status, panel)

    # On the device.

    def window(self, y: Array, inputs: Inputs | None) -> tuple[Array, Inputs, Array | None]:
        """Without `inputs["realized"]`, `y` itself is the realized variance."""
        given: dict[str, Any] = {k: x for k, x in (inputs or {}).items() if x is not None}
        y = jnp.asarray(y)
        if "realized" not in given:
            y, given["realized"] = jnp.zeros_like(y), y
        realized = jnp.asarray(given["realized"], jnp.result_type(y, float))
        if realized.shape != y.shape:
            raise InputError(f"realized has shape {realized.shape}, and y has {y.shape}")
        given["realized"] = (
            jnp.where(realized == 0, jnp.nan, realized) if self.in_logs else realized
        )
        return super().window(jnp.where(jnp.isnan(y), 0, y), given)

    def observe(self, y: Array, inputs: Inputs) -> tuple[Array, Array]:
        """The series that is regressed, and r / sqrt(RV); both are 0 where it is missing."""
        realized = jnp.where(inputs["mask"], inputs["realized"], 1)
        if not self.in_logs:
            return jnp.where(inputs["mask"], realized, 0), jnp.zeros_like(y)
        return jnp.log(realized), jnp.where(inputs["mask"], y, 0) * lax.rsqrt(realized)

    def sample(self, y: Array, inputs: Inputs, mu: Array) -> Sample:
        """A joint model leaves out any asset whose `mu` is NaN."""
        mask, (values, shocks) = inputs["mask"], self.observe(y, inputs)
        weight = jnp.where(mask, inputs["sample_weight"], 0) if "sample_weight" in inputs else None
        if not self.joint:
            age = jnp.where(mask, jnp.int32(0), CARRY_ROWS + 1)
            channels = self.channels(jnp.where(mask, values - mu, 0), mask, shocks, inputs)
            seen = jnp.arange(1, len(y) + 1, dtype=jnp.int32)
            return Sample(channels, age, seen, mask.sum(dtype=jnp.int32), weight)
        traded = mask.any(axis=1)
        order = jnp.argsort(~traded, stable=True)
        mask = mask[order] & ~jnp.isnan(mu)[None]
        own, age, seen = carry_forward(values[order] - mu[None], mask)
        channels = self.channels(own, age <= CARRY_ROWS, jnp.where(mask, shocks[order], 0), inputs)
        weight = None if weight is None else weight[order]
        return Sample(channels, age, seen, traded.sum(dtype=jnp.int32), weight)

    def estimation_sample(self, y: Array, inputs: Inputs) -> tuple[Sample, Array, Array]:
        """The centred window, its mean, and which assets are constant."""
        values, mask = self.observe(y, inputs)[0], inputs["mask"]
        weights = jnp.where(mask, inputs["sample_weight"], 0) if "sample_weight" in inputs else mask
        constant, mu = is_constant(inputs["realized"], mask), masked_mean(values, weights)
        if self.joint:
            mu = jnp.where(constant | ~weights.astype(bool).any(axis=0), jnp.nan, mu)
        return self.sample(y, inputs, mu), mu, constant

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        horizons = self.regressions(options)
        sample, mu, constant = self.estimation_sample(y, inputs)
        days = Days(*jnp.array(horizons, jnp.int32).T)
        fields, statuses, steps = self.regress(sample, mu, days, inputs, options)
        invalid = inputs["mask"] & ((inputs["realized"] < 0) | jnp.isinf(inputs["realized"]))
        if "sample_weight" in inputs:
            invalid |= ~jnp.isfinite(inputs["sample_weight"]) & inputs["mask"]
        status = first_status(
            (invalid.any(axis=0), Status.FAILED),
            (constant, Status.CONSTANT),
            (statuses.max(axis=0) == Status.TOO_SHORT, Status.TOO_SHORT),
            (~jnp.isfinite(fields["sigma"]).all(axis=0), Status.FAILED),
            otherwise=statuses.max(axis=0),
        )
        fields = ({"mu": mu} if self.centred else {}) | name_by_horizon(fields, horizons)
        if self.joint:
            fit = has_estimate(status)
            for name, values in fields.items():
                if name.partition("@")[0] not in self.shared:
                    fields[name] = jnp.where(
                        fit.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan
                    )
            # An asset that is too short to forecast may still be a regressor of the others.
            fields |= {"mu": mu, "asset_status": status.astype(y.dtype)}
            status = jnp.where(fit.any(), jnp.max(status, where=fit, initial=0), status.min())
        return Solution(Params(**fields), status, jnp.full((), jnp.nan, y.dtype), steps), None

    def _check(self, params: Params, inputs: Inputs) -> None:
        known = {*self.coefficients, "sigma", *["mu"] * self.centred, *self.hidden}
        if unknown := [name for name in params if name.partition("@")[0] not in known]:
            raise InputError(
                f"{type(self).__name__} has no parameter {unknown}; it has "
                f"{sorted(known - set(self.hidden))}"
            )
        if "x_variance" in params and "x_variance" not in inputs:
            raise InputError("these parameters need inputs['x_variance']")

    def _mu(self, params: Params, dtype: Any) -> Array:
        return params.mu if self.centred else jnp.zeros((), dtype)

    def begin(self, params: Params, y: Array, inputs: Inputs) -> History:
        zeros, seen = (
            jnp.zeros((self.depth, *y.shape[1:]), y.dtype),
            jnp.zeros(y.shape[1:], "int32"),
        )
        self._check(params, inputs)
        constants = self.split(inputs)[1] | dict.fromkeys(self.requires, zeros + 1)
        channels = 0 * self.channels(zeros, zeros > 0, zeros, constants)
        return History(channels, seen + CARRY_ROWS + 1, seen)

    def condition(self, params: Params, y: Array, inputs: Inputs) -> History:
        self._check(params, inputs)
        return self.sample(y, inputs, self._mu(params, y.dtype)).history(self.depth)

    def advance(
        self, params: Params, state: History, y: Array, row: Inputs
    ) -> tuple[History, Fields]:
        return self._pushed(params, state, y, row), self.outlook(params, state, 1, row)

    def _pushed(self, params: Params, state: History, y: Array, row: Inputs) -> History:
        values, shocks = self.observe(y, row)
        mu = self._mu(params, y.dtype)
        observed = row["mask"] & ~jnp.isnan(mu)
        age = jnp.where(observed, 0, state.age + 1)
        live = age <= CARRY_ROWS
        own = jnp.where(observed, values - mu, jnp.where(live, state.channels[0, ..., 0], 0))
        newest = self.channels(own, live, jnp.where(observed, shocks, 0), row)
        channels = jnp.concatenate([newest[None], state.channels[:-1]])
        seen = state.seen + (observed | (state.seen > 0)).astype(jnp.int32)
        return History(channels, age, seen)

    def to_targets(self, params: Params, value: Array) -> Fields:
        return {"variance": jnp.exp(value) * params.smearing, "log_realized": value}

    def outlook(self, params: Params, state: History, horizon: int | Days, row: Inputs) -> Fields:
        """`row` holds what is known ahead of the day after the origin."""
        params = at_horizon(params, horizon)
        value = self.predict(params, state.channels) + self.shift(params, row)
        found = self.to_targets(params, value)
        return {name: jnp.where(state.seen >= self.depth, x, jnp.nan) for name, x in found.items()}

    def forecast(self, params: Params, state: History, request: Request, ahead: Inputs) -> Fields:
        _check_horizons(params, request.horizons)
        row = self.next_row(ahead)
        found = [self.outlook(params, state, horizon, row) for horizon in request.horizons]
        return {name: jnp.stack([each[name] for each in found]) for name in found[0]}

    def next_row(self, ahead: Inputs) -> Inputs:
        return {name: ahead[name][0] for name in self.known_ahead if name in ahead}

    def _errors(self, params: Params, y: Array, inputs: Inputs) -> tuple[Array, Array]:
        """One-step errors on the regression's scale, and where there is one."""
        paths = self.run(params, self.begin(params, y, inputs), y, inputs)[1]
        fitted = paths["log_realized" if self.in_logs else "variance"]
        known = inputs["mask"] & ~jnp.isnan(fitted)
        return jnp.where(known, self.observe(y, inputs)[0] - fitted, 0), known

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        """The mean squared one-step error of the regression, or the mean `loss` of its variance.

        No penalty is included.
        """
        y, inputs, _ = self.window(y, inputs)
        params = cast(params, y.dtype)
        if is_likelihood(loss):
            errors, known = self._errors(params, y, inputs)
            terms = errors**2
        else:
            variance = self.run(params, self.begin(params, y, inputs), y, inputs)[1]["variance"]
            known = inputs["mask"] & ~jnp.isnan(variance)
            pairs = (jnp.where(known, x, 1) for x in (inputs["realized"], variance))
            terms = jnp.vectorize(cell_loss(for_fitting(loss)))(*pairs)
        weights = jnp.where(known, inputs.get("sample_weight", 1), 0).astype(y.dtype)
        return jnp.sum(weights * terms) / jnp.sum(weights)

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        """Realized variances from the one-step regression, with independent normal errors."""
        self._check(params, inputs or {})
        params = cast(at_horizon(params, 1), float)
        draws = jax.random.normal(key, (2, n + self._burn_in, *params.sigma.shape))
        return self._generate(params, draws[0] * params.sigma[None], draws[1], inputs or {})

    def simulate_like(
        self, params: Params, key: Array, n: int, inputs: Inputs, y: Array, window: Inputs
    ) -> Array:
        """Resample whole rows of the window's errors, which keeps the assets' correlation."""
        errors, known = self._errors(params, y, window)
        chances = known.reshape(len(y), -1).any(axis=1).astype(y.dtype)
        rows = jax.random.choice(key, len(y), (n + self._burn_in,), p=chances / chances.sum())
        return self._generate(params, errors[rows], self.observe(y, window)[1][rows], inputs)

    @property
    def _burn_in(self) -> int:
        return 500 + 10 * self.depth

    def _generate(self, params: Params, errors: Array, shocks: Array, inputs: Inputs) -> Array:
        if measures := self.requires[1:]:
            raise InputError(f"this model cannot simulate, as it does not forecast {measures[0]!r}")
        one_step, constants = at_horizon(params, 1), self.split(inputs)[1]
        if "x_variance" in params:  # The burn-in has the regressors' average effect.
            shifts = jnp.asarray(self.shift(one_step, inputs))
            errors += jnp.append(jnp.full(self._burn_in, shifts.mean()), shifts)

        def step(state: History, draw: tuple[Array, Array]) -> tuple[History, Array]:
            value = self.predict(one_step, state.channels) + draw[0]
            realized = jnp.exp(value) if self.in_logs else jnp.maximum(value, one_step.floor)
            row = {**constants, "realized": realized, "mask": ~jnp.isnan(realized)}
            return self._pushed(params, state, draw[1] * jnp.sqrt(realized), row), realized

        path = lax.scan(step, self.begin(params, errors, inputs), (errors, shocks))[1]
        return path[self._burn_in :]
