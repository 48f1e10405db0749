import numpy as np
import pandas as pd

from jaxvol.data import (
    aggregate,
)


def test_sums_are_dated_at_the_end_of_their_period():
    daily = pd.Series(1.0, pd.bdate_range("2024-01-30", "2024-03-01"))
    daily["2024-02-05":"2024-02-09"] = np.nan
    months = aggregate(daily, "month")
    assert months.index.strftime("%m-%d").tolist() == ["01-31", "02-29", "03-31"]
    assert months.tolist() == [2, 16, 1]
    np.testing.assert_array_equal(
        aggregate(daily, "month", min_observations=10), [np.nan, 16, np.nan]
    )
    np.testing.assert_array_equal(aggregate(daily, "week"), [4, np.nan, 5, 5, 5])
    sunday_to_thursday = pd.Series(1.0, pd.date_range("2024-01-07", periods=5))
    assert aggregate(sunday_to_thursday, "week").to_dict() == {pd.Timestamp("2024-01-12"): 5}
