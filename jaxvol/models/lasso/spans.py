"""What the HAR models share: a regression on means over a few spans of days."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.criteria import is_likelihood
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.models.lasso.direct import (
    Days,
    DirectModel,
    Fields,
    at_horizon,
    is_searched,
    name_by_horizon,
    residual_figures,
)
from jaxvol.models.lasso.history import SPARE_ROWS, Sample, masked_mean
from jaxvol.models.lasso.losses import RowLosses
from jaxvol.models.lasso.regression import Regression, SearchedRegression
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import Status, first_status


class SpanModel(DirectModel):
    @property
    @abc.abstractmethod
    def spans(self) -> dict[str, tuple[int, ...]]:
        """For each channel in order, the name of its slopes and the days that each averages."""

    @property
    def depth(self) -> int:
        return max(span for spans in self.spans.values() for span in spans)

    @property
    def coefficients(self) -> tuple[str, ...]:
        return (
            "intercept",
            *self.spans,
            *self.known_ahead,
            "smearing" if self.in_logs else "floor",
        )

    def takes_penalty(self, loss: Loss) -> bool:
        """Each horizon's regression is charged it apart, with its parameters under plain names."""
        return True

    def entry_labels(self, name: str, panel: Panel) -> list[str]:
        return [str(x) for x in (self.spans if name in self.spans else panel.columns)[name]]

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        own, common = self.tabulate(at_horizon(params, 1), panel)
        slopes = sum("[" in label for label in (*own, *common))
        return np.full(len(params.sigma), slopes + (len(panel.assets) if self.joint else 1))

    def lane_bytes(self, rows: int, assets: int) -> int:
        return 8 * assets * (8 * rows * sum(map(len, self.spans.values())) + 2 * assets)

    def regressors(self, sample: Sample, inputs: Inputs) -> Array:
        totals, columns = jnp.cumsum(sample.channels, axis=0), []
        for channel, spans in enumerate(self.spans.values()):
            total = totals[..., channel]
            for span in spans:
                earlier = jnp.concatenate([jnp.zeros_like(total[:span]), total[:-span]])
                columns.append((total - earlier) / span)
        if "x_variance" in inputs:  # Row t + 1 is known at origin t.
            columns += list(jnp.roll(inputs["x_variance"], -1, axis=0).astype(totals.dtype).T)
        return jnp.stack(columns, axis=-1)

    def _named(self, slopes: Array) -> Fields:
        edges = np.cumsum([len(spans) for spans in self.spans.values()])
        *parts, rest = jnp.split(slopes, edges)
        return dict(zip(self.spans, parts, strict=True)) | (
            {"x_variance": rest} if len(rest) else {}
        )

    def outcomes(self, sample: Sample, days: Days) -> tuple[Array, Array]:
        return sample.targets(days.last, self.depth)

    def _regression(self, sample: Sample, regressors: Array, days: Days) -> Regression:
        target, usable = self.outcomes(sample, days)
        return Regression.of(regressors, target, sample.weights(days.last, usable))

    def error_figures(self, fit: Regression, sample: Sample, mu: Array) -> Fields:
        return residual_figures(fit.residuals, fit.usable)

    def _shift(self, fit: Regression, mu: Array) -> Array:
        """What centring took from each regressor, where the parameters are not centred."""
        if self.centred:
            return jnp.zeros_like(fit.slopes)
        return jnp.where(np.arange(len(fit.slopes)) < len(self.spans["own"]), mu, 0)

    def _smears(self, options: Options) -> bool:
        """Whether the searched level sets `smearing`, and leaves ln RV's own forecast unbiased."""
        return self.in_logs and not is_likelihood(options.loss)

    def _params(self, found: Regression, sample: Sample, mu: Array, options: Options) -> Params:
        fit = found
        if self._smears(options):
            fit = found._replace(level=masked_mean(found.target, found.usable))
        intercept = fit.intercept + mu - self._shift(fit, mu) @ fit.slopes
        figures = self.error_figures(fit, sample, mu)
        if self._smears(options):
            figures["smearing"] = jnp.exp(found.level - fit.level)
        return Params(intercept=intercept, **self._named(fit.slopes), **figures)

    def _search(
        self, fit: Regression, sample: Sample, mu: Array, options: Options
    ) -> SearchedRegression:
        weights = fit.usable.astype(mu.dtype)
        losses = RowLosses(options.loss, fit.target, weights, mu, self.in_logs)
        if (penalty := options.penalty) is None:
            return SearchedRegression(fit, losses, None)
        return SearchedRegression(
            fit, losses, lambda x: penalty(self._params(x, sample, mu, options))
        )

    def regress(
        self, sample: Sample, mu: Array, horizons: Days, inputs: Inputs, options: Options
    ) -> tuple[Fields, Array, Array]:
        regressors = self.regressors(sample, inputs)

        def one(days: Days) -> tuple[Params, Array]:
            fit, status = self._regression(sample, regressors, days), jnp.int32(0)
            spare = fit.counts.sum() - len(fit.slopes) - jnp.sum(fit.counts > 0)
            short = (fit.counts < SPARE_ROWS) | (spare < SPARE_ROWS)
            if is_searched(options):
                # In levels, least squares may forecast a negative variance, and a constant cannot.
                start = fit if self._smears(options) else fit._replace(slopes=0 * fit.slopes)
                search = self._search(fit, sample, mu, options)
                fit, status = search.solve(start, options, jnp.all(short))
            status = first_status((short, Status.TOO_SHORT), otherwise=status)
            return self._params(fit, sample, mu, options), status

        fields, statuses = jax.lax.map(one, horizons)
        return dict(fields), statuses, jnp.int32(1)

    def predict(self, params: Params, channels: Array) -> Array:
        value = params.intercept
        for channel, (name, spans) in enumerate(self.spans.items()):
            days = np.array(spans)[:, None]
            averaging = jnp.asarray((np.arange(self.depth)[None] < days) / days, channels.dtype)
            value = value + params[name] @ averaging @ channels[..., channel]
        return value

    def _variances(
        self,
        params: Params,
        fit: Regression,
        sample: Sample,
        mu: Array,
        lags: int,
        options: Options,
    ) -> dict[str, tuple[Array, Array]]:
        """Of one regression's slopes and intercepts, by kind."""
        shift = self._shift(fit, mu)
        if is_likelihood(options.loss) and options.penalty is None:
            found = {"robust": fit.robust_variances(fit.influence(), lags, shift)}
            # The classical formula takes the assets' errors as independent, which they are not.
            if not self.joint and sample.weight is None:
                found["hessian"] = fit.classical_variances(shift)
            return found
        search = self._search(fit, sample, mu, options)
        slopes = jnp.concatenate([params[x] for x in (*self.spans, "x_variance") if x in params])
        level = params.intercept - mu + shift @ slopes + fit.means @ slopes
        fit = fit._replace(slopes=slopes, level=jnp.nan_to_num(level))
        if not self._smears(options):
            return {"robust": fit.robust_variances(search.influence(fit), lags, shift)}
        smeared = fit._replace(level=jnp.nan_to_num(level + jnp.log(params.smearing)))
        influence = search.influence(smeared)[0], fit.influence()[1]
        return {"robust": fit.robust_variances(influence, lags, shift)}

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        inputs = {k: x for k, x in inputs.items() if k in params or k not in self.known_ahead}
        sample, mu, _ = self.estimation_sample(y, inputs)
        regressors, horizons = self.regressors(sample, inputs), self.regressions(options)
        by_horizon = []
        for days in horizons:
            fit = self._regression(sample, regressors, Days(*map(jnp.int32, days)))
            own = at_horizon(params, days)
            by_horizon.append(self._variances(own, fit, sample, mu, days.last, options))
        unknown = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), params)
        found = {}
        for kind in by_horizon[0]:
            slopes, intercept = map(jnp.stack, zip(*(x[kind] for x in by_horizon), strict=True))
            fields = {"intercept": intercept, **jax.vmap(self._named)(slopes)}
            known = {
                name: jnp.where(jnp.isnan(params[name]) | (x <= 0), jnp.nan, jnp.sqrt(x))
                for name, x in name_by_horizon(fields, horizons).items()
            }
            found[kind] = unknown.replace(**known)
        return found
