import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.engine.inputs import aligned

pytestmark = pytest.mark.filterwarnings("error")
RETURNS = jv.log_returns(jv.data.simulated_prices(2, 61))
REALIZED = RETURNS**2
TOKYO = "Asia/Tokyo"


@pytest.mark.parametrize(
    ("returns", "realized"),
    [
        (RETURNS.tz_localize(TOKYO), REALIZED),
        (RETURNS, REALIZED.tz_localize("America/New_York")),
        (RETURNS.tz_localize(TOKYO), REALIZED.tz_localize("UTC")),
        (RETURNS.shift(15, freq="h").tz_localize(TOKYO), REALIZED),
        (RETURNS.tz_localize(TOKYO), REALIZED.tz_localize(TOKYO).tz_convert("UTC")),
    ],
    ids=["returns", "realized", "two zones", "closing times", "the same moments"],
)
def test_daily_tables_meet_by_date(returns, realized):
    data = aligned(returns[3:], realized)
    np.testing.assert_array_equal(data.panel.series["realized"], REALIZED[3:])
    assert data.index.equals(returns.index[3:])


def test_another_zones_midnight_is_not_taken_for_the_day_before():
    with pytest.raises(jv.InputError, match=r"only one of realized .* \(UTC\).*tz_convert"):
        aligned(RETURNS.tz_localize(TOKYO).tz_convert("UTC"), REALIZED)


def test_intraday_rows_need_the_same_clock():
    hours = pd.date_range("2024-01-01", periods=60, freq="h")
    returns, realized = RETURNS.set_axis(hours).tz_localize(TOKYO), REALIZED.set_axis(hours)
    np.testing.assert_array_equal(aligned(returns, realized).panel.series["realized"], realized)
    with pytest.raises(jv.InputError, match="has a time zone"):
        aligned(returns, realized.shift(-9, freq="h"))
