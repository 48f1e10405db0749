"""What a program written against a release relies on."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.data.examples import simulated_prices
from jaxvol.models.protocol import Solution
from tests.released.surface import signature, surface

RETURNS = jv.log_returns(simulated_prices(assets=4, days=263))


def accepts_every_call(old, new):
    """Old parameters keep their place, kind and default; new ones are optional."""
    old, new = ([tuple(x.split(" ", 2)) for x in side] for side in (old, new))
    positional = [x for x in old if x[1].startswith("POSITIONAL")]
    named = [x for x in old if x[1] == "KEYWORD_ONLY"]
    kept = {name: default for name, _, default in new}
    return (
        [x[0] for x in new[: len(positional)]] == [x[0] for x in positional]
        and all(name in kept and x in ("required", kept[name]) for name, _, x in positional + named)
        and all(x[2] != "required" or x[0] in {y[0] for y in old} for x in new)
    )


def test_the_comparison_of_signatures_can_fail():
    def old(a, b=1, *, c=2): ...

    assert accepts_every_call(signature(old), signature(lambda a, b=1, d=0, *, c=2: 0))
    for new in (lambda b, a=1, *, c=2: 0, lambda a, b=2, *, c=2: 0, lambda a, b=1, *, c=2, d: 0):
        assert not accepts_every_call(signature(old), signature(new))


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("*.json")), ids=lambda x: x.stem)
def test_every_released_name_and_signature_stands(path):
    released, now = json.loads(path.read_text()), surface()
    assert not set(released) - set(now)
    changed = [k for k, old in released.items() if old and not accepts_every_call(old, now[k])]
    assert not changed


class Average(jv.Model):
    """Written as release 8b50152 allowed, with every hook that it had on the host."""

    direct = True
    constants = ("floor",)
    chain = 4
    calls = []  # noqa: RUF012

    def prepare(self, panel, schedule, first_stage):
        smooth = first_stage(jv.EWMA(), panel, schedule)
        assert first_stage.devices and len(smooth.solution.status) == len(smooth.lanes)
        panel = super().prepare(panel, schedule, first_stage)
        return panel.replace(notes={"least": np.nanmin(np.abs(panel.returns[:10]), axis=0)})

    def before_estimation(self, panel, first_stage):
        super().before_estimation(panel, first_stage)
        self.calls.append(panel.notes["least"].shape)

    def window_inputs(self, panel, window):
        return {"floor": panel.notes["least"][window.asset] ** 2}

    def known_at(self, panel, time):
        later = panel.dates >= np.datetime64(time)
        return panel.replace(returns=np.where(later[:, None], np.nan, panel.returns))

    def notices(self, params, panel):
        return [f"{len(params.level)} levels for {len(panel.notes['least'])} assets"]

    def cold_start(self, y, inputs):
        return jnp.zeros(())

    def estimate(self, y, inputs, options, warm=None):
        level = jnp.sum(y**2) / jnp.sum(inputs["mask"]) + inputs["floor"]
        params = jv.Params(level=level, place=warm)
        return Solution(params, jv.Status.CONVERGED, jnp.nan * level, 1), warm + 1

    def begin(self, params, y, inputs):
        return ()

    def advance(self, params, state, y, row):
        return state, {"variance": params.level}

    def forecast(self, params, state, request, ahead):
        variance = jnp.full(len(request.horizons), params.level)
        return {"variance": variance, "mean": 0 * variance}


def test_a_released_subclass_of_model_keeps_its_hooks(tmp_path):
    def expected(rows):
        return (rows**2).mean() + RETURNS[:10].abs().min() ** 2

    Average.calls.clear()
    with pytest.warns(jv.JaxvolWarning, match="4 levels for 4 assets"):
        fit = jv.fit(Average(), RETURNS[:250], horizons=(2,))
    assert Average.calls == [(4,)]
    assert list(fit.forecast().variance.index) == [2]
    assert_allclose(fit.forecast(as_of=RETURNS.index[200]).variance.loc[2], expected(RETURNS[:200]))
    with pytest.warns(jv.JaxvolWarning, match="48 levels"):
        run = jv.backtest(Average(), RETURNS, window=250, out=tmp_path)
    assert_allclose(run.forecasts("average").iloc[3], expected(RETURNS[3:253]))
    assert list(run.params("average")["place"].unstack().iloc[:6, 0]) == [0, 1, 2, 3, 0, 1]
    assert_frame_equal(jv.load(tmp_path).params("average"), run.params("average"))


class Halved(jv.VarianceModel):
    """It wraps the inherited estimator, and leaves the other hooks alone."""

    def parameters(self):
        return [jv.Parameter("level", 1.0, lower=1e-8, units=2)]

    def step(self, params, state, shock, row):
        return state, params.level

    def estimate(self, y, inputs, options, warm=None):
        solution, warm = super().estimate(y, inputs, options, warm)
        params = solution.params.replace(level=solution.params.level / 2)
        return solution._replace(params=params), warm


def test_a_released_subclass_of_variance_model_keeps_its_estimator():
    fit = jv.fit(Halved(), RETURNS)
    assert_allclose(fit.params["level"], RETURNS.var(ddof=0) / 2, rtol=1e-6)
    with pytest.raises(jv.InputError, match="takes no as_of="):
        fit.forecast(as_of="2020-01-01")


def test_a_capability_counts_after_the_model_among_the_bases():
    class Hours(jv.protocol.Clocked):
        def known_at(self, panel, time):
            return time

    class Late(Halved, jv.protocol.Direct, Hours): ...

    assert Late().direct and Late().known_at(None, "noon") == "noon"
    assert not Halved().direct


def test_a_released_subclass_of_a_network_model_need_not_know_of_fixed():
    class Own(jv.NetworkGARCH):
        def __init__(self, network):
            super().__init__(network, intercept="targeted")

    network = jv.networks.Threshold(0.5)
    assert Own(network).for_kernels() == Own(jv.networks.Threshold(1.0))
