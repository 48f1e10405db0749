"""Gather what the HTML report shows from a backtest, one model's panel at a time."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxvol
from jaxvol import evaluation
from jaxvol.checks import one_of, tail_level
from jaxvol.core.derived import STANDARD_TARGETS, offered_targets
from jaxvol.data.saved_files import refuse_saved_part, saved_kind
from jaxvol.engine.arrays import replacing
from jaxvol.errors import InputError, JaxvolWarning, name_some
from jaxvol.evaluation.covariance import COVARIANCE_LOSSES
from jaxvol.report.content import Comparison, FitHistory, Report, Risk, Track
from jaxvol.report.page import render
from jaxvol.report.text import listed, target_name
from jaxvol.store.run_outputs import REPORT, write_outputs

Run = Any
"""A `Backtest`, of which only public members are read."""

# These keep the page's size and the reader's work nearly independent of the panel's.
_CHARTED_ASSETS = 5
_CHARTED_MODELS = 3
_CHARTED_PARAMETERS = 12
_PATH_DATES = 240
_SPECIFICATION_LENGTH = 400

_GRAVEST_FIRST = ("failed", "too_short", "constant", "degenerate", "max_steps", "boundary")


def write_report(
    run: Run,
    path: str | os.PathLike[str],
    *,
    title: str = "Volatility backtest",
    assets: Any = None,
    losses: Mapping[str, str] | None = None,
    level: float = 0.01,
) -> Path:
    """Write the page, whole or not at all.

    Args:
        assets: Those to chart singly. By default five, from the one where the best model gains
            most on the runner-up to the one where it gains least.
        losses: Target -> the name of its loss; by default `run.usual_losses()`.
        level: The tail probability of the value at risk.
    """
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the file, as in {path / 'report.html'}")
    refuse_saved_part(path)
    page = render(gather(run, title, assets, losses, level))
    try:
        if path.name == REPORT and saved_kind(path.parent) == "backtest":
            write_outputs(path.parent, {REPORT: lambda x: x.write_text(page, "utf-8")}, named=True)
            return path
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    return path


def gather(
    run: Run, title: str, assets: Any, losses: Mapping[str, str] | None, level: float
) -> Report:
    level, charted = tail_level(level), _named_assets(run, assets)
    chosen = run.usual_losses() if losses is None else _checked_losses(run, losses)
    counts = run.status_counts()
    usable = list(
        counts.index[counts[["converged", "boundary", "max_steps", "degenerate"]].any(axis=1)]
    )
    notes = []
    if unusable := [name for name in run.models if name not in usable]:
        notes.append(f"Not scored, for want of a single estimate: {listed(unusable)}.")

    comparisons = []
    for target, loss in chosen.items():
        for horizon in run.horizons if (models := _offering(run, target, usable)) else ():
            with _noting(notes, f"{target_name(target).capitalize()} at horizon {horizon}"):
                comparisons.append(_compare(run, target, loss, horizon, models, charted, notes))
    if charted is None:
        charted = next((list(x.tracks) for x in comparisons if x.tracks), [])

    risks: dict[str, Risk] = {}
    leaders = [name for x in comparisons if x.target == "variance" for name in x.ranking.index]
    for name in dict.fromkeys(leaders + _offering(run, "variance", usable)):
        with _noting(notes, "Value at risk"):
            risks[name] = _risk(run, name, level, [] if risks else charted)

    realized = run.realized
    observed = run.returns.notna() if realized is None else run.returns.notna() | realized.notna()
    return Report(
        title=title,
        version=jaxvol.__version__,
        assets=run.assets,
        dates=observed.index,
        settings=run.settings,
        proxy="squared returns" if realized is None else "realized variance",
        comparisons=comparisons,
        level=level,
        risks=risks,
        estimations={name: _estimation(run, name, observed) for name in run.models},
        status_counts=counts,
        notes=list(dict.fromkeys(notes)),
    )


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


@contextlib.contextmanager
def _noting(notes: list[str], subject: str) -> Iterator[None]:
    """What a part of the report leaves out, or why it cannot be made, goes on the page."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxvolWarning)
        try:
            yield
        except InputError as error:
            notes.append(f"{subject} is left out: {error}.")
    for warning in caught:
        if issubclass(warning.category, JaxvolWarning):
            notes.append(f"{subject}: {warning.message}.")
        else:
            warnings.warn(warning.message, stacklevel=1)


def _compare(
    run: Run,
    target: str,
    loss: str,
    horizon: int,
    models: list[str],
    charted: list[Any] | None,
    notes: list[str],
) -> Comparison:
    options: dict[str, Any] = {"target": target, "models": models}
    scores = run.scores(loss, horizon, **options)
    try:
        ranking = run.ranking(loss, horizon, **options)
    except InputError as error:
        ranking = run.summary(loss, horizon, **options)
        notes.append(f"The ranking at horizon {horizon} is untested: {error}.")
    losses = run.losses(loss, horizon, **options)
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


def _risk(run: Run, name: str, level: float, charted: list[Any]) -> Risk:
    if 1 not in run.horizons:
        raise InputError("its tests need forecasts at horizon 1")
    returns = run.outcomes("mean")
    at_risk = run.value_at_risk(name, level)
    returns = returns.reindex_like(at_risk)
    # Two tests, not all of `risk_tests`, whose others would take most of the report's time.
    covered = at_risk.dropna(how="all", axis=1)
    coverage = evaluation.kupiec(covered, returns, level)
    runs = evaluation.christoffersen(covered, returns, level, independence_only=True)
    tests = coverage[["observations", "exceptions"]].assign(
        kupiec=coverage["pvalue"], independence=runs["pvalue"]
    )
    excess = (-returns > at_risk).sum(axis=1) - level * (returns + at_risk).count(axis=1)
    tracks = {
        asset: pd.DataFrame({"return": returns[asset], "value_at_risk": at_risk[asset]})
        for asset in charted
    }
    return Risk(tests, excess, tracks)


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

    specification = " ".join(repr(run.models[name]).split()).replace("( ", "(").replace(" )", ")")
    if len(specification) > _SPECIFICATION_LENGTH:
        specification = specification[:_SPECIFICATION_LENGTH] + "..."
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
