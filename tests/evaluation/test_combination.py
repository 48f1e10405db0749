import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxvol import evaluation as ev
from jaxvol.errors import InputError, JaxvolWarning


@pytest.fixture
def study(panel):
    outcome = panel(0, ragged=True)
    return {k: outcome + k * panel(k) + 0.3 for k in (1, 2, 3)}, outcome


def by_formula(errors, method):
    z = np.cov(errors.T) if method == "cols" else errors.T @ errors
    weights = np.linalg.solve(z, np.ones(len(z)))
    weights /= weights.sum()
    return weights, errors.mean(axis=0) @ weights if method == "cols" else 0


@pytest.mark.parametrize("method", ["minimum_variance", "cols"])
@pytest.mark.parametrize(("horizon", "window"), [(1, None), (5, 60)])
def test_past_only_weights_against_the_formula(study, method, horizon, window):
    forecasts, outcome = study
    result = ev.combine(forecasts, outcome, method, target="mean", horizon=horizon, window=window)
    for asset in outcome:
        y = outcome[asset].dropna()
        members = np.column_stack([table[asset].dropna() for table in forecasts.values()])
        errors, expected = y.to_numpy()[:, None] - members, members.mean(axis=1)
        for t in range(29 + horizon, len(y)):
            weights, constant = by_formula(errors[: t - horizon + 1][-(window or t) :], method)
            expected[t] = constant + members[t] @ weights
        assert_allclose(result.forecast[asset].dropna(), expected, atol=1e-7)
    rebuilt = result.constant + sum(result.weights[k] * forecasts[k] for k in forecasts)
    assert_allclose(rebuilt, result.forecast)


def test_pooled_in_sample_weights(study):
    forecasts, outcome = study
    result = ev.combine(
        forecasts, outcome, "cols", target="mean", by_asset=False, in_sample_weights=True
    )
    errors = np.column_stack([(outcome - f).to_numpy().ravel() for f in forecasts.values()])
    weights, constant = by_formula(errors[~np.isnan(errors[:, 0])], "cols")
    assert_allclose([table.iloc[0, 0] for table in result.weights.values()], weights)
    assert_allclose(result.constant.iloc[-1, 1], constant)


@pytest.mark.parametrize("by_asset", [False, True])
def test_later_outcomes_do_not_move_a_forecast(study, by_asset):
    forecasts, outcome = study
    changed = outcome.copy()
    changed.iloc[200:] += 5
    before, after = (
        ev.combine(forecasts, y, "cols", target="mean", horizon=3, by_asset=by_asset).forecast
        for y in (outcome, changed)
    )
    assert before[:203].equals(after[:203])
    assert before.iloc[203, 0] != after.iloc[203, 0]


def test_singular_errors(study):
    forecasts, outcome = study

    def run(members):
        return ev.combine(members, outcome, "minimum_variance", target="mean")

    twins = run({**forecasts, "twin": forecasts[1]})
    assert_allclose(twins.forecast[100:], run(forecasts).forecast[100:], atol=1e-7)
    assert_allclose(twins.weights["twin"], twins.weights[1], atol=1e-5)
    assert_allclose(run({"a": forecasts[1], "b": forecasts[1]}).weights["a"].dropna(), 0.5)
    assert_allclose(run({**forecasts, "exact": outcome}).forecast[100:], outcome[100:], atol=1e-7)


def test_variances_stay_positive(panel):
    outcome = 1 + panel(0) ** 2
    forecasts = {"a": outcome + 1, "b": outcome + 2}  # so the weights are 2 and -1
    forecasts["b"].iloc[-1, 0] = 100
    with pytest.warns(JaxvolWarning, match=r"1 of 900 combined variances.*assets: A"):
        result = ev.combine(forecasts, outcome, "minimum_variance")
    assert_allclose(result.weights["b"].iloc[-1], [0.5, -1, -1], atol=1e-6)
    assert (result.forecast > 0).all(axis=None)


def test_equal_weights_and_bad_arguments(study):
    forecasts, outcome = study
    assert_allclose(ev.combine(forecasts, target="mean").forecast, sum(forecasts.values()) / 3)
    with pytest.raises(InputError, match="Say target="):
        ev.combine(forecasts, outcome, "cols")
    with pytest.raises(InputError, match="do not apply"):
        ev.combine(forecasts, outcome, "equal", window=50)
    with pytest.raises(InputError, match="needs the outcome"):
        ev.combine(forecasts, method="cols")
