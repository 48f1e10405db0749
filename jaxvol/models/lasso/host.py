"""The HAR models on the host: forecasts that meet their floor, and networks without returns."""

import numpy as np

from jaxvol.core.capabilities import NetworkHost
from jaxvol.core.host import ModelHost
from jaxvol.core.params import Params
from jaxvol.errors import name_some
from jaxvol.models.lasso import measures


class HARHost(ModelHost):
    def notices(self, params: Params) -> list[str]:
        lines, assets = super().notices(params), self.panel.assets
        if self.model.log:
            return lines
        counts = np.array([self._floored(params, asset) for asset in range(len(assets))])
        if places := [f"{assets[i]} ({counts[i]})" for i in np.flatnonzero(counts)]:
            what = "fell below their window's smallest realized variance and were raised to it"
            lines.append(f"{counts.sum()} forecasts {what}: {name_some(places)}")
        return lines

    def _floored(self, params: Params, asset: int) -> int:
        """How many of an asset's forecasts meet the floor, over all origins and horizons."""
        own, rows, _, stops = self.plan.of_unit(asset)
        if not len(rows):
            return 0
        totals = np.append(0, np.cumsum(self.panel.series["realized"][rows, asset]))
        lanes, origins = np.arange(own.start, own.stop), np.array([len(rows)])
        if self.plan.schedule.window is not None:
            lanes = np.repeat(lanes, self.plan.span[own])
            origins = stops[:1].repeat(len(lanes)) + np.arange(len(lanes))
        starts = np.maximum(origins[:, None] - np.array(self.model.memory), 0)
        means = (totals[origins, None] - totals[starts]) / self.model.memory
        series = {name: x[rows, asset] for name, x in self.panel.series.items()}
        regressors = {"own": means}
        for name in self.model.measures:
            daily = measures.regressor(name, series[name], series["realized"])
            regressors[measures.SLOPES[name]] = daily[origins - 1, None]
        if "x_variance" in params:  # The row after a fit's last is not known yet.
            ahead = np.pad(series["x_variance"], ((0, 1), (0, 0)), constant_values=np.nan)
            regressors["x_variance"] = ahead[origins]
        suffixes = [name.removeprefix("own") for name in params if name.startswith("own")]
        forecasts = [
            params[f"intercept{at}"][lanes]
            + sum(np.sum(params[name + at][lanes] * x, axis=1) for name, x in regressors.items())
            for at in suffixes
            if at != "@1"
        ]
        return int(np.sum(np.array(forecasts) < params.floor[lanes]))


class NetworkHARHost(NetworkHost):
    def moves(self, rows: np.ndarray) -> np.ndarray:
        """Without any returns, the changes in ln RV."""
        if np.isnan(returns := super().moves(rows)).all():
            return np.diff(np.log(self.panel.series["realized"][rows]), axis=0, prepend=np.nan)
        return returns
