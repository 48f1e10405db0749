import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from jaxvol.cli.inspect import inspect
from jaxvol.data import log_returns
from jaxvol.data.quality import find_faults
from jaxvol.errors import InputError


def run(*arguments):
    app = typer.Typer()
    app.command()(inspect)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


@pytest.fixture
def faulty():
    steps = np.random.default_rng(2).normal(0, 0.01, (100, 6))
    names = ["sound", "split", "reverse", "typo", "stale", "gap"]
    table = pd.DataFrame(
        50 * np.exp(steps.cumsum(axis=0)), pd.bdate_range("2024-01-01", periods=100), names
    )
    table.loc["2024-02-01":, "split"] /= 4
    table.loc["2024-02-01":, "reverse"] *= 10
    table.loc["2024-02-01", "typo"] *= 10
    table.loc["2024-02-01":"2024-02-14", "stale"] = 50
    table.loc["2024-02-01":"2024-02-29", "gap"] = np.nan
    return table


@pytest.mark.parametrize("kind", ["prices", "returns"])
def test_planted_faults_are_found_and_no_others(faulty, kind):
    findings = find_faults(faulty if kind == "prices" else log_returns(faulty), kind)
    assert {finding.asset: finding.kind for finding in findings} == {
        "split": "split",
        "reverse": "split",
        "typo": "jump",
        "stale": "stale",
        "gap": "gap",
    }


def test_the_report(faulty, save):
    output = run(save(faulty.rename(columns={"sound": "\x1b[2J"}).to_csv(sep=";")))
    for part in [
        "6 assets, 100 dates, 2024-01-01 to 2024-05-17",
        "semicolons",
        "look like prices",
        "on 2024-02-01, like a 4-for-1 split",
        "like a 1-for-10 split",
        "the longest run is 9, starting on 2024-02-02",
        "no value for 29 days after the one on 2024-01-31",
        r"\x1b[2J",
    ]:
        assert part in output
    assert "\x1b" not in output
    assert ["gap", "2024-01-01", "2024-05-17", "79", "21"] in map(str.split, output.splitlines())


def test_flags_reach_the_reader(save):
    path = save("date;A\n01/02/2024;1,100\n01/03/2024;shut\n01/04/2024;1,200\n")
    with pytest.raises(InputError, match="--monthfirst"):
        run(path)
    output = run(path, "--monthfirst", "--decimal", ",", "--missing", "shut", "--input", "returns")
    assert "2024-01-02 to 2024-01-04" in output and "returns, as given" in output


def test_variances_are_inspected_too(faulty, save):
    assert "gaps only" in run(save((log_returns(faulty[["sound"]]) ** 2).to_csv()))


def test_imports_stay_light():
    code = (
        "import sys, jaxvol.cli.inspect; assert 'pandas' not in sys.modules\n"
        "import jaxvol.data; assert not {'jax', 'exchange_calendars'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
