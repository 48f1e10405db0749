"""The conventions that every model keeps. A family joins by adding a module to tests/cases."""

import collections
import functools
import re
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxvol as jv
from jaxvol.backends import ffi, hints, unrolled
from jaxvol.backends.programs import Program
from jaxvol.engine import devices, stages
from jaxvol.engine.job import Job
from tests.cases import all_cases

CASES = {case.name: case for case in all_cases()}
REFIT_EVERY = 2
MANUAL = (Path(__file__).parents[1] / "docs" / "research.md").read_text()


@pytest.fixture(
    params=[
        pytest.param(name, marks=[pytest.mark.xdist_group(name), *[pytest.mark.slow] * case.slow])
        for name, case in CASES.items()
    ]
)
def case(request):
    """Its data are clean, so a warning fails the test."""
    case = CASES[request.param]
    if reason := case.exempt.get(request.node.originalname):
        pytest.skip(reason)
    with warnings.catch_warnings(action="error", category=jv.JaxvolWarning):
        if case.warns:
            warnings.filterwarnings("ignore", rf"(.*({case.warns}).*(\n|\Z))+\Z")
        yield case


def backtest(case, data, refit_every=REFIT_EVERY, **options):
    return jv.backtest(
        {"m": case.model},
        **data,
        window=case.window,
        refit_every=refit_every,
        horizons=case.horizons,
        **options,
    )


def fit(case, data):
    return jv.fit(case.model, **rows(data, 0, case.window), horizons=case.horizons)


def rows(data, start, stop):
    return {name: table.iloc[start:stop] for name, table in data.items()}


@functools.lru_cache(2)
def baseline(name):
    return backtest(CASES[name], CASES[name].data())


@functools.lru_cache(2)
def first_fit(name):
    return fit(CASES[name], CASES[name].data())


def forecasts(case, run, horizon=1):
    return run.forecasts("m", case.target, horizon)


def assert_close(actual, expected, rtol):
    assert np.isfinite(np.asarray(expected)).any()
    scale = np.nanmean(np.abs(expected))
    assert_allclose(actual, expected, rtol=rtol, atol=rtol * scale)


def test_every_exported_model_has_a_case():
    exported = [getattr(jv, name) for name in jv.__all__]
    models = {x for x in exported if isinstance(x, type) and issubclass(x, jv.Model)}
    assert models - {jv.Model, jv.VarianceModel} <= {type(case.model) for case in CASES.values()}


def test_forecasts_start_at_the_window(case):
    run, table = baseline(case.name), next(iter(case.data().values()))
    for horizon in case.horizons:
        found = forecasts(case, run, horizon)
        assert found.index.equals(table.index[case.window + horizon - 1 :])
        assert found.columns.equals(table.columns)
        assert np.isfinite(found).all(axis=None)
    assert run.status("m").isin(["converged", "boundary"]).all(axis=None)


def test_no_look_ahead(case):
    for cut in (case.window, case.window + 5):
        data = {name: table.copy() for name, table in case.data().items()}
        for table in data.values():
            table.iloc[cut:] = 3 * table.iloc[cut:].to_numpy()[::-1, ::-1]
        run = backtest(case, data)
        for horizon in case.horizons:
            before, after = (forecasts(case, x, horizon) for x in (baseline(case.name), run))
            known = cut - case.window + 1
            assert_frame_equal(after.iloc[:known], before.iloc[:known], check_exact=True)
            assert not np.allclose(after.iloc[known:], before.iloc[known:], rtol=1e-6, atol=0)


def test_units_do_not_matter(case):
    data = {name: x * (1e4 if name == "realized" else 100) for name, x in case.data().items()}
    found = forecasts(case, backtest(case, data))
    undo = {"variance": found / 1e4, "mean": found / 100}.get(case.target, found - np.log(1e4))
    assert_close(undo, forecasts(case, baseline(case.name)), case.rtol)


def test_column_order_does_not_matter(case):
    data = {name: x.iloc[:, np.roll(range(case.assets), 1)] for name, x in case.data().items()}
    expected = forecasts(case, baseline(case.name))
    assert_close(forecasts(case, backtest(case, data))[expected.columns], expected, case.rtol)


def test_block_size_does_not_matter(case, monkeypatch):
    estimate, blocks, found = Job.estimate, [], []

    def counted(job, block, device):
        blocks[-1] += job.model is case.model
        return estimate(job, block, device)

    monkeypatch.setattr(Job, "estimate", counted)
    for options in ({"block_size": 1}, {"block_size": 10_000, "workers": 1}):
        blocks.append(0)
        # A joint model has a lane for each window, and two blocks need more than a chain of them.
        every = 1 if case.model.joint and case.model.chain > 1 else REFIT_EVERY
        found.append(forecasts(case, backtest(case, case.data(), every, **options)))
    assert_frame_equal(*found, check_exact=True)
    assert blocks[0] > blocks[1] == 1


def test_a_fit_and_its_update_agree_with_the_backtest(case):
    run, result = baseline(case.name), first_fit(case.name)
    new = rows(case.data(), case.window, case.window + 1)
    updated = result.update(new.pop("returns", None), **new)
    assert_frame_equal(updated.params, result.params)
    for origin, each in enumerate((result, updated)):
        forecast = each.forecast(paths=1000).target(case.target)
        for horizon in case.horizons:
            expected = forecasts(case, run, horizon).iloc[origin]
            assert_close(forecast.loc[horizon], expected, 10 * case.rtol)


def test_missing_days(case):
    data = {name: table.copy() for name, table in case.data().items()}
    for table in data.values():
        table.iloc[[0, 1, 2, 40, 41, 100], 0] = np.nan
    forecast = fit(case, data).forecast(paths=1000).target(case.target)
    assert np.isfinite(forecast).all(axis=None)
    if not case.model.joint:
        alone = {name: x.iloc[: case.window, :1].dropna() for name, x in data.items()}
        expected = fit(case, alone).forecast(paths=1000).target(case.target)
        assert_close(forecast.iloc[:, :1], expected, case.rtol)


def test_a_constant_column_does_not_hide(case):
    data = {name: table.copy() for name, table in case.data().items()}
    for table in data.values():
        table.iloc[:, 1] = 1e-4
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    with pytest.warns(jv.JaxvolWarning, match="constant"):
        result = fit(case, data)
    if not case.model.joint:
        assert result.status.iloc[1] == "constant"
        assert result.params.iloc[1].isna().all()
        assert result.status.drop(result.assets[1]).isin(["converged", "boundary"]).all()


def test_save_and_load(case, tmp_path):
    result, run = first_fit(case.name), baseline(case.name)
    result.save(tmp_path / "fit")
    loaded = jv.load(tmp_path / "fit")
    assert loaded.model == case.model
    assert_frame_equal(loaded.params, result.params, check_exact=True)
    assert_series_equal(loaded.common, result.common, check_exact=True)
    assert_series_equal(loaded.status, result.status)
    assert_frame_equal(*(x.forecast(paths=1000).target(case.target) for x in (loaded, result)))

    run.save(tmp_path / "run")
    reopened = jv.load(tmp_path / "run")
    assert_frame_equal(forecasts(case, reopened), forecasts(case, run), check_exact=True)
    assert_frame_equal(reopened.params("m"), run.params("m"), check_exact=True)
    assert_frame_equal(reopened.status("m"), run.status("m"))


def lane_arrays(model, params, y, inputs):
    return y, inputs


def first_window(case):
    arrays = first_fit(case.name).apply(lane_arrays)
    return arrays if case.model.joint else jax.tree.map(lambda x: x[0], arrays)


@pytest.mark.slow
def test_jit_vmap_and_grad(case, x64):
    """One compiled program solves and filters three nearby data sets, with derivatives."""
    model, result = case.model, first_fit(case.name)
    y, inputs = first_window(case)
    direction = np.random.default_rng(0).normal(size=y.shape)

    def last_fitted(step):
        bend = jnp.exp(step * direction)
        bent = {k: x * bend if k == "realized" else x for k, x in inputs.items()}
        solution = jv.solve(model, y * bend, bent, horizons=case.horizons)
        path = model.filter(solution.params, y * bend, bent).paths[case.target]
        return jnp.sum(path[case.window - 1])

    step = 1e-5
    program = jax.jit(
        jax.vmap(jax.value_and_grad(last_fitted)), compiler_options=hints.OLDER_EMITTERS
    )
    values, slopes = program(np.array([0, step, -step]))
    last = pd.DataFrame(result.fitted(case.target)).iloc[-1]
    assert_close(values[0], last.sum() if model.joint else last.iloc[0], case.rtol)
    assert_allclose(slopes[0], (values[1] - values[2]) / (2 * step), rtol=100 * case.rtol)


REFUSED = re.findall(r"^\| (`.*`) \| (`.*`) \|", MANUAL.partition("## What is refused")[2], re.M)


@pytest.mark.slow
def test_other_losses_and_optimisers(case, x64):
    """Each finds a minimum of its loss, or else is refused with a reason that the manual lists."""
    model, name = case.with_free_parameters or case.model, type(case.model).__name__
    if case is not next(x for x in CASES.values() if type(x.model) is type(model)):
        pytest.skip("another case has this class")
    (y, inputs), usual = first_window(case), first_fit(case.name).core_params()
    usual = usual if model.joint else jax.tree.map(lambda x: x[0], usual)
    if "strength" in model.constants:  # A penalised fit need not have the lowest loss.
        inputs = {**inputs, "strength": np.zeros(())}
    refused = "".join(cells for models, cells in REFUSED if f"`{name}`" in models)
    cells = {"qlike": {"loss": "qlike"}, "mse": {"loss": "mse"}}
    cells["optimizer"] = {"optimizer": optax.lbfgs()}
    for cell in [x for x in cells if x in refused]:
        with pytest.raises(jv.InputError, match=r"(so|because|as) \w+ "):
            jv.solve(model, y, inputs, horizons=case.horizons, **cells.pop(cell))
    if {"qlike", "optimizer"} <= set(cells):  # One program serves both.
        cells["qlike"] |= cells.pop("optimizer")

    def solved(options, y, inputs):
        solution = jv.solve(model, y, inputs, horizons=case.horizons, **options)
        both = jv.Params(**{k: jnp.stack([x, usual[k]]) for k, x in solution.params.items()})
        loss = functools.partial(model.loss, y=y, inputs=inputs, loss=options.get("loss"))
        return solution.status, jax.vmap(loss)(both)

    for options in cells.values():
        program = jax.jit(functools.partial(solved, options), compiler_options=hints.OLDER_EMITTERS)
        status, (found, before) = program(y, inputs)
        assert status <= jv.Status.BOUNDARY, options
        # An optimiser's error in a first step reaches the second step's loss in full.
        slack = (1e-6 if case.in_two_steps else 1e-7) if "optimizer" in options else 1e-9
        assert found <= before + slack * abs(before), options


@pytest.mark.slow
def test_every_kernel_is_strictly_typed_and_lowers_for_cuda(case, monkeypatch):
    """No kernel mixes dtypes or ranks by accident, or needs a CPU. Nothing is run."""
    lowered = collections.defaultdict(set)

    def lower(program, device, *arrays):
        kernel = jax.jit(functools.partial(program.function, *program.static))
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            traced = kernel.trace(*arrays)
        module = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert not ffi.TARGET.search(module)
        assert not re.search("callback|lapack", module)
        if jax.tree.leaves(traced.out_info):  # A model may have no properties to report.
            assert ("xf64" in module) == jax.config.jax_enable_x64
        is_task = program.function.__name__ == "task_kernel"
        lowered[arrays[0].y.dtype.name].add(type(program.static[0]).__name__ if is_task else "fit")
        return jax.tree.map(lambda x: np.full(x.shape, 0.5).astype(x.dtype), traced.out_info)

    known = first_fit(case.name)
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    monkeypatch.setattr(Program, "__call__", lower)
    monkeypatch.setattr(stages, "_remembered", type(stages._remembered)())
    monkeypatch.setattr(devices, "kind_of", lambda _: devices.Kind(True, 1 << 34))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(unrolled, "MOST_ROWS_AT_ONCE", 1)
    for dtype in case.model.precisions:
        backtest(case, case.data(), dtype=dtype, workers=1)
        assert lowered[dtype] >= {"fit", "RollingForecasts"}
    result = jv.Fit(known._data, known._estimates, known._options)
    result.summary(), result.forecast(), result.fitted(case.target)
    expected = {"StandardErrors", "Properties", "FinalForecast", "FittedPaths"}
    if case.inputs == ("returns",) and case.target == "variance":
        result.simulate(shocks=np.zeros((2, case.assets)))
        expected.add("Scenarios")
    assert lowered["float64"] >= expected
