import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxvol.backends import hints
from jaxvol.backends.lanes import when
from jaxvol.backends.programs import Program
from jaxvol.solvers.penalized import largest_strength
from jaxvol.solvers.rows import with_entry

UNARY = """abs atan cbrt ceil cos digamma erf erfc exp exp2 expm1 floor is_finite lgamma log log1p
    logistic neg rsqrt sign sin sqrt square stop_gradient tan tanh"""
BINARY = "add atan2 div eq ge gt le lt max min mul ne pow sub"


def every_operation(x, y, i):
    square, flags = x.reshape(4, 4), x > y
    word = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return [
        *(getattr(lax, name)(x) for name in UNARY.split()),
        *(getattr(lax, name)(x, y) for name in BINARY.split()),
        [x**3, lax.clamp(y / 2, x, y), jnp.where(flags, x, 1), jnp.copy(x), x.astype(jnp.int32)],
        [(flags & ~(x > 1)) | (flags ^ (y > 1)), lax.shift_right_logical(word, word * 0 + 5)],
        [
            square.T,
            x[::-1],
            x[2:9:2],
            x[3],
            jnp.pad(x, 2),
            jnp.concatenate([x, y]),
            jnp.split(x, 2),
        ],
        [jnp.stack([x, y]), jnp.unstack(square), x[jnp.arange(3) + i], x[i]],
        [x.sum(), x.prod(), x.max(), x.min(), flags.any(), flags.all(), x.argmax(), x.argmin()],
        [x.cumsum(), with_entry(x, i, y[0]), jax.nn.relu(x - y)],
        [x @ y, square @ square, square @ y[:4], x.reshape(2, 2, 4) @ y.reshape(2, 4, 2)],
        [jnp.outer(x, y) @ jnp.outer(y, x), x[:4] @ square, jnp.einsum("ij,kj", square, square)],
        jax.grad(lambda x: jnp.sum(x * jnp.sin(x)))(x),
        lax.cond(i > 1, lambda: x, lambda: y),
        lax.while_loop(lambda x: x[0] < 50, lambda x: 2 * x, x),
        lax.scan(lambda total, x: (total + x, total), y[0], x),
        jax.vmap(lambda x: when(x > 1, lambda: 2 * x, x))(x),
        jax.custom_batching.sequential_vmap(jnp.sin)(x),
    ]


@pytest.fixture
def whole_programs(monkeypatch):
    """The programs that were compiled whole."""
    marked, programs = hints._marked, []

    def record(program, *arrays):
        programs.append(program)
        return marked(program, *arrays)

    monkeypatch.setattr(hints, "_marked", record)
    return programs


def run_on_cpu(function, arrays):
    return Program(function)(jax.devices("cpu")[0], *map(np.asarray, arrays))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_safe_operations_give_the_usual_results(dtype, whole_programs, x64):
    x, y = np.random.default_rng(0).uniform(0.2, 1.4, (2, 16)).astype(dtype)
    program, arrays = jax.jit(every_operation), (x, y, np.int32(2))
    found = run_on_cpu(program, arrays)
    for one, expected in zip(*map(jax.tree.leaves, (found, program(*arrays))), strict=True):
        assert one.dtype == expected.dtype
        assert_allclose(one, expected, rtol=200 * np.finfo(dtype).eps)
    if hints.IS_TESTED:
        untried = hints.SAFE_OPERATIONS - hints.operations_in(whole_programs[0])
        assert untried <= {"closed_call", "custom_vjp_call"}


def test_unused_empty_and_constant_arguments(whole_programs):
    def double(used, unused, empty, times):
        return lax.fori_loop(0, times, lambda _, x: 2 * x, used), empty, used, np.ones(2)

    arrays = (np.ones(3), np.ones(5), np.ones((0, 2)), 3)
    whole = run_on_cpu(jax.jit(double), arrays)
    assert len(whole_programs) == hints.IS_TESTED
    part = jax.jit(lambda: hints.natively(double, *arrays)[0])()
    assert whole[0].tolist() == part.tolist() == [8, 8, 8]
    assert whole[1].shape == (0, 2)


def test_other_operations_run_the_usual_way(whole_programs):
    program = jax.jit(lambda x: lax.cond(x[0] > 0, jnp.sort, jnp.negative, x))
    assert run_on_cpu(program, (np.array([3.0, 1, 2]),)).tolist() == [1, 2, 3]
    assert not whole_programs


@pytest.mark.parametrize("size", [4095, 4096, 1_000_000])
def test_sums_of_any_size(size):
    program, x = jax.jit(lambda x: (x * x).sum() + x.max()), np.ones(size)
    assert run_on_cpu(program, (x,)) == size + 1
    assert jax.jit(lambda x: hints.natively(program, x))(x) == size + 1


def test_a_hierarchical_penalty_on_many_series(x64):
    moment = np.zeros((36, 150))
    moment[0, 7] = 2.5
    assert_allclose(jax.jit(lambda x: largest_strength(x, True))(moment), 2.5)
