"""Neither the container nor the spelling of its dates changes a result."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.data.labels import dates_of
from jaxvol.data.tables import as_table
from jaxvol.engine.inputs import build_dataset
from tests.data.growing import extended

pytestmark = pytest.mark.filterwarnings("error::jaxvol.errors.JaxvolWarning")

PRICES = jv.data.simulated_prices(3, 301, seed=5)
PRICES.iloc[:4, 0] = PRICES.iloc[90, 1] = np.nan
RETURNS = jv.log_returns(PRICES)


def long(table):
    return table.reset_index().melt("date", var_name="ticker").dropna()


class Stream:
    """Offers the Arrow interface and nothing else, as a database's result may."""

    def __init__(self, table):
        self.table = pa.Table.from_pandas(table.reset_index())

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


CONTAINERS = {
    "polars": lambda t: pl.from_pandas(t.reset_index()),
    "lazy": lambda t: pl.from_pandas(t.reset_index()).cast({"date": pl.Date}).lazy(),
    "text dates": lambda t: pl.from_pandas(t.reset_index()).cast({"date": pl.String}),
    "numbered days": lambda t: pl.from_pandas(t.assign(dt=t.index.strftime("%Y%m%d").astype(int))),
    "long polars": lambda t: pl.from_pandas(long(t)),
    "arrow": lambda t: pa.Table.from_pandas(t.reset_index()),
    "stream": Stream,
    "records": lambda t: t.to_records(),
    "nullable": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "stacked": lambda t: t.stack(future_stack=True),
    "asset first": lambda t: long(t).set_index(["ticker", "date"]),
}
SPELLINGS = {
    "arrow stamps": lambda d: pd.Index(d, dtype="timestamp[ms][pyarrow]"),
    "arrow days": lambda d: pd.Index(d.date, dtype="date32[pyarrow]"),
    "dates": lambda d: pd.Index(d.date),
    "periods": lambda d: d.to_period("D"),
    "iso": lambda d: d.strftime("%Y-%m-%d"),
    "day first": lambda d: d.strftime("%d/%m/%Y"),
    "words": lambda d: d.strftime("%b %d, %Y"),
    "categories": lambda d: pd.CategoricalIndex(d.strftime("%m/%d/%y")),
    "compact text": lambda d: d.strftime("%Y%m%d"),
    "compact floats": lambda d: d.strftime("%Y%m%d").astype(float),
    "unix": lambda d: pd.Index(d.as_unit("ms").asi8),
    "parts": lambda d: pd.MultiIndex.from_arrays(
        [d.year, d.month, d.day], names=["year", "month", "day"]
    ),
}


def assert_holds(table, expected):
    assert_array_equal(dates_of(table.index), expected.index)
    assert_array_equal(table[list(expected)], expected)
    assert table.shape == expected.shape


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_at_every_door(name):
    def given(table):
        return CONTAINERS[name](table[::-1])

    assert_holds(jv.log_returns(given(PRICES)), RETURNS)
    squares, states = RETURNS**2, (RETURNS > 0) * 1.0
    data = build_dataset(given(RETURNS), given(squares), x_mean={"x": given(states)})
    assert_holds(data.table(data.panel.returns), RETURNS)
    assert_holds(data.table(data.panel.series["realized"]), squares)
    assert_holds(data.table(data.panel.series["x_mean"][..., 0]), states)
    data = extended(build_dataset(RETURNS[:-5]), given(RETURNS[-5:]))
    assert_holds(data.table(data.panel.returns), RETURNS)
    errors = jv.evaluation.daily_losses(given(states), given(RETURNS), "mse")
    assert_holds(errors, (states - RETURNS) ** 2)
    apart = jv.networks.distances(given(RETURNS), "volatility").loc[list(RETURNS), list(RETURNS)]
    assert_allclose(apart, jv.networks.distances(RETURNS, "volatility"))


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_is_ordered_and_matched_by_date(name):
    def spelled(table):
        return table.set_axis(SPELLINGS[name](table.index))

    squares = RETURNS**2
    data = build_dataset(spelled(RETURNS)[::-1], squares)
    assert data.index.equals(spelled(RETURNS).index)
    assert_array_equal(data.panel.dates, RETURNS.index)
    assert_array_equal(data.panel.returns, RETURNS)
    assert_array_equal(data.panel.series["realized"], squares)
    # The last two rows are in the first days of a month, where 03/02 could be either date.
    for new in (spelled(RETURNS[282:284]), RETURNS[282:284]):
        longer = extended(build_dataset(spelled(RETURNS[:282])), new)
        assert_array_equal(longer.panel.dates, RETURNS.index[:284])
    for outcome in (spelled(RETURNS), RETURNS):
        errors = jv.evaluation.daily_losses(spelled(squares[100:])[::-1], outcome, "mae")
        assert_holds(errors, (squares - RETURNS).abs()[100:])
    assert_frame_equal(
        jv.data.aggregate(spelled(squares), "month"),
        jv.data.aggregate(squares, "month"),
        check_index_type=False,
    )


def test_a_backtest_on_dates_that_sort_wrongly_as_text():
    text = RETURNS.set_axis(RETURNS.index.strftime("%m/%d/%Y"))
    found, expected = (jv.backtest(jv.EWMA(), x, window=250) for x in (text[::-1], RETURNS))
    assert_holds(found.forecasts("ewma"), expected.forecasts("ewma"))
    assert_frame_equal(found.scores(), expected.scores())


def test_unlabelled_inputs_follow_the_rows_as_they_were_given():
    newest_first = RETURNS[::-1]
    data = build_dataset(newest_first, newest_first.to_numpy() ** 2, x_mean=np.arange(300.0))
    assert_array_equal(data.panel.series["realized"], RETURNS**2)
    assert_array_equal(data.panel.series["x_mean"][:, 0, 0], np.arange(300)[::-1])


def test_stacked_regressors_belong_to_their_assets():
    tables = {"up": (RETURNS > 0) * 1.0, "size": RETURNS.abs().fillna(0)}
    stacked = pd.DataFrame({name: x.stack(future_stack=True) for name, x in tables.items()})
    panel = build_dataset(RETURNS, x_variance=stacked).panel
    assert panel.columns["x_variance"] == ("up", "size")
    assert_array_equal(panel.series["x_variance"], np.stack(list(tables.values()), -1))


def test_future_regressors_are_put_in_order():
    x = pd.DataFrame({"x": np.sin(np.arange(304.0))}, pd.bdate_range("2013-01-02", periods=304))
    fit = jv.fit(jv.EWMA(mean="constant"), RETURNS, x_mean=x)
    expected = np.outer(x[-4:], fit.params.filter(like="x").iloc[:, 0]) + fit.params.mu.to_numpy()
    for rows in (x[-4:][::-1], pl.from_pandas(x[-4:][::-1].reset_index())):
        assert_allclose(fit.forecast(4, x_mean=rows).mean, expected)


def test_masked_cells_are_missing():
    masked = np.ma.masked_equal([[1, 2], [-999, 4], [5, 6]], -999)
    for given in (masked, list(masked)):
        assert_array_equal(as_table(given, "values"), [[1, 2], [np.nan, 4], [5, 6]])


@pytest.mark.parametrize("labels", [[3, 2, 1], [2003, 2002, 2001], ["c", "b", "a"]])
def test_other_labels_keep_their_order(labels):
    assert as_table(pd.Series([1, 2, 3], labels), "values").index.tolist() == labels


@pytest.mark.parametrize("labels", [[2020.5, 2020.25], pd.to_timedelta([2, 1], "D")])
def test_times_that_are_no_dates_are_put_in_order(labels):
    assert as_table(pd.Series([1, 2], labels), "values")[0].tolist() == [2, 1]


def test_months_with_the_day_first_are_not_taken_for_days():
    months = pd.date_range("2020-01-01", periods=30, freq="MS")
    assert_array_equal(dates_of(months.strftime("%d/%m/%Y")), months)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.Series([1, 2], ["01/12/2024", "02/01/2024"]), "day or the month first"),
        (pd.Series([1, 2, 3], ["2024-01-02", "2024-01-03", "Total"]), "'Total' is not a date"),
        (pd.Series([1, 2], [20240102, 20240102]), "more than one row on 2024-01-02"),
        (pd.DataFrame({"date": [20240103, 20240102], "A": [1, 2]}), "belong in the index"),
        (pd.concat([RETURNS.stack(future_stack=True)] * 2), "row for S01 on 2013-01-02"),
        (long(RETURNS).set_index(["date", "ticker"]).assign(size=1), "pass one column"),
        (long(RETURNS).set_index("date"), "by both date and asset"),
        (pd.concat({"x": RETURNS.stack(future_stack=True)}), "3 levels"),
        (RETURNS.T, "transpose"),
    ],
)
def test_what_cannot_be_told_is_refused(data, message):
    with pytest.raises(jv.InputError, match=message):
        as_table(data, "returns")
