"""The HAR models on the host: forecasts that meet their floor, and networks without returns."""

import numpy as np

from jaxvol.core.capabilities import NetworkHost
from jaxvol.core.host import ModelHost
from jaxvol.core.params import Params
from jaxvol.errors import name_some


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
        totals = np.append(0, np.cumsum(self.panel.series["realized"][rows, asset]))
        lanes, origins = np.arange(own.start, own.stop), np.array([len(rows)])
        if self.plan.schedule.window is not None:
            lanes = np.repeat(lanes, self.plan.span[own])
            origins = stops[:1].repeat(len(lanes)) + np.arange(len(lanes))
        starts = np.maximum(origins[:, None] - np.array(self.model.memory), 0)
        means = (totals[origins, None] - totals[starts]) / self.model.memory
        suffixes = [name.removeprefix("own") for name in params if name.startswith("own")]
        forecasts = [
            params[f"intercept{at}"][lanes] + np.sum(params[f"own{at}"][lanes] * means, axis=1)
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
