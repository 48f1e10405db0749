import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.backends import programs
from jaxvol.engine import job
from jaxvol.engine.padding import padded_assets, padded_rows
from tests.cases import market


@given(st.integers(128, 10**5), st.integers(40, 10**4))
def test_padding_adds_at_most_half(rows, assets):
    assert rows <= padded_rows(rows) and assets <= padded_assets(assets)
    assert padded_rows(rows) * padded_assets(assets) <= 1.5 * rows * assets


def test_growing_panels_meet_few_sizes():
    assert len({padded_assets(x) for x in range(21, 37)}) == 3
    assert len({padded_rows(x) for x in range(1000, 1251)}) == 2


def nightly(model, returns):
    fit = jv.fit(model, returns)
    return fit, jv.risk(fit, dict.fromkeys(returns, 1e3), (1, 3), paths=2000)


@pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")
@pytest.mark.parametrize("model", [jv.PanelVol(), jv.GJR(dist="t")], ids=["panel", "gjr-t"])
def test_another_ticker_or_day_compiles_nothing(model):
    returns, changes = market(8, 256)["returns"], []
    nightly(model, returns.iloc[:230, :5])
    with programs.watching(changes.append):
        for rows, assets in ((231, 5), (250, 6), (256, 8)):
            nightly(model, returns.iloc[:rows, :assets])
    assert not changes


@pytest.mark.slow
def test_padding_changes_no_result_status_or_warning(monkeypatch):
    returns = market(5, 250)["returns"]
    returns.iloc[:120, 0], returns.iloc[:, 1], returns.iloc[:247, 2] = np.nan, 1e-3, np.nan

    def results():
        with warnings.catch_warnings(record=True, action="always") as said:
            fit, risk = nightly(jv.PanelVol(), returns)
            found = [fit.common, fit.core_params().left_out, fit.std_errors(common=True)]
            found += [fit.variance, fit.forecast().variance, fit.loglik, risk.summary()]
        return found, [*fit.status, *(str(x.message) for x in said)]

    padded, said = results()
    for name in ("padded_assets", "padded_rows"):
        monkeypatch.setattr(job, name, int)
    exact, expected = results()
    assert said == expected and len(said) > 1
    for one, other in zip(padded, exact, strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-13)
