import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import jaxvol as jv
from benchmarks.clusterwise import numpy_em
from jaxvol.engine.stages import clear_cache
from jaxvol.models.clusterwise import days, em
from jaxvol.models.clusterwise.tools import cluster_days

pytestmark = pytest.mark.filterwarnings("ignore:.*a typical day", "error::RuntimeWarning")

LAMBDA = stats.norm.ppf(0.99)
EXAMPLE = [0.8, 0.9, 1, 1.1, 1.2, 1.05, 1.9, 2, 2.1, 2.2, 2.05, 3, 3.2, 3.4, 3.3, 7, 9, 14]


def cluster(values, groups=3):
    return jv.clusterwise.cluster(np.atleast_2d(values), groups)


def lognormal(rows, assets, seed=0):
    return np.random.default_rng(seed).lognormal(-9, 0.7, (rows, assets))


def weighted_densities(found, day, h):
    lower, upper = found.noise_bounds.iloc[day]
    noise = np.where((h >= lower) & (h <= upper), 1 / (upper - lower), 0)
    normals = stats.norm.pdf(h[:, None], found.means.iloc[day], found.stds.iloc[day])
    return np.column_stack([noise, np.nan_to_num(normals)]) * found.weights.iloc[day].to_numpy()


def assert_feasible(found):
    floor = 0.1 * found.scale.to_numpy()[:, None] * (1 - 1e-9)
    means, stds, bounds = (x.to_numpy() for x in (found.means, found.stds, found.noise_bounds))
    assert_array_equal(np.isnan(means), found.weights.iloc[:, 1:] == 0)
    assert not (stds < floor).any()
    rounding = 1e-14 * bounds[:, 1:]
    assert not (np.diff(bounds) < np.sqrt(12) * floor - rounding).any()
    assert not (means + LAMBDA * stds > bounds[:, :1] + rounding).any()
    assert not (np.diff(means) < 0).any()
    assert (found.weights >= 0).all(axis=None)
    assert_allclose(found.weights.sum(axis=1), 1)


@pytest.mark.parametrize(
    ("moments", "expected"),
    [((1.0, 1.0, 2.0), (0.446142, 0.667939)), ((1.0, 1e-4, 1.1), (0.867365, 0.1))],
)
def test_reference_m_step(moments, expected, x64):
    assert_allclose(em.constrained_gaussian(*moments), expected, atol=1e-6)


@given(st.floats(-3, 3), st.floats(0, 4), st.floats(-1, 6))
def test_m_step_is_no_worse_than_slsqp(x64, mean, variance, lower):
    def loss(x):
        return np.log(x[1]) + (variance + (mean - x[0]) ** 2) / (2 * x[1] ** 2)

    slack = {"type": "ineq", "fun": lambda x: lower - x[0] - LAMBDA * x[1]}
    peer = optimize.minimize(
        loss, [lower - 3, 1], bounds=[(None, None), (0.1, None)], constraints=slack, tol=1e-12
    )
    found = np.array(em.constrained_gaussian(mean, variance, lower))
    assert found[1] >= 0.1
    assert slack["fun"](found) >= -1e-12
    assert loss(found) <= peer.fun + 1e-5


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_reference_day(unit):
    found = cluster(np.array(EXAMPLE) * unit)
    assert found.labels.iloc[0].tolist() == [1] * 6 + [2] * 5 + [3] * 4 + [0] * 3
    assert_allclose(found.scale / unit, 1.593773, atol=1e-6)
    assert_allclose(found.noise_bounds / unit, [[7, 14]])
    assert_allclose(found.weights, [[0.166667, 0.333333, 0.277778, 0.222222]], atol=1e-6)
    assert_allclose(found.means / unit, [[1.008333, 2.05, 3.225]], atol=1e-6)
    assert_allclose(found.stds / unit, 0.159377, atol=1e-6)
    assert_allclose(found.loglik + 18 * np.log(unit), -21.178523, atol=1e-6)
    assert_allclose(found.bic[3], 11 * np.log(18) - 2 * found.loglik)


@jax.jit
def trajectory(y):
    def step(mixture, _):
        return em.em_step(y, mixture), (mixture, em.loglik(y, mixture))

    return jax.lax.scan(step, em.starts(y, 3, (0.5, 1.0, 6.0)), length=60)[1]


@given(st.integers(0, 10**6), st.integers(5, 32), st.sampled_from([1, 8]))
def test_every_run_climbs_and_stays_feasible(x64, seed, count, decimals):
    y = np.sort(np.random.default_rng(seed).lognormal(0, 1.2, count).round(decimals)) - 1
    path, values = jax.device_get(trajectory(np.pad(y, (0, 32 - count), constant_values=np.nan)))
    assert np.diff(values, axis=0).min() > -1e-10
    assert (values[-1] - values[0]).max() >= 0
    assert path.stds.min() >= 0.1
    assert path.width.min() >= np.sqrt(12) * 0.1
    assert (path.means + LAMBDA * path.stds <= path.lower[:, None] + 1e-12).all()
    assert (y >= path.lower[0][:, None]).sum(axis=1).max() <= count // 4


@pytest.mark.parametrize("assets", [30, 90])
def test_agrees_with_the_density_and_with_a_numpy_em(assets):
    h = lognormal(12, assets)
    found = cluster(h)
    assert_feasible(found)
    soft = np.stack(list(found.memberships.values()), axis=-1)
    for day, row in enumerate(h):
        parts = weighted_densities(found, day, row)
        assert_allclose(found.loglik[day], np.log(parts.sum(axis=1)).sum(), rtol=1e-10)
        assert_allclose(soft[day], parts / parts.sum(axis=1, keepdims=True), atol=1e-9)
    assert_allclose(soft.mean(axis=1), found.weights, atol=1e-4)
    gain = found.loglik.to_numpy() - [numpy_em(row) for row in h]
    assert np.mean(gain > -0.01) > 0.9
    assert np.median(np.abs(gain)) < 0.01


def test_recovers_separated_groups_and_their_number():
    rng = np.random.default_rng(1)
    truth = np.repeat([1, 2, 3, 0], [10, 9, 9, 4])
    h = np.array([0, 2, 5, 8])[truth] + rng.normal(0, 0.3, (10, 32))
    h[:, truth == 0] = rng.uniform(20, 40, (10, 4))
    found = cluster(h, [3, 1])
    assert found.groups == 3
    assert found.bic.columns.tolist() == [1, 3]
    assert (found.labels == truth).all(axis=None)
    assert_allclose(found.means.mean(), [2, 5, 8], atol=0.1)
    assert cluster(rng.normal(10, 1, (10, 32)), [1, 3]).groups == 1


def test_real_labels_are_the_same_in_any_units(real):
    rv = real("us30_rv5").iloc[-150:]
    found = jv.clusterwise.cluster(rv)
    assert_feasible(found)
    for unit in (1e-4, 252):
        assert_frame_equal(jv.clusterwise.cluster(rv * unit).labels, found.labels)


@pytest.mark.slow
def test_a_day_depends_on_its_own_values_alone():
    h = lognormal(6, 90, seed=2)
    h[2, 25:] = h[4, ::9] = np.nan
    together = cluster_days(h, 3)
    for day in (0, 2, 4):
        clear_cache()
        present = np.flatnonzero(~np.isnan(h[day]))[::-1]
        alone = cluster_days(h[[day]][:, present], 3)
        assert_array_equal(alone.memberships[0], together.memberships[day, present])
        for one, many in zip(alone[1:], together[1:], strict=True):
            assert_array_equal(one[0], many[day])
    assert_array_equal(np.isnan(together.memberships).any(axis=-1), np.isnan(h))


def test_the_batched_kernel_lowers_for_cuda(x64):
    fit = jax.vmap(
        lambda y: days.DayMixture(3).estimate(y, {"mask": y > 0}, None)[0].params.mixture
    )
    export = jax.export.export(jax.jit(fit), platforms=["cuda"])
    assert "callback" not in export(np.zeros((4, 32))).mlir_module()


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([2e-4] * 9, [1] * 9),
        ([0.0] * 9, [1] * 9),
        ([5.0], [1]),
        ([3.0, 1.0], [2, 1]),
        ([1.0, 9.0, 4.0], [1, 3, 2]),
        ([0.0] * 14 + [10, 50], [1] * 14 + [2, 3]),
        ([1.0] * 4 + [2.0] * 4, [1] * 4 + [2] * 4),
    ],
)
def test_degenerate_days(values, labels):
    for unit in (1, 3e-5):
        found = cluster(np.array(values) * unit)
        assert found.labels.iloc[0].tolist() == labels
        assert np.isfinite(found.loglik).all()
        assert_feasible(found)


@given(st.lists(st.sampled_from([0, 1, 1, 2, 3, 3.5, 10, 1e4, 1e13]), min_size=1, max_size=32))
def test_ties_share_their_memberships(values):
    found = cluster(values)
    assert_feasible(found)
    soft = pd.concat(found.memberships).T
    assert_allclose(soft.sum(axis=1), 1)
    assert (soft.groupby(np.array(values)).nunique() == 1).all(axis=None)
    assert (found.labels == 0).sum(axis=None) <= len(values) // 4


def test_transitions_skip_an_assets_gaps():
    rows = [[1, 4, 9], [np.nan] * 3, [1, 9, 4], [9, 4, 1]]
    found = jv.clusterwise.cluster(pd.DataFrame(rows, columns=list("abc")))
    assert found.labels.iloc[1].isna().all()
    assert found.weights.iloc[1].isna().all()
    counts = [[0, 0, 0, 0], [0, 1, 0, 1], [0, 1, 0, 1], [0, 0, 2, 0]]
    assert found.transitions().to_numpy().tolist() == counts
    assert found.transitions("a", normalize=True).loc[1].tolist() == [0, 0.5, 0, 0.5]
    assert_allclose(found.summary()["share"], [0, 1 / 3, 1 / 3, 1 / 3])


def test_small_panels_warn():
    with pytest.warns(jv.JaxvolWarning, match="typical day has 18 assets"):
        cluster(EXAMPLE)


@pytest.mark.parametrize(
    ("values", "groups", "message"),
    [
        ([1, -1], 3, "for B on 2024-01-02 is negative"),
        ([np.inf, 1], 3, "for A on 2024-01-02 is infinite"),
        ([np.nan, np.nan], 3, "no values"),
        ([1, 2], 0, "whole number"),
        ([1, 2], [], "empty"),
    ],
)
def test_bad_input(values, groups, message):
    table = pd.DataFrame([values], pd.to_datetime(["2024-01-02"]), ["A", "B"])
    with pytest.raises(jv.InputError, match=message):
        jv.clusterwise.cluster(table, groups)


@pytest.mark.parametrize(
    "limits",
    [
        {"min_std": 0.3},
        {"min_std": 0, "variance_floor": 1e-9},
        pytest.param({"separation": 4.0}, marks=pytest.mark.slow),
    ],
)
def test_the_limits_hold_and_bind(limits):
    h = lognormal(12, 30)
    usual, found = cluster(h), jv.clusterwise.cluster(h, **limits)
    assert found.scale.equals(usual.scale)
    floor = np.maximum(
        limits.get("min_std", 0.1) * found.scale, limits.get("variance_floor", 0) ** 0.5
    )
    assert found.stds.div(floor, axis=0).min(axis=None) == pytest.approx(1)
    gaps = found.means.rsub(found.noise_bounds["lower"], axis=0) / found.stds
    assert gaps.min(axis=None) == pytest.approx(limits.get("separation", LAMBDA))
    for day, values in enumerate(h):
        densities = weighted_densities(found, day, values)
        assert_allclose(found.loglik[day], np.log(densities.sum(axis=1)).sum())
    assert found.loglik.sum() < usual.loglik.sum()


@pytest.mark.slow
def test_without_noise_it_is_a_gaussian_mixture():
    from sklearn.mixture import GaussianMixture

    h = 1e4 * lognormal(8, 30)
    found = jv.clusterwise.cluster(h, 2, noise=False, min_std=1e-3)
    assert list(found.weights) == list(found.memberships) == list(found.summary().index) == [1, 2]
    assert found.noise_bounds.isna().all(axis=None)
    assert found.transitions().to_numpy().sum() == 7 * 30
    assert_allclose(found.bic[2], 5 * np.log(30) - 2 * found.loglik)
    peer = GaussianMixture(2, tol=1e-9, reg_covar=1e-5, max_iter=2000, n_init=3, random_state=0)
    gaps = found.loglik - [30 * peer.fit(x).score(x) for x in h[..., None]]
    assert gaps.min() > -1e-3
    assert (gaps < 1e-3).any()  # On other days the peer misses a narrow group.


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"min_std": 0}, "min_std or variance_floor must be above 0"),
        ({"separation": -1}, "separation must be a number of at least 0"),
        ({"separation": 3, "noise": False}, "needs noise=True"),
        ({"noise": "no"}, "noise must be True or False"),
    ],
)
def test_bad_limits(limits, message):
    for call in (jv.CWGARCH, lambda **x: jv.clusterwise.cluster([EXAMPLE], **x)):
        with pytest.raises(jv.InputError, match=message):
            call(**limits)
