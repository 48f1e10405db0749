import importlib.util
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.cli import main, names
from jaxvol.data import examples

PRICES = examples.simulated_prices(3, 1001, seed=3)
RETURNS = jv.log_returns(PRICES)


@pytest.fixture
def jaxvol(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PRICES.to_csv("prices.csv")

    def run(command):
        with pytest.raises(SystemExit) as stopped:
            main(command.split())
        printed = capsys.readouterr()
        return stopped.value.code, printed.out + printed.err

    return run


def test_fit_and_forecast(jaxvol):
    fit = jv.fit(jv.GARCH(), RETURNS)
    code, printed = jaxvol("fit prices.csv --model garch --out params.csv --save fit")
    assert code == 0
    assert "converged" in printed
    assert_allclose(pd.read_csv("params.csv", index_col="asset").iloc[:, :4], fit.params)
    assert_allclose(jv.load("fit").params, fit.params)
    assert jaxvol("forecast prices.csv --horizon 2 --out forecast.csv")[0] == 0
    assert_allclose(pd.read_csv("forecast.csv", index_col="horizon"), fit.forecast(2).variance)


def test_backtest_and_report(jaxvol, tmp_path):
    settings = "--window 250 --refit-every 2 --horizons 1,3"
    code, printed = jaxvol(f"backtest prices.csv --models garch,ewma {settings} --out run")
    assert code == 0
    assert all(word in printed for word in ("QLIKE", "pvalue", "in_set", "2,250 fits"))
    assert printed.count("Report: run/report.html") == 1
    run = jv.load("run")
    assert_allclose(jv.read_table("run/garch-h3.csv"), run.forecasts("garch", horizon=3))
    assert_allclose(pd.read_csv("run/scores-h1.csv", index_col=0), run.scores())
    assert jaxvol("report run --out again.html")[0] == 0
    assert "ewma" in (tmp_path / "again.html").read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv", "absent.csv"),
        ("fit", "give a FILE"),
        ("fit prices.csv --model grach", "no model named 'grach'"),
        ("fit prices.csv --model har", "needs realized"),
        ("fit prices.csv --network nearest:3", "none of these models uses --network"),
        ("fit prices.csv --model gngarch --network nearest:many", "--network takes"),
        ("backtest prices.csv --window 5000", "window=5000"),
        ("backtest prices.csv --horizons soon", "--horizons takes"),
        ("report prices.csv", "not a saved fit or run"),
    ],
)
def test_errors_are_one_clear_line(jaxvol, command, message):
    code, printed = jaxvol(command)
    assert code == 2
    assert printed.splitlines()[-1].startswith("error: ")
    assert message in printed.splitlines()[-1]


def test_every_model_has_a_name():
    built = names.build_models([*names.NAMES, "arma11-gjr21-skewt"])
    exported = [getattr(jv, name) for name in jv.__all__]
    models = {x for x in exported if isinstance(x, type) and issubclass(x, jv.Model)}
    assert {type(model) for model in built.values()} == models - {jv.Model, jv.VarianceModel}
    assert built["arma11-gjr21-skewt"] == jv.GJR(2, 1, jv.ARMA(1, 1), "skewt")


def test_help_loads_neither_jax_nor_pandas():
    command = [sys.executable, "-X", "importtime", "-m", "jaxvol", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "backtest" in done.stdout
    assert "typer" in imported
    assert not imported & {"jax", "pandas", "numpy"}


def test_the_demo_says_when_its_market_is_simulated(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    prices, source = examples.example_prices(300)
    assert prices.shape == (300, 20)
    assert "simulated" in source
