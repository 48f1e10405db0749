import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from jaxvol.backends import ffi, lanes
from jaxvol.backends.lanes import fold, lanewise, when

pytestmark = pytest.mark.usefixtures("x64")


def by_scan(step, carry, rows, start=0, length=None):
    rows = jax.tree.map(lambda x: x[start:][:length], rows)
    return lax.scan(lambda carry, row: (step(carry, row), None), carry, rows)[0]


def run(function, *arguments, native=True):
    lowered = jax.jit(lambda *xs: function(*xs)).lower(*arguments)
    assert bool(ffi.TARGET.search(lowered.as_text())) == native
    return lowered.compile()(*arguments)


def recursion(weights):
    """Neither associative nor commutative, with vectors, an integer, a flag and a branch."""

    def step(carry, row):
        lags, count, flag = carry
        new = jnp.tanh(weights @ lags) + jnp.where(row["on"], jnp.sum(row["x"]), 0.0)
        return jnp.roll(lags, 1).at[0].set(new), count + row["on"].astype(int), flag ^ row["on"]

    return step


RNG = np.random.default_rng(0)
CARRY = (np.array([1.0, 2.0, 3.0]), np.int64(5), np.True_)
ROWS = {"x": RNG.normal(size=(90, 2)), "on": RNG.random(90) < 0.7}
WEIGHTS = RNG.uniform(-0.3, 0.3, (11, 3))
STARTS, LENGTHS = RNG.integers(50, size=11), np.array([40, 0, 1, 17, 40, 0, 33, 2, 40, 17, 39])


def in_lanes(weights, start, length):
    return fold(recursion(weights), CARRY, ROWS, start, length, most=40)


@pytest.mark.parametrize("way", ["vectorised", "fused", "plain"])
def test_lanes_fold_their_own_rows_on_every_path(way, monkeypatch):
    monkeypatch.setattr(lanes.Fold, "vectorised", getattr(lanes.Fold, way))
    found = run(jax.vmap(in_lanes), WEIGHTS, STARTS, LENGTHS, native=way == "vectorised")
    for i, (weights, start, length) in enumerate(zip(WEIGHTS, STARTS, LENGTHS, strict=True)):
        lags, count, flag = CARRY
        for x, on in zip(ROWS["x"][start:][:length], ROWS["on"][start:], strict=False):
            new = np.tanh(weights @ lags) + on * x.sum()
            lags, count, flag = np.append(new, lags[:-1]), count + on, flag ^ on
        assert_allclose(found[0][i], lags, rtol=0, atol=1e-14)
        assert (found[1][i], found[2][i]) == (count, flag)


def test_a_lane_does_not_feel_its_place_or_the_vector_width(monkeypatch):
    together = run(jax.vmap(in_lanes), WEIGHTS, STARTS, LENGTHS)[0]
    backwards = run(jax.vmap(in_lanes), WEIGHTS[::-1], STARTS[::-1], LENGTHS[::-1])[0]
    assert_array_equal(backwards[::-1], together)
    assert_array_equal(run(in_lanes, WEIGHTS[3], STARTS[3], LENGTHS[3])[0], together[3])
    narrow = ffi.host()._replace(vector_bytes=16)
    monkeypatch.setattr(ffi, "host", lambda: narrow)
    assert_array_equal(run(jax.vmap(in_lanes), WEIGHTS, STARTS, LENGTHS)[0], together)


def test_only_the_lanes_that_want_it_are_sure_of_the_last_array():
    def sums(start, wanted):
        step = lambda carry, x: (carry[0] + x, carry[1] + x * x)  # noqa: E731
        return fold(step, (0.0, 0.0), np.arange(99.0), start, most=3, wants_last=wanted)

    starts, wanted = np.arange(40), np.arange(40) % 13 == 5
    total, squares = run(jax.vmap(sums), starts, wanted)
    assert_array_equal(total, 3 * starts + 3)
    assert_array_equal(squares[wanted], (3 * starts**2 + 6 * starts + 5)[wanted])
    assert squares[-1] == 0


def test_nested_vmaps_over_rows_and_over_weights():
    panel = RNG.normal(size=(20, 3))

    def both(loop):
        one = lambda w, x: loop(lambda c, x: w * c + x, jnp.zeros(()), x)  # noqa: E731
        return jax.vmap(jax.vmap(one, (None, 1)), (0, None))

    assert_allclose(run(both(fold), WEIGHTS[:, 0], panel), both(by_scan)(WEIGHTS[:, 0], panel))


def test_rows_past_the_end_are_never_read():
    total = lambda start, length: fold(jnp.add, 0.0, np.arange(10.0), start, length, most=4)  # noqa: E731
    found = run(jax.vmap(total), np.array([-5, 10**6, 2]), np.array([4, 10**6, -1]))
    assert found.tolist() == [0 + 1 + 2 + 3, 6 + 7 + 8 + 9, 0]


UNARY = [
    *(jnp.tanh, jnp.sin, jnp.abs, jnp.sign, jnp.arctan, jax.nn.sigmoid, jax.nn.softplus, lax.erf),
    *(lambda x: jnp.exp(-x * x), lambda x: jnp.log1p(x**2), lambda x: jnp.sqrt(1 + x * x)),
    *(lambda x: jnp.clip(x, -1, 2), lambda x: x[::-1], jnp.cumsum, lambda x: x[jnp.argmax(x)] + x),
    *(lambda x: lax.lgamma(2 + x**2), lambda x: lax.digamma(0.1 + x**2), jax.nn.softmax),
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum),
    *(lambda a, b: a / (1 + b * b), lambda a, b: jnp.where(a > b, a, 0.5)),
    *(lambda a, b: (1 + a * a) ** jnp.tanh(b), lambda a, b: jnp.outer(a, b) @ a / 9),
]


@pytest.mark.parametrize("seed", range(8))
def test_random_steps_equal_their_scan(seed):
    dtype, tolerance = (np.float32, 1e-3) if seed % 4 == 3 else (np.float64, 1e-10)

    def step(weights, carry, row):
        rng, values = np.random.default_rng(seed), [weights, carry, row]
        for _ in range(12):
            a, b = (values[i] for i in rng.integers(len(values), size=2))
            values += [rng.choice(UNARY)(a), rng.choice(BINARY)(values[-1], b)]
        return jnp.tanh(sum(values) / 100)

    def program(loop):
        rows = np.random.default_rng(seed).normal(size=(12, 3)).astype(dtype)
        return jax.vmap(lambda w: loop(functools.partial(step, w), w, rows))

    weights = WEIGHTS.astype(dtype)
    expected = jax.jit(program(by_scan))(weights)
    assert_allclose(run(program(fold), weights), expected, rtol=tolerance, atol=tolerance)


def test_elementary_functions_to_the_last_digits_and_at_the_edges():
    sizes = np.concatenate([np.geomspace(1e-300, 1e300, 601), np.linspace(0.01, 30, 1999)])
    x = np.concatenate([sizes, -sizes, [0, 1, -1, 709.7, 710, -707, np.inf, -np.inf, np.nan]])
    names = ("exp", "log", "log1p", "expm1", "tanh")
    functions = [getattr(lax, name) for name in (*names, "logistic", "digamma")]
    powers = (0.0, 3.0, -2.0, 0.5)

    def each(x):
        return [f(x) for f in functions], [lax.pow(x, y + 0 * np.float64(1)) for y in powers]

    found, raised = run(jax.vmap(lambda x: lanewise(each, x)), x)
    with np.errstate(all="ignore"):
        expected = [*(getattr(np, name)(x) for name in names), special.expit(x)]
        for one, right in zip(found, expected, strict=False):
            assert_allclose(one, right, rtol=1e-15, atol=1e-307)
        usual = (np.abs(x) > 1e-9) & (np.abs(x) < 1e9)
        assert_allclose(found[-1][usual], special.digamma(x[usual]), rtol=1e-11, atol=1e-14)
        for one, y in zip(raised, powers, strict=True):
            assert_allclose(one[usual | (x == 0)], x[usual | (x == 0)] ** y, rtol=1e-13)


def test_the_derivative_of_digamma():
    x = np.concatenate([np.geomspace(1e-6, 1e6, 200), -np.linspace(0.013, 20.4, 56)])
    found = run(jax.vmap(lambda x: lanewise(jax.grad(lax.digamma), x)), x)
    assert_allclose(found, special.polygamma(1, x), rtol=1e-11)


def test_a_fold_has_the_derivatives_of_its_scan():
    rows = RNG.normal(size=(12, 3))

    def total(loop, weights):
        def lane(w):
            return loop(lambda carry, row: jnp.tanh(w * carry + row), w, rows)

        return jnp.sum(jax.vmap(lane)(weights))

    for derivative in (jax.grad, jax.jacfwd):
        found, expected = (derivative(functools.partial(total, x)) for x in (fold, by_scan))
        assert_allclose(jax.jit(found)(WEIGHTS), expected(WEIGHTS), rtol=1e-10)


def test_lanes_leave_nested_loops_at_their_own_times():
    def function(x, limit):
        def outer(state):
            inner = lax.while_loop(lambda y: y < limit, lambda y: 2 * y, state[0])
            return state[0] + 1, state[1] + lax.cond(inner > 9, jnp.sqrt, jnp.negative, inner)

        return lax.while_loop(lambda state: state[0] < 6, outer, (x, limit))[1], x.astype(np.int32)

    arguments = np.linspace(0.1, 7, 13), np.linspace(12, 1, 13)
    found = run(jax.vmap(lambda *xs: lanewise(function, *xs)), *arguments)
    assert_allclose(found, jax.vmap(function)(*arguments), rtol=1e-14)


def test_an_operation_without_a_scalar_form_falls_back():
    def step(carry, x):
        return jnp.sort(carry * 0.9 - x)[::-1]

    carry, rows = np.arange(3.0), RNG.normal(size=(20, 3))
    found = run(lambda c: (fold(step, c, rows), lanewise(step, c, rows[0])), carry, native=False)
    assert_allclose(found, (by_scan(step, carry, rows), step(carry, rows[0])))


def test_an_unknown_foreign_interface_is_recognised():
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    assert ffi.version_in(header) is not None
    for old, new in (
        ("MAJOR 0", "MAJOR 1"),
        ("XLA_FFI_Args args;", "int more; XLA_FFI_Args args;"),
        ("_Type type;", "_Type type; int more;"),
    ):
        assert ffi.version_in(header.replace(old, new)) is None


def test_a_step_that_changes_its_state_is_refused():
    with pytest.raises(TypeError, match="must keep the shapes"):
        fold(lambda carry, x: jnp.append(carry, x), jnp.zeros(1), jnp.ones(5))


def test_costly_work_is_skipped_under_vmap_unless_a_lane_needs_it():
    calls = []

    def root(x):
        def costly():
            jax.debug.callback(lambda: calls.append(1))
            return x**2

        return when(x > 1, costly, x)

    program = jax.jit(jax.vmap(jax.value_and_grad(root)))
    assert_allclose(program(np.array([0.5, 1.0])), [[0.5, 1], [1, 1]])
    jax.effects_barrier()
    assert not calls
    assert_allclose(program(np.array([0.5, 3.0])), [[0.5, 9], [1, 6]])
    jax.effects_barrier()
    assert calls
