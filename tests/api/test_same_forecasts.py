"""Models that forecast the same count once in a backtest's comparisons."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.report.text import merged
from tests.cases import market

RETURNS = market(4, 300)["returns"]


def backtest(**decays):
    return jv.backtest({k: jv.EWMA(x) for k, x in decays.items()}, RETURNS, window=250)


@pytest.fixture(scope="module")
def run():
    return backtest(slow=0.97, fast=0.7, copy=0.97 + 1e-8, near=0.969)


def test_a_copy_changes_no_other_row_and_repeats_that_of_its_model(run):
    ranking, once = run.ranking(), run.ranking(models=["slow", "fast", "near"])
    assert ranking.attrs["same"] == {"slow": ["copy"]}
    assert_frame_equal(ranking.drop("copy"), once)
    assert ranking.loc["copy"].equals(ranking.loc["slow"])
    assert run.summary()["share_best"].equals(ranking["share_best"])
    assert sorted(merged(ranking).index) == ["fast", "near", "slow = copy"]


def test_no_test_takes_rounding_for_a_lead(run):
    assert run.compare("slow").loc["copy", "difference"] == 0
    found = run.confidence_set()
    assert found.loc["copy"].equals(found.loc["slow"])


def test_two_names_for_one_model_both_win(run):
    ranking = run.ranking(models=["slow", "copy"])
    assert list(ranking["share_best"]) == [1, 1] and ranking["in_set"].all()


def test_the_report_has_one_row_for_them(run, tmp_path):
    page = run.report(tmp_path / "report.html").read_text()
    assert " = copy<td>" in page and "slow and copy have the same forecasts" in page
    assert "tie for" not in page and "learned from" not in page


@pytest.mark.slow
@pytest.mark.parametrize(("start", "is_disclosed"), [("2015", True), ("2022", False)])
def test_the_report_says_when_a_model_has_seen_the_years(tmp_path, start, is_disclosed):
    returns = RETURNS.set_axis(pd.bdate_range(start, periods=len(RETURNS)))
    run = jv.backtest({"panel": jv.PanelVol()}, returns, window=250, refit_every=25)
    page = run.report(tmp_path / "report.html").read_text()
    assert ("not wholly out of sample" in page) == is_disclosed
