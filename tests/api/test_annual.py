import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.cli import main

DAYS = pd.date_range("2022-01-01", periods=500, name="date")
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (500, 2)), DAYS, ["coin", "fx"])
RETURNS.loc[DAYS.day_of_week > 4, "fx"] = np.nan


def test_each_asset_is_annualised_on_its_own_calendar():
    fit = jv.fit(jv.EWMA(), RETURNS[:-5]).update(RETURNS[-5:])
    for result in (fit, fit.forecast(3)):
        assert result.observations_per_year.to_dict() == {"coin": 365, "fx": 261}
        assert_frame_equal(result.annual_volatility, result.volatility * np.sqrt([365, 261]))


def test_the_command(tmp_path, capsys):
    RETURNS.to_csv(tmp_path / "r.csv")
    command = ["forecast", str(tmp_path / "r.csv"), "--model", "ewma", "--horizon", "3", "--annual"]
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--out", str(tmp_path / "out.csv")])
    assert "365 for coin" in capsys.readouterr().err
    expected = jv.fit(jv.EWMA(), RETURNS).forecast(3).annual_volatility
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv", index_col=0), expected)
    with pytest.raises(SystemExit, match="2"):
        main([*command, "--target", "mean"])
