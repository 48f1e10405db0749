"""Cluster every day of a panel: standardise, fit what has not been fitted before, and classify.

A day's result depends on its own values alone, bit for bit: not on the other days, the order of
the columns or the empty ones. That is what lets one fit serve every window, model and update.
"""

import functools
import hashlib
import math
import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.backends.programs import Program
from jaxvol.models.clusterwise.em import Mixture, fit_day

_NORMAL_IQR = 1.349
_FEWEST_ASSETS_A_GROUP = 15
_DAYS_TOGETHER = 256
_POINTS_TOGETHER = 1 << 26
_MOST_REMEMBERED_DAYS = 100_000

_remembered: dict[bytes, np.ndarray] = {}
_lock = threading.Lock()


class Days(NamedTuple):
    """Each array leads with the days, and is in the data's units. State 0 is the noise.

    NaN marks a missing asset, a day without any, and the place of a group that is empty.
    """

    memberships: np.ndarray
    """(days, assets, groups + 1)."""
    weights: np.ndarray
    means: np.ndarray
    stds: np.ndarray
    noise_bounds: np.ndarray
    scale: np.ndarray
    loglik: np.ndarray
    observed: np.ndarray
    """How many assets each day has."""


def cluster_days(variances: np.ndarray, groups: int, devices: Sequence[Any] | None = None) -> Days:
    """Fit each row of (days, assets). `devices` lists one for each worker thread."""
    order = np.argsort(variances, axis=1, kind="stable")
    ordered = np.take_along_axis(variances, order, axis=1)
    count = np.sum(~np.isnan(ordered), axis=1)
    centre, scale = _centre_and_scale(ordered, count)
    y = (ordered - centre) / scale
    mixture = _in_order(_fit_days(y, count, groups, devices or _default_devices()))

    posterior, log_density = _classify(y, mixture)
    memberships = np.empty_like(posterior)
    np.put_along_axis(memberships, order[..., None], posterior, axis=1)
    covered = np.where(y >= mixture.lower[:, None], ordered, np.nan)
    lower = np.fmin.reduce(covered, axis=1)
    upper = np.maximum(np.fmax.reduce(covered, axis=1), lower + mixture.width * scale[:, 0])
    filled = np.where(mixture.weights > 0, 1, np.nan)
    return Days(
        memberships,
        np.column_stack([mixture.noise, mixture.weights]),
        (centre + scale * mixture.means) * filled,
        scale * mixture.stds * filled,
        np.column_stack([lower, upper]),
        scale[:, 0],
        _row_sums(log_density) - count * np.log(scale[:, 0]),
        count,
    )


def small_panel_notice(count: np.ndarray, groups: int) -> str | None:
    typical = int(np.median(count[count > 0])) if count.any() else 0
    if typical >= _FEWEST_ASSETS_A_GROUP * groups:
        return None
    if typical < 2:
        return "clusters compare assets with each other, and a typical day has only one, in state 1"
    return (
        f"a typical day has {typical} assets, so on many days one of {groups} groups will hold "
        f"two or fewer; clusters are steadier from about {_FEWEST_ASSETS_A_GROUP} assets a group"
    )


def forget() -> None:
    """Empty the memory of fitted days."""
    with _lock:
        _remembered.clear()


def _row_sums(values: np.ndarray) -> np.ndarray:
    """Summed from left to right, so that trailing NaNs cannot change the rounding."""
    return np.nancumsum(values, axis=1)[:, -1]


def _centre_and_scale(ordered: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median, and the first of three measures of spread that is not lost in rounding."""
    position = np.maximum(count - 1, 0)[:, None] * np.array([0, 0.25, 0.5, 0.75, 1])
    below, above = (
        np.take_along_axis(ordered, rounded(position).astype(int), axis=1)
        for rounded in (np.floor, np.ceil)
    )
    least, first, median, third, most = (below + position % 1 * (above - below)).T
    size = np.maximum(np.abs(least), np.abs(most))
    deviation = _row_sums(np.abs(ordered - median[:, None])) / np.maximum(count, 1)
    spreads = [(third - first) / _NORMAL_IQR, deviation * math.sqrt(math.pi / 2), size]
    scale = np.select([*(s > 1e-12 * size for s in spreads), count > 0], [*spreads, 1.0], np.nan)
    return median[:, None], scale[:, None]


def _default_devices() -> list[Any]:
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return devices[:1] * (cores or 1)


def _width(count: int) -> int:
    """A day is padded by its own count, to one of a few shapes."""
    step = max(32, 1 << max(count.bit_length() - 3, 0))
    return -(-count // step) * step


def fit_batch(groups: int, y: jax.Array) -> jax.Array:
    """Fit (days, width). Each day's mixture is packed into one row."""

    def packed(day: jax.Array) -> jax.Array:
        return jax.numpy.hstack(fit_day(day, groups))

    return packed(y[0])[None] if len(y) == 1 else jax.vmap(packed)(y)


def _fit_days(y: np.ndarray, count: np.ndarray, groups: int, devices: Sequence[Any]) -> Mixture:
    keys = {
        day: hashlib.blake2b(y[day, :n].tobytes(), salt=b"%d" % groups, digest_size=16).digest()
        for day, n in enumerate(count)
        if n
    }
    with _lock:
        known = {key: _remembered[key] for key in keys.values() if key in _remembered}
    by_width: dict[int, list[int]] = {}
    for day in {key: day for day, key in keys.items() if key not in known}.values():
        by_width.setdefault(_width(int(count[day])), []).append(day)

    for width, days in by_width.items():
        padded = np.full((len(days), width), np.nan)
        padded[:, : y.shape[1]] = y[days, :width]
        known.update(zip(map(keys.get, days), _launch(padded, groups, devices), strict=True))  # type: ignore[arg-type]
    with _lock:
        if len(_remembered) > _MOST_REMEMBERED_DAYS:
            _remembered.clear()
        _remembered.update(known)

    packed = np.full((len(y), 3 * groups + 3), np.nan)
    for day, key in keys.items():
        packed[day] = known[key]
    return Mixture(*np.split(packed[:, :-3], 3, axis=1), *packed[:, -3:].T)  # type: ignore[arg-type]


def _launch(y: np.ndarray, groups: int, devices: Sequence[Any]) -> np.ndarray:
    """A core takes one day at a time, which stays in its cache; an accelerator a fixed batch."""
    size = 1
    if devices[0].platform != "cpu":
        size = int(np.clip(_POINTS_TOGETHER // (groups * y.shape[1] ** 2), 1, _DAYS_TOGETHER))
    batches = np.resize(y, (-(-len(y) // size), size, y.shape[1]))

    def run(number: int) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(program(devices[number % len(devices)], batches[number]))

    program = Program(fit_batch, groups)
    pool = ThreadPoolExecutor(len(devices), thread_name_prefix="jaxvol")
    try:
        return np.concatenate(list(pool.map(run, range(len(batches)))))[: len(y)]
    finally:
        pool.shutdown(cancel_futures=True)


def _in_order(mixture: Any) -> Any:
    """Number the groups by mean, then spread, with empty ones last.

    Groups that coincide are merged, or rounding would decide which of them a label names.
    """
    weights, means, stds = (x.copy() for x in mixture[:3])
    for j in range(weights.shape[1]):
        for k in range(j):
            apart = np.abs(means[:, j] - means[:, k]) + np.abs(stds[:, j] - stds[:, k])
            same = (apart < 1e-6 * stds[:, k]) & (weights[:, k] > 0)
            weights[same, k] += weights[same, j]
            weights[same, j] = 0
    order = np.lexsort((weights, stds, means, weights == 0))
    ordered = (np.take_along_axis(x, order, axis=1) for x in (weights, means, stds))
    return type(mixture)(*ordered, *mixture[3:])


def _classify(y: np.ndarray, mixture: Any) -> tuple[np.ndarray, np.ndarray]:
    """The posterior of each state, and the log-density of each point."""
    z = (y[None] - mixture.means.T[..., None]) / mixture.stds.T[..., None]
    with np.errstate(divide="ignore"):
        heights = np.log(mixture.weights / (mixture.stds * math.sqrt(2 * math.pi)))
        level = np.log(mixture.noise / mixture.width)
    uniform = np.where(y >= mixture.lower[:, None], level[:, None], -np.inf)
    logs = np.concatenate([uniform[None], heights.T[..., None] - z * z / 2])
    peak = logs.max(axis=0)
    densities = np.exp(logs - peak)
    total = functools.reduce(np.add, densities)
    return np.moveaxis(densities / total, 0, -1), peak + np.log(total)
