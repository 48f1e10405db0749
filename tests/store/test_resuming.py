"""A run made with a loss function or an optimizer resumes under another JAX."""

import json

import jax.numpy as jnp
import optax
import pytest
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.store.specification import describe_loss, describe_optimizer, same_values
from tests.cases import market

RETURNS = market(2, 256)["returns"]
ADAM = optax.adam(0.003)


def qlike(proxy, variance):
    return jnp.log(variance) + proxy / variance


def backtest(out, **options):
    return jv.backtest({"m": jv.EWMA(None)}, RETURNS, window=250, out=out, **options)


def rewrite(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_record_depends_on_values_and_not_on_how_they_are_traced():
    spelled_out = optax.chain(optax.scale_by_adam(), optax.scale(0.001), optax.scale(-3.0))
    assert same_values(describe_optimizer(spelled_out), describe_optimizer(ADAM))
    late_change = optax.adam(optax.piecewise_constant_schedule(0.003, {2500: 0.5}))
    for other in (late_change, optax.adam(0.003, b2=0.99), optax.lbfgs(), jv.projected_newton()):
        record = json.loads(json.dumps(describe_optimizer(other), allow_nan=False))
        assert same_values(record, describe_optimizer(other))
        assert not same_values(record, describe_optimizer(ADAM))
    assert same_values(describe_loss(qlike), describe_loss(lambda p, h: p / h - jnp.log(1 / h)))


def test_losses_of_matrices_are_told_apart():
    first, second = (
        describe_loss(lambda o, s, k=k: jnp.trace(jnp.linalg.solve(s, o)) ** k) for k in (1, 2)
    )
    assert first != second


@pytest.mark.parametrize(
    ("key", "made", "same", "other", "record"),
    [
        ("optimizer", ADAM, ADAM, optax.adam(0.0003), "0123456789abcdef"),
        (
            "loss",
            qlike,
            lambda forecast, outcome: qlike(outcome, forecast),
            lambda p, h: (p - h) ** 2,
            {"function": "0123456789abcdef"},
        ),
    ],
    ids=["optimizer", "loss"],
)
@pytest.mark.slow
def test_a_digest_from_another_jax_is_checked_by_refitting(
    tmp_path, key, made, same, other, record
):
    expected = backtest(tmp_path, **{key: made}).forecasts("m")
    for changes in ({}, {key: record}):
        rewrite(tmp_path, **changes)
        with pytest.raises(jv.InputError, match=f"differs from this one in its {key}"):
            backtest(tmp_path, **{key: other})
        assert_frame_equal(backtest(tmp_path, **{key: same}).forecasts("m"), expected)
