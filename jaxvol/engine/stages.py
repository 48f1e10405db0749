"""The results of first stages, remembered by their data so that models and calls can share them."""

import collections
import hashlib
import os
import threading
from collections.abc import Callable

import numpy as np

from jaxvol.backends.programs import describe
from jaxvol.core.estimator import Solution, plan_for
from jaxvol.core.host import Stage
from jaxvol.core.panel import Panel

_MOST_BYTES = 1 << 27

_lock = threading.Lock()
_remembered: collections.OrderedDict[bytes, np.ndarray] = collections.OrderedDict()


def clear_cache() -> None:
    """Forget the first stages that are kept for reuse, such as each market's ARMA-GARCH fits."""
    with _lock:
        _remembered.clear()


def _keys(stage: Stage) -> list[bytes]:
    """A per-asset stage reads returns alone, so an asset is known by its own observations."""
    estimator, panel, schedule, rows = stage
    # What a user's estimator computes cannot be told from its fields, so it is never recalled.
    name = repr((describe(estimator) or os.urandom(16), schedule, rows)).encode()
    if estimator.joint:
        return [panel.digest(name + repr(panel.returns.shape).encode()).encode()]
    return [hashlib.sha256(name + x[~np.isnan(x)].tobytes()).digest() for x in panel.returns.T]


def results_of(stage: Stage, estimate: Callable[[Panel], Solution]) -> list[np.ndarray]:
    """`estimate` is called on the assets that have not been seen before."""
    keys, panel = _keys(stage), stage.panel
    with _lock:
        known = {key: _remembered[key] for key in keys if key in _remembered}
    if new := {key: i for i, key in enumerate(keys) if key not in known}:
        if not stage.estimator.joint:
            columns = list(new.values())
            panel = panel.replace(returns=panel.returns[:, columns], assets=tuple(columns))
        plan, table = plan_for(stage.estimator, panel, stage.schedule), np.zeros((0, 0))
        if len(plan):
            params, status, *_ = estimate(panel)
            table = np.column_stack([x.reshape(len(x), -1) for x in (*params.values(), status)])
        parts = np.split(table, np.searchsorted(plan.unit, range(1, len(new))))
        known.update(zip(new, map(np.copy, parts), strict=True))
    with _lock:
        for key, result in known.items():
            _remembered[key] = result
            _remembered.move_to_end(key)
        excess = sum(x.nbytes + 200 for x in _remembered.values()) - _MOST_BYTES
        while excess > 0:
            excess -= _remembered.popitem(last=False)[1].nbytes + 200
    return [known[key] for key in keys]
