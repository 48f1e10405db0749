import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

from jaxvol import networks as nw
from jaxvol.errors import InputError
from jaxvol.networks.measures import autoregression


@pytest.fixture
def dow(real):
    returns = np.log(real("dow29_adjclose")).diff()[1:]
    return returns.mask(returns == 0, returns.abs()[returns != 0].min(), axis=1)[:2540]


@pytest.mark.parametrize(
    ("distance", "expected", "neighbours"),
    [
        ("euclidean", 0.946146, {"HD", "HON", "MSFT"}),
        ("correlation", 1.114146, {"INTC", "MSFT", "V"}),
        ("volatility", 0.113215, {"INTC", "MSFT", "UNH"}),
    ],
)
def test_dow_reference_values(real, dow, distance, expected, neighbours):
    if distance != "volatility":  # the zeros are replaced only where logs are taken
        dow = np.log(real("dow29_adjclose")).diff()[1:2541]
    assert nw.distances(dow, distance).at["AAPL", "AMGN"] == pytest.approx(expected, abs=1e-6)
    row = nw.weight_matrix(nw.Nearest(3, distance), dow).loc["AAPL"]
    assert row[row > 0].to_dict() == dict.fromkeys(neighbours, 1 / 3)


def test_dow_inverse_distance_and_order(dow):
    weights = nw.weight_matrix(nw.InverseDistance(), dow, normalize="spectral")
    assert weights.at["AAPL", "AMGN"] == pytest.approx(0.030364, abs=1e-6)
    assert_allclose(weights.sum(axis=1).agg(["min", "max"]), [0.73, 1.14], atol=0.005)
    assert len(autoregression(np.log(dow["AAPL"].to_numpy() ** 2))) == 15


def test_ragged_pairs_use_the_days_they_share(returns):
    returns.iloc[:90, 0] = returns.iloc[::5, 1] = np.nan
    expected = np.sqrt(2 * (1 - returns.corr()))
    assert_allclose(nw.distances(returns, "correlation"), expected, atol=1e-7)
    gap = ((returns["A"] - returns["B"]) ** 2).mean()
    assert_allclose(nw.distances(returns).at["A", "B"], np.sqrt(200 * gap))
    a, b = (autoregression(np.log(returns[x].dropna().to_numpy() ** 2)) for x in "AB")
    expected = np.linalg.norm(np.pad(a, (0, 30 - len(a))) - np.pad(b, (0, 30 - len(b))))
    assert_allclose(nw.distances(returns, "volatility").at["A", "B"], expected)


@pytest.mark.parametrize("density", [0.2, 0.3, 0.4])
def test_monthly_correlation_network_against_pandas(returns, density):
    returns = returns[:"2020-10-01"].copy()  # the last month has one row
    returns.loc["2020-03", "C"] = 0.001
    months = [m for _, m in returns.groupby(returns.index.month) if m.nunique().min() > 1]
    assert len(months) == 8
    strength = (sum(month.corr().abs() for month in months) / 8).to_numpy()
    assert_allclose(nw.distances(returns, "monthly_correlation"), 1 - strength, atol=1e-12)
    cut = np.percentile(strength[np.triu_indices(7, 1)], 100 - 100 * density)
    assert_allclose(nw.weight_matrix(nw.Threshold(density), returns), (strength > cut) - np.eye(7))


def test_a_stale_asset_does_not_cost_the_others_their_months(returns):
    stale = nw.distances(returns.assign(Z=0.0), "monthly_correlation")
    assert_allclose(stale.iloc[:7, :7], nw.distances(returns, "monthly_correlation"))
    assert stale["Z"][:7].isna().all()


def test_months_without_dates_are_21_rows(returns):
    x = returns.to_numpy()[:42]
    expected = 1 - (np.abs(np.corrcoef(x[:21].T)) + np.abs(np.corrcoef(x[21:].T))) / 2
    assert_allclose(nw.distances(x, "monthly_correlation"), expected, atol=1e-12)
    with pytest.raises(InputError, match="not daily"):
        nw.distances(returns.resample("MS").sum(), "monthly_correlation")


def test_feature_table(returns):
    volume = 1000 * np.exp(returns.iloc[:, ::-1])
    sector = pd.Series([*"xxyyzzz"], returns.columns[::-1], name="sector")
    table = nw.feature_table(returns, volume=volume, categories=sector)
    r, market = returns["B"], returns.mean(axis=1)
    line, level = stats.linregress(market, r), np.r_[0, r.cumsum()]
    drawdown = max(level[s] - level[s:].min() for s in range(len(level)))
    expected = [r.mean(), r.abs().mean(), r.sum(), r.std(), r[r < 0].std(), drawdown, line.slope]
    expected += [(r - line.slope * market).std(), line.rvalue, np.log(1000) + r.mean(), r.std()]
    assert_allclose(table.iloc[1, :11].astype(float), expected)
    points = np.hstack([stats.zscore(table.iloc[:, :11]), pd.get_dummies(sector[table.index])])
    assert_allclose(nw.feature_distances(table), cdist(points, points))
    rescaled = nw.feature_table(100 * returns, volume=volume, categories=sector)
    assert_allclose(nw.distances(returns, rescaled), cdist(points, points))


def test_beta_uses_the_days_that_the_market_has(returns):
    market = returns["A"][50:]
    beta = nw.feature_table(returns, market=market).at["B", "beta"]
    assert beta == pytest.approx(stats.linregress(market, returns["B"][50:]).slope)


def test_bad_features_are_named(returns):
    features = pd.DataFrame({"size": [1, np.nan, 3]}, list("ABC"))
    with pytest.raises(InputError, match="'size' is missing or infinite for B"):
        nw.Nearest(1, features)
    with pytest.raises(InputError, match="no entry for 'D', 'E'"):
        nw.weight_matrix(nw.Nearest(1, features.fillna(2)), returns)
    with pytest.raises(InputError, match="zero diagonal"):
        nw.Nearest(1, returns.corr().abs())


def test_the_absolute_correlation_ignores_the_sign_and_uses_shared_days():
    draws = np.random.default_rng(0).normal(size=(60, 3))
    table = pd.DataFrame(draws @ [[1, -1, 0], [0, 0.4, 0], [0, 0, 1]], columns=list("ABC"))
    table.iloc[:15, 0] = np.nan
    found = nw.distances(table, "absolute_correlation")
    assert_allclose(found, 1 - table.corr().abs(), atol=1e-12)
    nearest = nw.weight_matrix(nw.Nearest(1, "absolute_correlation"), table)
    assert nearest.loc["A", "B"] == 1
