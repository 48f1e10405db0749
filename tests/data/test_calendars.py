import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.calendars import observations_per_year

pytestmark = pytest.mark.filterwarnings("error")
EVERY_DAY = pd.date_range("2019-01-01", "2023-12-31")
WEEKDAYS = pd.bdate_range("2019-01-01", "2023-12-31")
EXCHANGE = WEEKDAYS.delete(slice(None, None, 29))


def counted(**dates):
    table = pd.DataFrame({name: pd.Series(1.0, x) for name, x in dates.items()}).sort_index()
    return observations_per_year(table.notna()).to_dict()


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        (EVERY_DAY, 365),
        (WEEKDAYS, 261),
        (EXCHANGE, 252),
        (EXCHANGE.delete(slice(300, 700)), 252),
        (EXCHANGE[:40], 252),
        (pd.date_range("2020-01-01", periods=30, freq="W-FRI"), 52),
        (pd.period_range("2020-01", periods=30, freq="M"), 12),
        (pd.date_range("2000-01-01", periods=30, freq="QE"), 4),
        (pd.date_range("1990-01-01", periods=30, freq="YE"), 1),
        (pd.date_range("2020-01-01", periods=2000, freq="h", tz="Asia/Tokyo"), 24 * 365),
    ],
)
def test_one_calendar(dates, expected):
    assert counted(A=dates) == {"A": expected}


def test_a_new_listing_takes_the_calendar_of_its_market():
    found = counted(coin=EVERY_DAY, stock=EXCHANGE, new=EXCHANGE[-7:], token=EVERY_DAY[-7:])
    assert found == {"coin": 365, "stock": 252, "new": 252, "token": 365}
    with pytest.warns(jv.JaxvolWarning, match="new: too few dates"):
        assert pd.isna(counted(coin=EVERY_DAY, stock=EXCHANGE, new=EXCHANGE[-2:])["new"])


def test_rows_without_dates_have_no_year():
    with pytest.raises(jv.InputError, match="needs dates"):
        observations_per_year(pd.DataFrame({"A": [True] * 300}))


def test_real_calendars(real):
    assert set(observations_per_year(real("sp500_adjclose").notna())) == {252}
    assert set(observations_per_year(real("crypto22").notna())) == {365}
    assert (
        242
        <= observations_per_year(real("oxfordman_rv5").notna()).filter(like="N225").item()
        <= 246
    )
