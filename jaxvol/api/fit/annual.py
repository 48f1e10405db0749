"""The calendars on which a fit's volatilities become yearly ones."""

import pandas as pd

from jaxvol.core.estimator import observed_cells
from jaxvol.data.calendars import observations_per_year
from jaxvol.engine.run import Estimates


def calendars_of(estimates: Estimates, assets: pd.Index) -> pd.Series:
    model, panel = estimates.job.model, estimates.job.panel
    return observations_per_year(pd.DataFrame(observed_cells(model, panel), panel.dates, assets))
