"""Absurd sizes are refused before any work."""

import pytest

import jaxvol as jv
from jaxvol.cli import main
from jaxvol.engine import run

PRICES = jv.data.simulated_prices(assets=200, days=101)
RETURNS = jv.log_returns(PRICES)
BOOK = dict.fromkeys(RETURNS.columns, 1.0)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(jv.EWMA(), RETURNS)


@pytest.fixture
def no_fitting(fit, monkeypatch):
    monkeypatch.setattr(run, "prepare", lambda *_: pytest.fail("a fit was started"))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.forecast(10**9), "horizon may be at most 10,000"),
        (lambda fit: fit.forecast(paths=10**10), "paths may be at most 10,000,000"),
        (lambda fit: fit.forecast(1000, paths=10**7), "10,000,000 paths x 1,000 steps are"),
        (lambda fit: fit.forecast(1000, paths=10**6), "x 200 assets are .* to simulate"),
        (lambda fit: fit.forecast(paths=10**7).paths, "200 assets x 10,000,000 paths"),
        (
            lambda fit: fit.forecast(2, paths=10**7).value_at_risk(
                weights=BOOK, method="historical"
            ),
            "200 assets",
        ),
        (lambda fit: fit.simulate(10**9), "n may be at most 100,000,000"),
        (lambda fit: fit.simulate(10**8), "100,000,000 rows x 200 assets"),
        (lambda fit: jv.risk(fit, BOOK, paths=10**10), "paths may be at most"),
        (lambda fit: jv.risk(fit, BOOK, horizons=10**6), "horizon may be at most"),
        (lambda fit: jv.risk(fit, BOOK, paths=10**7), "2 horizons x 200 assets"),
        (lambda _: jv.fit(jv.EWMA(), RETURNS, horizons=range(1, 10**12)), "at most 10,000"),
        (lambda _: jv.backtest(jv.EWMA(), RETURNS, window=50, paths=10**10), "at most"),
        (lambda _: jv.backtest(jv.EWMA(), RETURNS, window=9, horizons=90, paths=10**7), "limit"),
        (lambda _: jv.forecast(jv.EWMA(), jv.Params(decay=0.5), [1.0], 10**9), "at most"),
    ],
)
def test_functions(fit, no_fitting, call, words):
    with pytest.raises(jv.InputError, match=words):
        call(fit)


@pytest.mark.parametrize(
    "command",
    [
        "forecast p.csv --horizon 1000000000",
        "backtest p.csv --horizons 1,1000000000",
        "risk p.csv --positions b.csv --paths 10000000000",
        "risk p.csv --positions b.csv --horizon 1000000",
        "risk p.csv --positions b.csv --paths 10000000",
    ],
)
def test_commands(no_fitting, command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PRICES.to_csv("p.csv")
    (tmp_path / "b.csv").write_text("ticker,market value\n" + "".join(f"{x},1000\n" for x in BOOK))
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    said = capsys.readouterr().err
    assert "may be at most" in said or "the limit is" in said
