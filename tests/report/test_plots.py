"""What the axes hold, against plain pandas and scipy."""

import subprocess
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.stattools import acf

import jaxvol as jv

pytestmark = [
    pytest.mark.usefixtures("figures"),
    pytest.mark.filterwarnings("ignore:Glyph"),  # matplotlib's own font has no Japanese
]


def heights(ax):
    return np.array([[bar.get_height() for bar in bars] for bars in ax.containers]).T


def test_names_are_drawn_as_given_on_the_axes_given(returns):
    name, settings = returns.columns[1], dict(plt.rcParams)
    path = returns[:5].set_axis([1, 0.5, 0.1, 0.01, 0])
    for plot, *arguments in [
        (jv.plots.volatility, returns.abs(), returns),
        (jv.plots.covariance, returns.cov()),
        (jv.plots.covariance_paths, returns[:30].expanding(5).cov()),
        (jv.plots.lag_matrix, returns.corr().abs()),
        (jv.plots.network, jv.networks.Nearest(k=1), returns),
        (jv.plots.lasso_path, path),
        (jv.plots.memberships, (returns > 0) * 2),
        (jv.plots.yearly_scores, returns),
        (jv.plots.yearly_profit, returns),
    ]:
        figure, ax = plt.subplots()
        assert plot(*arguments, ax=ax) is ax
        figure.draw_without_rendering()  # read as a formula, the name would raise
        assert any(name in text.get_text() for text in ax.findobj(Text)), plot
    for plot in (jv.plots.residual_diagnostics, jv.plots.stylized_facts):
        figure, axes = plt.subplots(1, 4)
        assert plot(returns, name, ax=axes) is axes
        figure.draw_without_rendering()
        assert axes[0].get_title().startswith(name)
    assert dict(plt.rcParams) == settings


def test_matplotlib_waits_for_the_first_plot():
    code = "import sys, jaxvol; jaxvol.plots.volatility; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_volatility_matches_returns_by_label_and_summarises_a_wide_panel(returns):
    first, second, _ = returns.columns
    ax = jv.plots.volatility(returns[[second, first]].abs()[100:], returns)
    assert_allclose(ax.lines[0].get_ydata(), returns[second].abs()[100:])
    assert_allclose(
        ax.lines[2].get_ydata(), np.hypot(returns[first], returns[second])[100:] / 2**0.5
    )
    wide = np.random.default_rng(0).uniform(size=(50, 500))
    (line,) = jv.plots.volatility(wide).lines
    assert_allclose(line.get_ydata(), np.median(wide, axis=1))


def test_diagnostics_show_the_sample_statistics(returns):
    r = returns.iloc[:, 0]
    _, quantiles, levels, squares = jv.plots.residual_diagnostics(r).flat
    assert_allclose(quantiles.lines[0].get_xdata(), stats.norm.ppf((np.arange(400) + 0.5) / 400))
    assert_allclose(heights(levels)[:, 0], acf(r, nlags=20)[1:])
    assert_allclose(heights(squares)[:, 0], acf(r**2, nlags=20)[1:])
    *_, memory, leverage = jv.plots.stylized_facts(r, lags=5).flat
    assert_allclose(memory.lines[1].get_ydata(), acf(r.abs(), nlags=5)[1:])
    later = [r.corr((r - r.mean()).abs().shift(-lag)) for lag in range(1, 6)]
    assert_allclose(leverage.lines[0].get_ydata(), later, atol=0.005)


def test_covariances_become_correlations_by_label(returns):
    ax = jv.plots.covariance(returns.cov()[::-1], correlation=True)
    assert_allclose(ax.images[0].get_array(), returns.corr())
    a, _, c = returns.columns
    ax = jv.plots.covariance_paths(returns.rolling(50).cov(), [(c, a)], correlation=True)
    assert_allclose(ax.lines[0].get_ydata(), returns[a].rolling(50).corr(returns[c]))


def test_a_signed_network_keeps_its_directions_and_isolated_assets():
    graph = nx.DiGraph([("a", "b", {"weight": -1}), ("b", "c", {"weight": 1})])
    graph.add_node("alone")
    ax = jv.plots.network(graph)
    places = {text.get_text(): text.xy for text in ax.texts}
    assert list(places) == ["a", "b", "c", "alone"]
    negative, positive = ax.patches
    assert_allclose(negative._posA_posB, [places["a"], places["b"]])
    assert negative.get_edgecolor() != positive.get_edgecolor()


def test_a_lasso_path_draws_one_assets_coefficients_and_marks_its_lowest_bic():
    rows = pd.MultiIndex.from_product([["a", "b"], [1, 0.1, 0]], names=["asset", "strength"])
    path = pd.DataFrame({"bic": [1, 2, 3, 6, 4, 5], "lag[1]": [0, 1, 2, 0, 3, 4]}, rows)
    ax = jv.plots.lasso_path(path, "b")
    coefficient, mark = ax.lines
    assert dict(coefficient.get_xydata()) == {1: 0, 0.1: 3, 0: 4}
    assert mark.get_xdata()[0] == 0.1 and ax.xaxis_inverted()
    assert -0.02 < ax.get_xlim()[1] <= 0
    with pytest.raises(jv.InputError, match="choose asset= from a, b"):
        jv.plots.lasso_path(path)


def test_cluster_plots():
    date = pd.to_datetime(["2020-03-02"])
    clusters = SimpleNamespace(
        weights=pd.DataFrame([[0.1, 0.6, 0.3]], date),
        means=pd.DataFrame([[1.0, 3.0]], date, [1, 2]),
        stds=pd.DataFrame([[0.2, 0.5]], date, [1, 2]),
        noise_bounds=pd.DataFrame([[5.0, 55.0]], date, ["lower", "upper"]),
    )
    realized = pd.DataFrame([[1, 1.1, 3, 5, 55]], date)
    ax = jv.plots.cluster_densities(clusters, realized, "2020-03-02")
    x, y = ax.lines[1].get_data()
    assert_allclose(y, 0.3 * stats.norm.pdf(x, 3, 0.5))
    assert np.nanmax(ax.lines[2].get_ydata()) == pytest.approx(0.1 / 50)
    assert ax.get_legend().get_texts()[0].get_text() == "5 assets, 1 off the scale"
    with pytest.raises(jv.InputError, match="no single row 2021-01-01"):
        jv.plots.cluster_densities(clusters, realized, "2021-01-01")

    ax = jv.plots.memberships(pd.DataFrame({"calm": [1, 1], "wild": [0, 2], "middle": [2, None]}))
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["wild", "middle", "calm"]


def test_years_average_losses_and_add_profits(returns):
    ax = jv.plots.yearly_scores({"a": returns**2, "b": 3 * returns**2}, benchmark="a")
    expected = [2 * (returns.loc[year] ** 2).to_numpy().mean() for year in ("2019", "2020")]
    assert_allclose(heights(ax)[:, 0], expected)
    assert_allclose(heights(jv.plots.yearly_profit(returns)), returns.resample("YE").sum())

    rows = pd.MultiIndex.from_product([["N225", "SPX"], [2019, 2020]], names=["market", "year"])
    trades = pd.DataFrame({"long": 9, "profit": [1.0, 2, 3, 4]}, rows)
    assert_allclose(heights(jv.plots.yearly_profit(trades)), [[1, 3], [2, 4]])
    assert_allclose(heights(jv.plots.yearly_profit({"nar": trades})), [[4], [6]])
    assert_allclose(heights(jv.plots.yearly_scores(trades)), [[9, 2], [9, 3]])


def test_bad_input_is_named_and_opens_no_figure(returns):
    stacked = returns[:9].expanding().cov()
    for call, message in [
        (lambda: jv.plots.volatility(returns), "negative"),
        (lambda: jv.plots.volatility(returns.abs(), ax="left"), "ax must be"),
        (lambda: jv.plots.stylized_facts(returns), "choose asset="),
        (lambda: jv.plots.stylized_facts(returns, "nope"), "no asset 'nope'"),
        (lambda: jv.plots.residual_diagnostics(np.ones(50)), "values that vary"),
        (lambda: jv.plots.covariance(stacked), "pick one matrix"),
        (lambda: jv.plots.covariance_paths(stacked, [("a", "b")]), "pairs"),
        (lambda: jv.plots.lasso_path(returns), "penalty strength"),
        (lambda: jv.plots.memberships(returns), "not a state"),
        (lambda: jv.plots.yearly_scores(returns.to_numpy()), "dates or years"),
        (lambda: jv.plots.yearly_scores(returns, benchmark="nope"), "benchmark"),
    ]:
        with pytest.raises(jv.InputError, match=message):
            call()
    assert not plt.get_fignums()
