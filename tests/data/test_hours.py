import exchange_calendars
import numpy as np
import pandas as pd
import pytest

from jaxvol.data import next_openings, session_times
from jaxvol.data.exchanges import _EXCHANGES, trading_days
from jaxvol.errors import InputError, JaxvolWarning

NEW_YORK = ("America/New_York", "09:30", "16:00")


def traded(dates, *markets):
    return pd.DataFrame(0.0, pd.DatetimeIndex(dates), list(markets))


def clock(stamps):
    return stamps.dt.strftime("%d %H:%M").tolist()


def test_own_hours_follow_daylight_saving_and_the_tables_holidays():
    table = traded(["2019-03-08", "2019-03-11", "2019-03-12"], "X", "future")
    table.iloc[2, 0] = np.nan
    times = session_times(table, {"X": NEW_YORK, "future": ("America/Chicago", "17:00", "16:00")})
    assert clock(times.open["X"][:2]) == ["08 14:30", "11 13:30"]
    assert clock(times.close["X"][:2]) == ["08 21:00", "11 20:00"]
    assert times.open.isna().equals(table.isna()) and times.close.isna().equals(table.isna())
    assert clock(times.open["future"]) == ["07 23:00", "10 22:00", "11 22:00"]


def test_an_hour_that_repeats_resolves_to_the_safe_side():
    times = session_times(traded(["2019-11-03"], "X"), {"X": (NEW_YORK[0], "01:10", "01:20")})
    assert clock(times.open["X"]) + clock(times.close["X"]) == ["03 05:10", "03 06:20"]


@pytest.mark.parametrize(
    ("symbol", "exchange"),
    [("^GSPC", "XNYS"), (".N225", "XTKS"), ("hsi", "XHKG"), ("AORD", "XASX"), ("BVSP", "BVMF")],
)
def test_presets_enclose_the_calendars_sessions(symbol, exchange):
    calendar = exchange_calendars.get_calendar(exchange, start="2010-01-01", end="2025-06-30")
    times = session_times(traded(calendar.sessions, symbol))
    early, late = calendar.opens - times.open[symbol], times.close[symbol] - calendar.closes
    assert early.min() == early.median() == pd.Timedelta(0)
    assert pd.Timedelta(0) < late.min() <= pd.Timedelta(minutes=15)


@pytest.mark.parametrize("exchange", ["XNYS", "XTKS", "XBOM", "XMOS"])
def test_trading_days_are_the_calendars(exchange):
    calendar = exchange_calendars.get_calendar(exchange, start="2010-01-01", end="2025-06-30")
    found = trading_days(exchange, pd.date_range("2010-01-01", "2025-06-30"))
    assert found.tolist() == calendar.sessions.tolist()


def test_every_preset_has_hours():
    times = session_times(traded(["2019-07-02"], *_EXCHANGES))
    lengths = (times.close - times.open).iloc[0]
    assert lengths.between(pd.Timedelta(hours=4), pd.Timedelta(hours=10)).all()


def test_late_sessions_are_not_stamped_early():
    closes = session_times(traded(["2018-11-07", "2018-11-15"], "NSEI", "KS11")).close
    assert closes.loc["2018-11-07", "NSEI"] > pd.Timestamp("2018-11-07 18:30+05:30")  # Diwali
    assert closes.loc["2018-11-15", "NSEI"] < pd.Timestamp("2018-11-15 16:00+05:30")
    assert closes.loc["2018-11-15", "KS11"] > pd.Timestamp("2018-11-15 16:30+09:00")  # Exam day


def test_the_world_indices(real):
    table = real("world_indices_close")
    times = session_times(table)
    assert times.close.notna().equals(table.notna())
    assert not (times.close["SPX"] >= times.open["N225"].shift(-1)).any()
    assert not (times.close["N225"] >= times.open["GDAXI"]).any()
    assert not (times.close["FTSE"] < times.open["SPX"]).any()


def test_next_openings_skip_weekends_and_holidays():
    found = next_openings(["N225", "TASI", "SPX", "X"], "2024-05-02 12:00", {"X": NEW_YORK})
    assert clock(found["open"]) == ["07 00:00", "05 07:00", "02 13:30", "02 13:30"]
    sydney = next_openings(["AORD"], "2024-01-09 09:00+11:00").loc["AORD"]
    assert (sydney["date"].day, sydney["open"]) == (9, pd.Timestamp("2024-01-08 23:00Z"))
    at_the_bell = next_openings(["X"], "2024-05-02 13:30", {"X": "XNYS"})
    assert clock(at_the_bell["open"]) == ["02 13:30"]


def test_a_table_settles_the_trading_days():
    days = pd.bdate_range("2019-06-02", "2019-06-27", freq="C", weekmask="Sun Mon Tue Wed Thu")
    table, hours = traded(days.drop("2019-06-10"), "X"), {"X": ("Asia/Dubai", "10:00", "14:00")}
    assert clock(next_openings(table, "2019-06-09 12:00", hours)["open"]) == ["11 06:00"]
    assert clock(next_openings(table, "2019-06-27 12:00", hours)["open"]) == ["30 06:00"]


@pytest.mark.parametrize(
    ("thursday", "opens"), [("2019-07-04", "07 07:00"), ("2010-07-01", "03 07:00")]
)
def test_riyadhs_week_before_its_calendar_starts(thursday, opens):
    with pytest.warns(JaxvolWarning, match="weekends only"):
        assert clock(next_openings(["TASI"], f"{thursday} 13:00")["open"]) == [opens]


@pytest.mark.parametrize(
    ("hours", "message"),
    [
        (None, """hours={'X': \\("Asia/Tokyo", "09:00", "15:00"\\)}"""),
        ({"X": ("Tokyo", "09:00", "15:00")}, "unknown time zone 'Tokyo'"),
        ({"X": ("Asia/Tokyo", "9am", "15:00")}, "'9am'"),
        ({"X": ("Asia/Tokyo", "09:00", "25:00")}, "'25:00'"),
        ({"X": "Asia/Tokyo"}, "must be like"),
        (NEW_YORK, "must map each column"),
    ],
)
def test_errors_show_how_to_give_hours(hours, message):
    with pytest.raises(InputError, match=message):
        session_times(traded(["2019-07-01"], "SPX", "X"), hours)
