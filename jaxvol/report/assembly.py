"""Gather what the HTML report shows from a backtest, one model's panel at a time."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxvol import evaluation
from jaxvol.checks import one_of, tail_level
from jaxvol.core.derived import STANDARD_TARGETS, offered_targets
from jaxvol.data.units import rows_a_year
from jaxvol.errors import InputError, name_some
from jaxvol.evaluation.covariance import COVARIANCE_LOSSES
from jaxvol.report import text
from jaxvol.report.content import Comparison, FitHistory, Report, Track, Validation
from jaxvol.report.held_book import HeldBook
from jaxvol.report.page import check_path, render, write_page
from jaxvol.report.text import listed, target_name
from jaxvol.report.validation import Run, add_tracks, noting, validate
from jaxvol.solvers.status import WITH_ESTIMATE

TITLE = "Volatility backtest"
_TITLE_WITH_BOOK = "Backtest of a book's value at risk"

# These keep the page's size and the reader's work nearly independent of the panel's.
_CHARTED_ASSETS = 5
_CHARTED_MODELS = 3
_CHARTED_PARAMETERS = 12
_PATH_DATES = 240
_PER_CENT = {None: None, "decimal": 100, "percent": 1}

_GRAVEST_FIRST = (
    "failed",
    "too_short",
    "constant",
    "degenerate",
    "not_invertible",
    "max_steps",
    "boundary",
)


def write_report(run: Run, path: str | os.PathLike[str], *arguments: Any) -> Path:
    """Write the page of `gather(run, *arguments)`."""
    path = check_path(path)
    return write_page(render(gather(run, *arguments)), path)


def gather(
    run: Run,
    title: str,
    assets: Any,
    losses: Mapping[str, str] | None,
    level: float,
    book: HeldBook | None = None,
    units: str | None = None,
    about: Mapping[str, str] | None = None,
    validation: Validation | None = None,
) -> Report:
    """The arguments are `Backtest.report`'s, and any `validation` that is already made."""
    level, charted = tail_level(level), _named_assets(run, assets)
    if charted is None and book is not None:
        charted = [x for x in book.sizes.index if x in run.assets][:_CHARTED_ASSETS]
    factor, year = _PER_CENT[one_of("units", units, _PER_CENT)], rows_a_year(run.returns.index)
    chosen = run.usual_losses() if losses is None else _checked_losses(run, losses)
    counts = run.status_counts()
    usable = list(counts.index[counts[WITH_ESTIMATE].any(axis=1)])
    notes = []
    if unusable := [name for name in run.models if name not in usable]:
        notes.append(f"Not scored, for want of a single estimate: {listed(unusable)}.")

    comparisons = []
    for target, loss in chosen.items():
        for horizon in run.horizons if (models := _offering(run, target, usable)) else ():
            with noting(notes, f"{target_name(target).capitalize()} at horizon {horizon}"):
                comparisons.append(_compare(run, target, loss, horizon, models, charted, notes))
    if charted is None:
        charted = next((list(x.tracks) for x in comparisons if x.tracks), [])

    validation = validation or validate(run, level, book)
    ranked = [(x, k) for x in comparisons if x.target == "variance" for k in x.ranking.index]
    leaders = [name for x, first in ranked for name in (first, *x.same_as(first))]
    order = [name for name in dict.fromkeys([*leaders, *run.models]) if name in validation.assets]
    validation = dataclasses.replace(validation, assets={x: validation.assets[x] for x in order})
    if order:
        add_tracks(run, order[0], validation, charted)

    realized = run.realized
    observed = run.returns.notna() if realized is None else run.returns.notna() | realized.notna()
    return Report(
        title=_TITLE_WITH_BOOK if book is not None and title == TITLE else title,
        about=about or {},
        assets=run.assets,
        dates=observed.index,
        settings=run.settings,
        proxy="squared returns" if run.proxy == "returns" else "realized variance",
        comparisons=comparisons,
        yearly=factor * year**0.5 if factor and year else None,
        validation=validation,
        estimations={name: _estimation(run, name, observed) for name in run.models},
        status_counts=counts,
        learned=_learned(run, comparisons),
        notes=list(dict.fromkeys([*notes, *validation.notes])),
    )


def _learned(run: Run, comparisons: list[Comparison]) -> dict[int, list[str]]:
    firsts = [x.daily.index[0] for x in comparisons if len(x.daily)]
    # Rows without dates may be of any year.
    start = min((getattr(first, "year", 0) for first in firsts), default=0)
    found: dict[int, list[str]] = {}
    for name, model in run.models.items():
        if (year := model._learned_until) is not None and start <= year:
            found.setdefault(year, []).append(name)
    return found


def _named_assets(run: Run, assets: Any) -> list[Any] | None:
    if assets is None:
        return None
    one = np.ndim(assets) == 0 if not isinstance(assets, tuple) else assets in list(run.assets)
    named = [assets] if one else list(assets)
    if unknown := [asset for asset in named if asset not in list(run.assets)]:
        raise InputError(f"assets names what is not in the run: {name_some(unknown)}")
    return named


def _checked_losses(run: Run, losses: Mapping[str, str]) -> Mapping[str, str]:
    if not isinstance(losses, Mapping) or not losses:
        raise InputError(f"losses maps targets to losses, as {{'variance': 'mse'}}; got {losses!r}")
    plain = [name for name, loss in evaluation.LOSSES.items() if loss.target in STANDARD_TARGETS]
    for target, loss in losses.items():
        one_of("a target in losses", target, (*STANDARD_TARGETS, "covariance"))
        known = COVARIANCE_LOSSES if target == "covariance" else plain
        one_of(f"the loss of {target!r}", loss, known)
        if not _offering(run, target, list(run.models)):
            raise InputError(f"no model of this run forecasts {target!r}")
    return losses


def _offering(run: Run, target: str, names: list[str]) -> list[str]:
    # A model of variances alone is scored as forecasting a diagonal covariance.
    needed = "variance" if target == "covariance" else target
    return [name for name in names if needed in offered_targets(run.models[name])]


def _compare(
    run: Run,
    target: str,
    loss: str,
    horizon: int,
    models: list[str],
    charted: list[Any] | None,
    notes: list[str],
) -> Comparison:
    # Asked as the command line asks, the run has these results already.
    is_all = models == _offering(run, target, list(run.models))
    options: dict[str, Any] = {"target": target, "models": None if is_all else models}
    scores = run.scores(loss, horizon, **options)
    try:
        ranking = run.ranking(loss, horizon, **options)
    except InputError as error:
        ranking = run.summary(loss, horizon, **options)
        notes.append(f"The ranking at horizon {horizon} is untested: {error}.")
    ranking, losses = text.without_repeats(ranking), run.losses(loss, horizon, **options)
    daily = pd.DataFrame({name: table.mean(axis=1) for name, table in losses.items()}).dropna()
    if target == "covariance":
        return Comparison(target, loss, horizon, ranking, scores, daily)

    scored = losses[models[0]].notna()
    del losses
    if horizon != run.horizons[0]:
        charted = []
    elif charted is None:
        charted = _telling_assets(scores[ranking.index])
    outcome = run.outcomes(target).reindex_like(scored)
    averages, singles = {}, {}
    for name in ranking.index[:_CHARTED_MODELS]:
        forecasts = run.forecasts(name, target, horizon).reindex_like(scored)
        averages[name], singles[name] = forecasts.where(scored).mean(axis=1), forecasts[charted]
    average = Track(pd.DataFrame(averages), outcome.where(scored).mean(axis=1))
    tracks = {
        asset: Track(pd.DataFrame({k: x[asset] for k, x in singles.items()}), outcome[asset].copy())
        for asset in charted
    }
    return Comparison(target, loss, horizon, ranking, scores, daily, average, tracks)


def _telling_assets(scores: pd.DataFrame) -> list[Any]:
    """A few that span the best model's gain on the runner-up; `scores` has the best first."""
    scores = scores.dropna()
    if len(scores) <= _CHARTED_ASSETS:
        return list(scores.index)
    gap = scores.iloc[:, 0] - (scores.iloc[:, 1] if scores.shape[1] > 1 else 0)
    places = np.linspace(0, len(gap) - 1, _CHARTED_ASSETS).round().astype(int)
    return list(gap.sort_values(kind="stable").index[places])


def _estimation(run: Run, name: str, observed: pd.DataFrame) -> FitHistory:
    own, common = run.params(name), run.common(name)
    dates, assets = observed.index, run.assets.to_flat_index()
    rows, columns = (
        labels.get_indexer(own.index.levels[level])[own.index.codes[level]]
        for level, labels in enumerate((dates, assets))
    )
    # Assets refit on their own dates, so find the row of `own` in force for each on a common grid.
    grid = np.unique(np.linspace(rows.min(), len(dates) - 1, _PATH_DATES).astype(int))
    latest = np.full((len(grid), len(assets)), -1)
    np.maximum.at(latest, (np.searchsorted(grid, rows), columns), np.arange(len(own)))
    latest = np.maximum.accumulate(latest)
    last_row = len(dates) - 1 - observed.to_numpy()[::-1].argmax(axis=0)
    in_force = (latest >= 0) & (grid[:, None] <= last_row)

    paths = {}
    for parameter in _most_used(common, _CHARTED_PARAMETERS):
        refit = np.searchsorted(dates.get_indexer(common.index), grid, side="right") - 1
        paths[parameter] = pd.DataFrame({None: common[parameter].to_numpy()[refit]}, dates[grid])
    for parameter in _most_used(own, _CHARTED_PARAMETERS):
        values = np.where(in_force, own[parameter].to_numpy()[latest], np.nan)
        paths[parameter] = pd.DataFrame(values, dates[grid], assets)

    specification = text.specification(run.models[name])
    no_window = list(assets[latest[-1] < 0])
    trouble = _trouble(run.status(name), no_window)
    return FitHistory(specification, paths, own.shape[1] + common.shape[1], trouble, no_window)


def _most_used(params: pd.DataFrame, most: int) -> pd.Index:
    """The parameters that are most often not zero, in the model's order."""
    use = np.array([(values.abs() > 0).sum() for _, values in params.items()])
    return params.columns[np.sort(np.argsort(-use, kind="stable")[:most])]


def _trouble(status: pd.DataFrame, no_window: list[Any]) -> pd.DataFrame:
    codes, labels = pd.factorize(status.to_numpy(object).ravel())
    codes = codes.reshape(status.shape)
    fits, found = (codes >= 0).sum(axis=0), []
    for label in _GRAVEST_FIRST:
        if label not in labels:
            continue
        cells = codes == list(labels).index(label)
        counts = cells.sum(axis=0)
        for j in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
            if status.columns[j] not in no_window:
                first, last = status.index[np.flatnonzero(cells[:, j])[[0, -1]]]
                found.append((status.columns[j], label, counts[j], fits[j], first, last))
    return pd.DataFrame(found, columns=["asset", "status", "count", "fits", "first", "last"])
