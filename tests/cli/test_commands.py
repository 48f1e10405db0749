import importlib.util
import json
import subprocess
import sys
from pathlib import Path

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


def test_a_forecast_says_what_it_is_and_what_is_wrong(jaxvol):
    prices = PRICES.copy()
    prices.iloc[-3:, 0] /= 5
    prices.iloc[-40:, 2] = None
    prices.to_csv("faulty.csv")
    code, printed = jaxvol("forecast faulty.csv --model ewma --target volatility --out f.csv")
    assert code == 0
    assert printed.count("5-for-1 split") == printed.count("last seen on 2016-09-06") == 1
    assert "as of 2016-11-01, except S03 (2016-09-06)" in printed
    expected = jv.fit(jv.EWMA(), RETURNS).forecast().volatility
    assert_allclose(pd.read_csv("f.csv")["S02"], expected["S02"])


@pytest.mark.parametrize(
    "command",
    [
        "fit prices.csv --out prices.csv",
        "forecast prices.csv --out new/../prices.csv",
        "forecast link.csv --out prices.csv",
        "forecast . --out prices.csv",
        "fit pr*.csv --out prices.csv",
        "fit --model har --realized prices.csv --out prices.csv",
    ],
)
def test_an_input_is_never_replaced(jaxvol, command):
    Path("link.csv").symlink_to("prices.csv")
    before = Path("prices.csv").read_bytes()
    code, printed = jaxvol(command)
    assert code == 2 and "is an input" in printed
    assert Path("prices.csv").read_bytes() == before


@pytest.fixture
def quick_report(monkeypatch):
    monkeypatch.setattr("jaxvol.report.assembly.gather", lambda *_: None)
    monkeypatch.setattr("jaxvol.report.assembly.render", lambda _: "page")


BACKTEST = "backtest prices.csv --models ewma --window 250 --refit-every 250 --out run"


def test_a_run_replaces_only_what_it_wrote(jaxvol, quick_report):
    scores, report = Path("run/scores.csv"), Path("run/report.html")
    scores.parent.mkdir()
    scores.write_text("mine")
    code, printed = jaxvol(BACKTEST)
    assert code == 2 and "holds scores.csv, which this run did not write" in printed
    assert scores.read_text() == "mine"
    scores.unlink()
    assert [jaxvol(x)[0] for x in (BACKTEST, BACKTEST, "report run")] == [0, 0, 0]
    report.write_text("annotated")
    assert [jaxvol(x)[0] for x in (BACKTEST, "report run")] == [2, 2]
    assert report.read_text() == "annotated"
    assert [jaxvol(x)[0] for x in (f"report run --out {report}", BACKTEST)] == [0, 0]
    for command, words in [
        ("report run --out run/data.parquet", "is part of a saved backtest"),
        ("fit run", "run is a saved backtest, and not a file of data"),
        ("inspect run/data.parquet", "jv.load"),
    ]:
        assert words in jaxvol(command)[1]


def test_a_run_without_a_record_owns_the_usual_names_but_no_input(jaxvol, quick_report):
    jaxvol(BACKTEST)
    manifest = json.loads(Path("run/manifest.json").read_text())
    del manifest["outputs"]
    Path("run/manifest.json").write_text(json.dumps(manifest))
    PRICES.to_csv("run/ewma.csv")
    assert "is an input" in jaxvol(BACKTEST.replace("prices.csv", "run/ewma.csv"))[1]
    assert jaxvol(BACKTEST)[0] == 0
    assert_allclose(jv.read_table("run/ewma.csv"), jv.load("run").forecasts("ewma"))


@pytest.mark.filterwarnings("always::jaxvol.errors.JaxvolWarning")
def test_a_warning_is_printed_once(jaxvol, quick_report):
    PRICES.assign(S03=PRICES["S03"][-100:]).to_csv("prices.csv")
    assert jaxvol(BACKTEST)[1].count("the score is NaN for S03") == 1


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
