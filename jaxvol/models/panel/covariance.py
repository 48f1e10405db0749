"""The covariance matrix of a wide panel: `PanelVol` variances and shrunk correlations."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.core.arrays import cast
from jaxvol.core.capabilities import Direct
from jaxvol.core.estimator import Solution
from jaxvol.core.host import Table
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.model import Model
from jaxvol.core.own_loss import one_number
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.simulation import run_forward
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.covariance.criteria import daily_loss, day_weight
from jaxvol.models.covariance.duplicates import duplicate_notices
from jaxvol.models.covariance.matrices import Matrix, cholesky, on_diagonal, outer
from jaxvol.models.covariance.model import reported
from jaxvol.models.panel.hedges import Hedges
from jaxvol.models.panel.memory import FIRST_DAYS, Memory
from jaxvol.models.panel.speeds import START, HeldOut, speeds_of
from jaxvol.models.panel.target import Target, standardised
from jaxvol.models.panel.volatility import PanelVol, checked_horizons, lead_in
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import has_estimate


class State(NamedTuple):
    margins: Memory
    target: Target
    excess: Matrix
    """The exponential average of z z', less the target."""
    hedges: Hedges


class PanelCovariance(Direct, Model):
    """`PanelVol` variances, with correlations that follow recent days around a shrunk target.

        S_t = dcc_beta S_{t-1} + (1 - dcc_beta) z_{t-1} z_{t-1}',    Q_t = T + A (S_t - T) A'

    z holds the standardised returns, and the correlations are Q_t scaled to a unit diagonal. T is
    the window's correlation matrix with its eigenvalues shrunk (Ledoit and Wolf, 2022). If A were
    the number sqrt(dcc_alpha / (1 - dcc_beta)) this would be DCC; it is larger along the leading
    factors of T, which can be tracked faster than the rest. The two speeds are chosen on days that
    the target has not seen. Variance that is due to the quarterly echo is left out of covariances.
    Portfolios that hardly move, such as one share class against another, keep their own variance.
    To that end a fund whose members are in the panel has, in the matrix, the variance they imply.

    The matrix is positive definite with more assets than days, late listings and duplicates. With
    `realized=`, those variances are features of the margins. The fit reports no log-likelihood,
    which would cost a factorisation a day; `loss` gives it.

    Args:
        shrinkage: That of `PanelVol`, for the weights of the variances.
        version: That of `PanelVol`, likewise.

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> jv.fit(jv.PanelCovariance(), returns).forecast().covariance.loc[1].shape
    (4, 4)
    """

    shrinkage: float = eqx.field(static=True)
    version: int = eqx.field(static=True, default=2)

    joint: ClassVar[bool] = True
    iterative: ClassVar[bool] = True
    chain: ClassVar[int] = PanelVol.chain
    shared: ClassVar[tuple[str, ...]] = (*PanelVol.shared, "dcc_alpha", "dcc_beta")
    hidden: ClassVar[tuple[str, ...]] = PanelVol.hidden
    constants: ClassVar[tuple[str, ...]] = ("target_correlation",)
    presample_rows: ClassVar[int] = FIRST_DAYS
    _earlier: ClassVar[Mapping[str, Any]] = PanelVol._earlier

    def __init__(self, shrinkage: float = 1.0, version: int = 2) -> None:
        margins = PanelVol(shrinkage=shrinkage, version=version)
        self.shrinkage, self.version = margins.shrinkage, margins.version

    @property
    def margins(self) -> PanelVol:
        """The model of the variances."""
        return PanelVol("returns", self.shrinkage, self.version)

    @property
    def targets(self) -> tuple[str, ...]:
        return ("variance", "mean", "covariance", "correlation", "cumulative_variance")

    @property
    def _learned_until(self) -> int | None:
        return self.margins._learned_until

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        return self.margins.accepts(loss)

    def takes_penalty(self, loss: Loss) -> bool:
        return True

    def lane_bytes(self, rows: int, assets: int) -> int:
        """With the matrices of the days between two refits, which a user may ask for."""
        return self.margins.lane_bytes(rows, assets) + 8 * 128 * assets * assets

    # On the host.

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        own, common = self.margins.tabulate(params, panel)
        return own, {"dcc_alpha": params.dcc_alpha, "dcc_beta": params.dcc_beta, **common}

    def notices(self, params: Params, panel: Panel) -> list[str]:
        return self.margins.notices(params, panel) + duplicate_notices(panel)

    def tail(self, params: Params, level: float) -> tuple[np.ndarray, np.ndarray]:
        return self.margins.tail(params, level)

    # Filtering and forecasting.

    def window(self, y: Array, inputs: Inputs | None) -> tuple[Array, Inputs, Array | None]:
        series, constants = self.split({k: x for k, x in (inputs or {}).items() if x is not None})
        y, window, order = self.margins.window(y, series)
        for name, matrix in constants.items():
            if np.shape(matrix) != (y.shape[1],) * 2:
                raise InputError(f"{name} needs a row and a column for each of {y.shape[1]} assets")
        return y, {**window, **cast(constants, y.dtype)}, order  # type: ignore[arg-type]

    def _variances(self, params: Params, y: Array, inputs: Inputs) -> tuple[Memory, Array]:
        """The margins' state after the window, and their forecast of each row."""
        margins, series = self.margins, self.split(inputs)[0]
        memory, paths = margins.run(params, margins.begin(params, y, series), y, series)
        return memory, paths["variance"]

    def begin(self, params: Params, y: Array, inputs: Inputs) -> State:
        z, seen = standardised(y, self._variances(params, y, inputs)[1], inputs["mask"])
        target, memory = Target.of_window(z, seen, inputs), self.margins.begin(params, y, inputs)
        return State(memory, target, jnp.zeros_like(target.matrix), _hedges(y, seen, inputs))

    def condition(self, params: Params, y: Array, inputs: Inputs) -> State:
        """One matrix product stands for an update of the whole matrix on every row."""
        memory, variance = self._variances(params, y, inputs)
        z, seen = standardised(y, variance, inputs["mask"])
        target, traded = Target.of_window(z, seen, inputs), jnp.any(seen, axis=1).astype(y.dtype)
        z, missed = target.filled(z, seen)
        ages = jnp.sum(traded) - jnp.cumsum(traded)
        weights = traded * (1 - params.dcc_beta) * params.dcc_beta**ages
        average = (z.T * weights[None]) @ z + jnp.diag(weights @ missed)
        hedges = _hedges(y, seen, inputs).after(y, seen)
        return State(memory, target, average - jnp.sum(weights) * target.matrix, hedges)

    def _expected(
        self, params: Params, state: State, variance: Array, without_echo: Array
    ) -> dict[str, Array]:
        # What earnings add to a variance is the stock's own, and must not raise its covariances.
        shared = jnp.sqrt(without_echo)
        correlation = state.target.correlation(state.excess, _share(params))
        correlation = jnp.where(on_diagonal(len(shared)), 1, correlation * outer(shared))
        known = ~jnp.isnan(variance)
        sd = jnp.sqrt(jnp.where(known, variance, 1))
        correlation, sd = state.hedges.kept(correlation, sd)
        covariance = correlation * outer(sd)
        found = {"variance": variance, "covariance": covariance, "correlation": correlation}
        return reported(found, known)

    def advance(
        self, params: Params, state: State, y: Array, row: Inputs
    ) -> tuple[State, dict[str, Array]]:
        variance, without_echo = self.margins.expected(params, state.margins)
        z, seen = standardised(y, variance, row["mask"])
        z, missed = state.target.filled(z, seen)
        news = outer(z) + jnp.diag(missed) - state.target.matrix
        rate = jnp.where(jnp.any(seen), 1 - params.dcc_beta, 0)
        moved = State(
            self.margins.after(params, state.margins, y, row),
            state.target,
            state.excess + rate * (news - state.excess),
            state.hedges.after(y[None], seen[None]),
        )
        return moved, self._expected(params, state, variance, without_echo)

    def advance_if_observed(
        self, params: Params, state: State, y: Array, row: Inputs
    ) -> tuple[State, dict[str, Array]]:
        return self.advance(params, state, y, row)

    def forecast(
        self, params: Params, state: State, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        """Future products z z' are taken to be Q, as is usual for DCC."""

        def drifted(excess: Matrix) -> Matrix:
            pulled = state.target.pull(excess, _share(params))
            return excess + (1 - params.dcc_beta) * (pulled - excess)

        def on(excess: Matrix, day: tuple) -> tuple[Matrix, dict[str, Array]]:
            steps, *margins = day
            # A loop of a fixed length can be differentiated.
            excess = lax.fori_loop(
                0, most, lambda k, x: lax.cond(k < steps, drifted, lambda x: x, x), excess
            )
            return excess, self._expected(params, state._replace(excess=excess), *margins)

        horizons, places = np.unique(checked_horizons(params, request), return_inverse=True)
        steps = np.diff(horizons, prepend=1).astype(np.int32)
        most, margins = int(steps.max()), self.margins.expected_on(params, state.margins, horizons)
        found = lax.scan(on, state.excess, (steps, *margins))[1]
        if tuple(horizons) != request.horizons:
            found = {name: x[places] for name, x in found.items()}
        return found | self.margins.summed(params, state.margins, request)

    # Estimation.

    def _margin_options(self, options: Options, dtype: np.dtype) -> Options:
        """A loss of matrices scores a variance as a matrix of one entry."""
        loss, penalty = options.loss, options.penalty
        if callable(loss):
            options = dataclasses.replace(
                options, loss=lambda p, h: one_number(loss, p[None, None], h[None, None])
            )
        if penalty is not None:
            speeds = speeds_of(jnp.asarray(START, dtype))
            options = dataclasses.replace(options, penalty=lambda p: penalty(Params(**p, **speeds)))
        return options

    def _held_out(
        self, params: Params, y: Array, variance: Array, inputs: Inputs, options: Options
    ) -> HeldOut:
        penalty = options.penalty
        return HeldOut(
            y,
            variance,
            inputs,
            options.loss,
            penalty and (lambda speeds: penalty(Params(weights=params.weights, **speeds))),
        )

    def cold_start(self, y: Array, inputs: Inputs) -> PyTree:
        return self.margins.cold_start(y, inputs), jnp.full(len(START), jnp.nan, y.dtype)

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: PyTree = None
    ) -> tuple[Solution, PyTree]:
        """The variances' weights first, and then the speeds."""
        weights, logits = self.cold_start(y, inputs) if warm is None else warm
        first, weights, variance = self.margins.estimate_with_variances(
            y, self.split(inputs)[0], self._margin_options(options, y.dtype), weights
        )
        fitted = has_estimate(first.status)
        logits, status, steps = self._held_out(first.params, y, variance, inputs, options).solve(
            options, logits, ~fitted
        )
        status = jnp.where(fitted, jnp.maximum(first.status, status), first.status)
        params = Params(**first.params, **speeds_of(logits))
        solution = Solution(params, status, jnp.full((), jnp.nan, y.dtype), first.steps + steps)
        return solution, (weights, jnp.where(has_estimate(status), logits, jnp.nan))

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        """Those of the speeds take the variances and the target as known."""
        own = self.margins.std_errors(params, y, inputs, self._margin_options(options, y.dtype))
        variance = self._variances(params, y, inputs)[1]
        speeds = self._held_out(params, y, variance, inputs, options).std_errors(params)
        return {"robust": Params(**own["robust"], **speeds)}

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        return {"correlation_persistence": params.dcc_alpha + params.dcc_beta}

    # For users of the core.

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        """The mean over days of the negative log-likelihood, or of another loss of the matrix."""
        self.accepts(loss)
        y, inputs, _ = self.window(y, inputs)
        params = cast(params, y.dtype)

        def day(state: State, item: tuple[Array, Inputs]) -> tuple[State, tuple[Array, Array]]:
            (y, row), weight = item, item[1].get("sample_weight", jnp.ones_like(item[0]))
            moved, expected = self.advance(params, state, y, row)
            seen = row["mask"] & ~jnp.isnan(expected["variance"])
            value = daily_loss(for_fitting(loss), expected["covariance"], y, seen, weight)
            return moved, (value, day_weight(weight, seen))

        rows = (y, self.split(inputs)[0])
        values, weights = lax.scan(jax.checkpoint(day), self.begin(params, y, inputs), rows)[1]
        return jnp.sum(values) / jnp.sum(weights)

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        """Draw (n, assets) returns with normal shocks, from a variance of about 1.

        The target is `inputs["target_correlation"]`, or else the identity.
        """
        params, inputs = cast(params, float), dict(inputs or {})
        if "target_correlation" not in inputs and "left_out" in params:
            inputs["target_correlation"] = jnp.eye(len(params.left_out))
        if set(inputs) != {"target_correlation"}:
            raise InputError("PanelCovariance.simulate takes inputs['target_correlation'] alone")
        target, keys = jnp.asarray(inputs["target_correlation"], float), jax.random.split(key)
        past, window, _ = self.window(lead_in(keys[0], len(target)) @ cholesky(target).T, inputs)
        return run_forward(
            lambda state, _: self._expected(
                params, state, *self.margins.expected(params, state.margins)
            ),
            lambda state, y, *_: self.advance(params, state, y, {"mask": ~jnp.isnan(y)})[0],
            self.condition(params, past, window),
            jax.random.normal(keys[1], (n, len(target))),
            draw=lambda expected, shock: cholesky(expected["covariance"]) @ shock,
        )[0]

    def simulate_like(
        self, params: Params, key: Array, n: int, inputs: Inputs, y: Array, window: Inputs
    ) -> Array:
        """As for `PanelVol`: whole rows of the window's residuals, with their correlations."""
        return self.margins.simulate_like(params, key, n, {}, y, self.split(window)[0])


def _hedges(y: Array, seen: Array, inputs: Inputs) -> Hedges:
    """A user's own target is left as it is."""
    return Hedges.none(y[0]) if "target_correlation" in inputs else Hedges.of_window(y, seen)


def _share(params: Params) -> Array:
    """The weight of recent days, away from the leading factors."""
    return params.dcc_alpha / (1 - params.dcc_beta)
