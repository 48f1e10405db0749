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
from jaxvol.solvers.minimize import Options

_MOST_BYTES = 1 << 27

_lock = threading.Lock()
_remembered: collections.OrderedDict[bytes, np.ndarray] = collections.OrderedDict()


def clear_cache() -> None:
    """Forget the first stages that are kept for reuse, such as each market's ARMA-GARCH fits."""
    with _lock:
        _remembered.clear()


def _keys(stage: Stage, options: Options) -> list[bytes]:
    """A per-asset stage reads one asset alone, so an asset is known by its own observations."""
    estimator, panel, schedule, rows = stage
    # What a user's estimator computes cannot be told from its fields, so it is never recalled.
    steering = (options.loss, options.optimizer, options.tolerance, options.max_steps)
    own = describe((estimator, steering, options.penalty)) or os.urandom(16)
    name = repr((own, schedule, rows)).encode()
    name += b"".join(np.asarray(x).tobytes() for x in panel.constants.values())
    if estimator.joint:
        return [panel.digest(name + repr(panel.returns.shape).encode()).encode()]
    keys = []
    for j, returns in enumerate(panel.returns.T):
        seen = ~np.isnan(returns)
        series = (k.encode() + x[seen, j].tobytes() for k, x in sorted(panel.series.items()))
        keys.append(hashlib.sha256(b"".join([name, returns[seen].tobytes(), *series])).digest())
    return keys


def results_of(
    stage: Stage, estimate: Callable[[Panel], Solution], options: Options
) -> list[np.ndarray]:
    """`estimate` is called on the assets that have not been seen before."""
    keys, panel = _keys(stage, options), stage.panel
    with _lock:
        known = {key: _remembered[key] for key in keys if key in _remembered}
    if new := {key: i for i, key in enumerate(keys) if key not in known}:
        if not stage.estimator.joint:
            columns = list(new.values())
            series = {name: x[:, columns] for name, x in panel.series.items()}
            returns = panel.returns[:, columns]
            panel = panel.replace(returns=returns, series=series, assets=tuple(columns))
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
