"""Gaps must bias no correlation, and assets that repeat others must be named."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.core.panel import Panel
from jaxvol.models.covariance.duplicates import duplicate_notices
from jaxvol.models.covariance.gaps import second_moments
from tests.cases.covariance import NETWORK
from tests.models.covariance import plain

moments = jax.jit(second_moments)
BLOCKS = np.array([[1, 0.9, 0, 0], [0.9, 1, 0, 0], [0, 0, 1, -0.7], [0, 0, -0.7, 1]])


def draws(correlation, rows, seed=0):
    shocks = np.random.default_rng(seed).normal(size=(rows, len(correlation)))
    return shocks @ np.linalg.cholesky(correlation).T


def pattern(name, rows):
    seen, days = np.ones((rows, 4), bool), np.arange(rows)
    if name == "holidays":
        return np.random.default_rng(1).random((rows, 4)) > 0.3
    seen[:, 1] = days >= 0.8 * rows
    seen[:, {"two late": 0, "late and delisted": 2}[name]] = (
        seen[:, 1] if name == "two late" else days < 0.3 * rows
    )
    return seen


@pytest.mark.parametrize("name", ["two late", "late and delisted", "holidays"])
def test_moments_are_those_of_the_shared_days(x64, name):
    x, seen = draws(BLOCKS, 3000) * [1, 20, 0.01, 3], pattern(name, 3000)
    found = moments(x, seen)
    pairwise = pd.DataFrame(x).where(seen).corr().to_numpy()
    shared = ~np.isnan(pairwise)
    assert_allclose(plain.correlation(found)[shared], pairwise[shared], atol=0.02)
    assert_allclose(np.diag(found), np.mean(x**2, axis=0, where=seen))


@given(st.integers(0, 10_000), st.floats(0.05, 0.9))
def test_any_gaps_leave_a_valid_matrix_and_the_complete_pairs_alone(x64, seed, share):
    """Each third of the days has other correlations, so the pairs contradict each other."""
    rng = np.random.default_rng(seed)
    x = np.concatenate([rng.normal(size=(20, 2)) @ rng.normal(size=(2, 12)) for _ in range(3)])
    x += 0.3 * rng.normal(size=x.shape)
    seen = np.repeat(rng.random((6, 12)) > share, 10, axis=0)
    seen[:, :3] = True
    found, order = np.asarray(moments(x, seen)), rng.permutation(12)
    assert np.linalg.eigvalsh(found)[0] > 0
    assert_allclose(found[:3, :3], x[:, :3].T @ x[:, :3] / 60, rtol=1e-6, atol=1e-9)
    assert_allclose(moments(x[:, order], seen[:, order]), found[np.ix_(order, order)], atol=1e-7)


def test_moments_with_gaps_have_derivatives(x64):
    x, seen = draws(BLOCKS, 40), pattern("two late", 40)
    direction = draws(np.eye(4), 40, seed=2)
    slope = jax.jit(lambda x: jax.jvp(lambda x: moments(x, seen), (x,), (direction,))[1])(x)
    up, down = (moments(x + step * direction, seen) for step in (1e-6, -1e-6))
    assert_allclose(slope, (up - down) / 2e-6, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        jv.EWMACovariance(0.99),
        *(
            pytest.param(model, marks=pytest.mark.slow)
            for model in (jv.DCC(), jv.GNGARCH(NETWORK), jv.DCCGNGARCH(NETWORK))
        ),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("name", ["late and delisted", "holidays"])
def test_gaps_do_not_shrink_a_forecast_correlation(model, name):
    x = 0.01 * draws(0.7 + 0.3 * np.eye(4), 250) * np.exp(np.sin(np.arange(250) / 20) / 2)[:, None]
    whole, ragged = (
        plain.correlation(jv.fit(model, y).forecast(3).covariance.loc[3].to_numpy())
        for y in (x, np.where(pattern(name, 250), x, np.nan))
    )
    assert np.linalg.eigvalsh(ragged)[0] > 0
    assert abs(np.mean((ragged - whole)[1, [0, 3]])) < 0.06


def notices(table):
    return duplicate_notices(Panel(table.to_numpy(), tuple(table), table.index.to_numpy()))


def test_copies_and_combinations_are_named():
    table = pd.DataFrame(draws(BLOCKS, 750), pd.bdate_range("2015", periods=750), list("abcd"))
    noise = draws(np.eye(1), 750, seed=5)[:, 0]
    assert not notices(table.assign(share_class=table.a + 0.1 * noise, zero=0.0, also=0.0))
    (line,) = notices(table.assign(short=-2 * table.c[600:]))
    assert line.endswith(": c and short")
    (line,) = notices(table.assign(split=np.where(np.arange(750) < 300, table.a, noise)))
    assert "a and split (in a stretch that ends on 2015-12-16)" in line
    (line,) = notices(table.assign(cross=table.a - table.d))
    assert line.endswith("(drop one): a, d, cross")


def test_a_fit_and_a_backtest_warn_of_a_copy():
    returns = plain.returns().assign(S04=lambda table: table.S02.round(6))
    with pytest.warns(jv.JaxvolWarning, match="two names.*S02 and S04"):
        jv.fit(jv.EWMACovariance(), returns[:250])
    with pytest.warns(jv.JaxvolWarning, match="two names.*S02 and S04"):
        jv.backtest(jv.EWMACovariance(), returns, window=250, refit_every=2, horizons=(1, 3))
