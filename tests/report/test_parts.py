"""The verdict's wording and the charts' geometry, from made-up tables."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxvol.report.charts import Mark, chart
from jaxvol.report.content import TESTS, Comparison, Coverage, Validation
from jaxvol.report.verdict import finding, on_accuracy, on_risk


@pytest.mark.parametrize(
    ("means", "in_set", "headline"),
    [
        ([1, 2, 3], [True, False, False], "a is best, and its lead is significant"),
        ([1, 2, 3], [True, False, True], "its lead over c is not significant"),
        ([1, 1, 3], [True, True, False], "a and b tie"),
        ([1, 2, 3], [False, True, False], "No model is clearly best"),
    ],
)
def test_the_verdict_follows_the_confidence_set(means, in_set, headline):
    columns = {"mean": means, "share_best": 0.5, "pvalue": 0.2, "in_set": in_set}
    ranking = pd.DataFrame(columns, list("abc"))
    table = pd.DataFrame(np.ones((30, 3)), columns=ranking.index)
    finding = on_accuracy(Comparison("variance", "qlike", 1, ranking, table, table))
    assert headline in finding.headline
    assert "only 30 target dates" in finding.detail


def coverage(exceptions=10, days=1000, **pvalues):
    """Twenty assets, of which the first four are rejected by whichever test fails the panel."""
    panel = dict.fromkeys([*TESTS, "overall_rate"], 0.5) | pvalues
    own = {test: np.where(np.arange(20) < 4, panel[test], 0.5) for test in TESTS}
    tests = pd.DataFrame({"observations": days, "exceptions": exceptions, **own})
    return Coverage(tests.rename(index="S{}".format), panel, pd.Series())


CLUSTERED, OFTEN = coverage(independence=0.001), coverage(20, kupiec=0.001, overall_rate=0.001)


@pytest.mark.parametrize(
    ("found", "words"),
    [
        (coverage(), "right rate; no clustering; shortfall large enough"),
        (CLUSTERED, "right rate; breaches cluster; shortfall large enough"),
        (coverage(expected_shortfall=np.nan), "right rate; no clustering"),
        (coverage(expected_shortfall=0.01), "right rate; no clustering; shortfall too small"),
        (coverage(9, 30, kupiec=0.001, overall_rate=0.001), "too many breaches"),
        (coverage(0, 30), "too few forecasts to tell"),
        (
            coverage(1, kupiec=0.001, overall_rate=0.001),
            "too few breaches; no clustering; shortfall large enough",
        ),
        (
            coverage(kupiec=0.001),
            "right rate overall, but not on every asset; no clustering; shortfall large enough",
        ),
    ],
)
def test_the_verdict_on_risk_says_what_holds_and_what_does_not(found, words):
    assert finding(found, 0.01) == words


@pytest.mark.parametrize(
    ("models", "headline"),
    [
        ({"a": CLUSTERED, "b": OFTEN}, "a: right rate; breaches cluster."),
        ({"a": CLUSTERED, "b": coverage()}, "b passes every test."),
        ({"a": OFTEN, "b": OFTEN}, "No model has the right rate on every asset."),
    ],
)
def test_the_headline_on_risk_leads_with_what_holds(models, headline):
    found = on_risk(Validation(0.01, models, {}, []))
    assert found.headline == headline
    assert found.points[0].endswith("See S0, S1, S2 and S3.")


@given(st.integers(2, 9000), st.sampled_from([(960, 280), (312, 150)]), st.integers(0, 400))
def test_date_labels_stay_apart(rows, size, start):
    index = pd.bdate_range("2000-01-03", periods=rows + start)[start:]
    ticks = chart("", index, [Mark(np.arange(rows) * 1.0, "line")], size).x_ticks
    assert ticks and (np.diff([x for x, _ in ticks]) > 7.5 * len(ticks[0][1])).all()


def points(outline):
    return np.array(re.findall(r"-?\d+\.\d", outline), float).reshape(-1, 2)


@given(st.integers(2, 20_000), st.integers(-9, 9), st.integers(0, 99))
def test_a_thinned_line_keeps_its_extremes_and_reads_true_on_its_axis(rows, power, seed):
    values = np.random.default_rng(seed).standard_t(2, rows) * 10.0**power
    drawn = chart("", pd.RangeIndex(rows), [Mark(values, "line")])
    x, y = points(drawn.paths[0][1]).T
    assert len(x) <= drawn.width + 2 and (np.diff(x) >= 0).all()
    heights, levels = np.array([(height, float(text)) for height, text in drawn.y_ticks]).T
    read = np.polyval(np.polyfit(heights, levels, 1), [y.max(), y.min()])
    np.testing.assert_allclose(read, [values.min(), values.max()], atol=0.005 * np.ptp(values))


def test_a_holiday_is_bridged_and_a_hole_is_not():
    values = np.arange(1000.0)
    values[100] = values[400:600] = np.nan
    drawn = chart("", pd.bdate_range("2020-01-01", periods=1000), [Mark(values, "line")])
    assert drawn.paths[0][1].count("M") == 2
    assert [text for _, text in drawn.x_ticks][:3] == ["2020-07", "2021-01", "2021-07"]
    assert chart("", pd.RangeIndex(3), [Mark(np.full(3, np.nan), "line")]) is None
