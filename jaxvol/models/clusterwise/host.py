"""Clusterwise GARCH on the host: where the states come from, and what to say about them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvol.core.host import ModelHost
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.errors import InputError, name_some
from jaxvol.models.clusterwise import states
from jaxvol.models.clusterwise.days import Clustering, Limits, small_panel_notice

_STEEP_BETA = 1.2


class ClusterHost(ModelHost):
    """Gives the device `memberships` of shape (rows, assets, states), without gaps."""

    def __init__(self, model: Any, panel: Panel, plan: Plan) -> None:
        super().__init__(model, panel, plan)
        self.about_states: list[str] = []
        if "memberships" in panel.series:
            source, values = "memberships", panel.series["memberships"]
            if model.limits != Limits(noise=model.noise):
                raise InputError(
                    "memberships= gives the states, so there is no clustering for separation=, "
                    "min_std= or variance_floor= to steer; pass them to jv.clusterwise.cluster"
                )
            states.check_memberships(values, model.states, panel)
            self._weigh(values)
            if plan.schedule.window is None and "realized" in panel.series:
                self.about_states.append(
                    "memberships= gives the states, so realized= is not clustered; it matters only "
                    "as the proxy of a loss="
                )
        else:
            source, values = "realized variances", self._variances()
            self._clustering = Clustering(values, model.groups, model.limits)
            self.stages = self._clustering.stages
            if not self.stages:
                self.take([])
            self.about_states += filter(
                None, [small_panel_notice(self._clustering.count, model.groups)]
            )
        missing = np.isnan(values).reshape(*panel.returns.shape, -1).any(axis=-1)
        gaps = np.sum(missing & ~np.isnan(panel.returns), axis=0)
        if places := [f"{panel.assets[i]} ({gaps[i]} days)" for i in np.flatnonzero(gaps)]:
            self.about_states.append(
                f"{source} are missing on days with a return, so the last known state stands "
                f"(state {states.FIRST_STATE} before the first): {name_some(places)}"
            )

    def _variances(self) -> np.ndarray:
        if "realized" in self.panel.series:
            return self.panel.series["realized"]
        self.about_states.append(
            "no realized= was given, so assets are clustered on a proxy: the exponentially "
            f"weighted mean of their squared returns, with decay {states.PROXY_DECAY}"
        )
        return states.smoothed_squares(self.panel.returns)

    def _weigh(self, memberships: np.ndarray) -> None:
        numbers, smooth = self.model.states, self.model.smooth
        by_asset = [states.as_weights(x, numbers, smooth) for x in np.moveaxis(memberships, 1, 0)]
        self.panel = self.panel.with_series(memberships=np.stack(by_asset, axis=1))

    def take(self, results: Sequence[list[np.ndarray]]) -> None:
        self._weigh(self._clustering.days(results).memberships[..., self.model.states[0] :])

    def notices(self, params: Params) -> list[str]:
        found, fewest = super().notices(params) + self.about_states, self.model.min_visits
        rare = f"a state with under {fewest} days takes plain GARCH estimates"
        steep = (
            f"a beta is above {_STEEP_BETA}, so a long stay in its state would inflate the "
            "variance (max_beta=1 prevents that)"
        )
        for text, by_state in {
            rare: params.visits < fewest,
            steep: params.beta > _STEEP_BETA,
        }.items():
            if len(lanes := np.flatnonzero(by_state.any(axis=1))):
                found.append(f"{text}: {self.among_lanes(lanes)}")
        return found
