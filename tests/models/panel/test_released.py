"""`released/` holds simulated fits and a run that commit 3b2115f saved, and what it forecast."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv

SAVED = Path(__file__).parent / "released"
EXPECTED = json.loads((SAVED / "expected.json").read_text())


def test_a_fit_is_of_version_1_and_forecasts_as_it_did():
    fit = jv.load(SAVED / "fit")
    assert fit.model == jv.PanelVol(version=1)
    assert list(fit.common.index[:2]) == ["size_1", "size_4"]
    assert_allclose(fit.forecast().variance, EXPECTED["fit"], rtol=1e-9)


@pytest.mark.slow
def test_so_is_a_fit_of_covariances():
    fit = jv.load(SAVED / "covariance")
    assert fit.model == jv.PanelCovariance(version=1)
    assert_allclose(fit.forecast().covariance, EXPECTED["covariance"], rtol=1e-9)


@pytest.mark.slow
def test_a_run_that_goes_on_keeps_its_version_and_says_so(tmp_path):
    folder = shutil.copytree(SAVED / "run", tmp_path / "run")
    old = jv.load(folder)
    dates = pd.bdate_range(old.returns.index[-1], periods=7, name=old.returns.index.name)[1:]
    returns = pd.concat([old.returns, pd.DataFrame(EXPECTED["new_rows"], dates, old.assets)])

    def again():
        return jv.backtest({"panel": jv.PanelVol()}, returns, window=250, refit_every=6, out=folder)

    for go_on in (lambda: old.extend(returns), again, again):
        with pytest.warns(jv.JaxvolWarning, match=r"began with PanelVol\(version=1\)"):
            run = go_on()
        assert run.models["panel"].version == 1
        assert_allclose(run.forecasts("panel"), EXPECTED["run"], rtol=1e-4)
