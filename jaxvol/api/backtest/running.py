"""Take the models of a backtest through their windows, using whatever was done before."""

import contextlib
import os
from collections.abc import Mapping

import numpy as np

from jaxvol.api.backtest.covariance_scores import scoring_tasks
from jaxvol.api.backtest.earlier_versions import as_begun
from jaxvol.api.backtest.rolled import Rolled
from jaxvol.api.lane_warnings import warn_about_lanes
from jaxvol.core.model import Model
from jaxvol.engine import run as engine
from jaxvol.engine.growth import Rules
from jaxvol.engine.inputs import say
from jaxvol.engine.kernels import Task
from jaxvol.engine.study import Study
from jaxvol.store.run_folder import RunFolder


def run_models(
    models: Mapping[str, Model],
    study: Study,
    out: str | os.PathLike[str] | None,
    rules: Rules,
    earlier: Mapping[str, Rolled] | None = None,
    first: np.ndarray | None = None,
) -> tuple[Study, dict[str, Rolled]]:
    """`earlier` holds runs on data that are the same before each asset's row `first`.

    The study that is returned has the data that the folder `out` settled on.
    """
    models = as_begun(models, out, earlier is not None)
    with contextlib.ExitStack() as stack:
        folder = None
        if out is not None:
            folder, opened = stack.enter_context(RunFolder.open(out, study, models, rules))
            if opened.data.digest != study.data.digest:
                earlier = None
            study = opened
            # An extension has already told of its own data.
            say([] if first is not None and earlier else folder.notes)
        runs = {name: Rolled(name, model, study) for name, model in models.items()}
        # Every model checks its inputs before any is estimated, so that errors come at once.
        for run in runs.values():
            run.job  # noqa: B018
        left = [run for run in runs.values() if folder is None or not run.restore(folder)]
        for run in left:
            later: list[Task] = [run.usual_task, *scoring_tasks(run)]
            engine.expect(run.job, study.compute, later, soon=run is not left[0])
        for run in left:
            name = run.name
            known = (earlier[name], first) if earlier else (None, None)
            if folder is None:
                run.estimate(None, *known)
            else:
                if before := folder.before:
                    # A killed run's blocks are numbered by what the folder itself left to do.
                    old = Rolled(name, run.model, before.study)
                    known = (old, before.first) if old.restore(before.folder) else (None, None)
                # Blocks of some lanes alone would be taken for those of all by a later call.
                saves_blocks = folder.before or not earlier
                run.estimate(folder.checkpoint(name) if saves_blocks else None, *known)
                run.keep(folder)
    wild = {name: run.wild for name, run in runs.items()}
    warn_about_lanes({name: run.estimates for name, run in runs.items()}, wild)
    return study, runs
