import numpy as np
import pandas as pd

import jaxvol as jv
from tests.cases import Case


def followers(assets, rows):
    """Each market follows the day before of the first, so that there are links to find."""
    shocks = np.random.default_rng(5).standard_t(8, (rows, assets))
    shocks[1:, 1:] += 0.7 * shocks[:-1, :1]
    shocks[1:, 0] += 0.3 * shocks[:-1, 0]
    dates = pd.bdate_range("2018-01-01", periods=rows)
    return {"returns": pd.DataFrame(0.01 * shocks, dates, list("ABCD"[:assets]))}


# With equal hours a row is a moment, so the tests that cut by row apply. tests/models/nar cuts by
# time stamp.
_HOURS = dict.fromkeys("ABCD", ("Europe/London", "08:00", "16:30"))
_NOT_ALONE = {"test_missing_days": "it reads the other markets; tests/models/nar covers holidays"}
_MEAN = {"target": "mean", "make_data": followers, "horizons": (1,)}

CASES = [
    Case("nar-garch", jv.NARGARCH(_HOURS), exempt=_NOT_ALONE, **_MEAN, slow=True),
    Case("var-garch", jv.VARGARCH(), exempt=_NOT_ALONE, **_MEAN, slow=True),
    Case("arma-garch", jv.ARMAGARCH(), **_MEAN, slow=True),
    Case("ar", jv.AR(), **_MEAN),
]
