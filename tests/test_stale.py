import numpy as np
import pytest

import jaxvol as jv
from jaxvol import stale

RETURNS = jv.log_returns(jv.data.simulated_prices(assets=2, days=301))


@pytest.mark.parametrize("unit", [1e-4, 1, 100])
def test_zeros_and_repeats_are_stale_in_any_unit(unit):
    returns = unit * np.array([1.0, 0, -2, 0.5, 0.5 + 1e-9, np.nan, 1e9, 0.01, -1])
    assert list(np.flatnonzero(stale.stale_cells(returns))) == [1, 4]


def test_a_halt_is_found_in_demeaned_returns():
    halted = RETURNS.copy()
    halted.iloc[-30:, 0] = 0
    with pytest.warns(jv.JaxvolWarning, match=r"stale: S01 .*run is 29"):
        jv.fit(jv.EWMA(), halted - halted.mean())
