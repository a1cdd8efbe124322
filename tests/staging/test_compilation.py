"""Transformations, the cache, and what the compiled program holds."""

import functools
import gc
import re
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax import Status
from cgjax.staging import cache
from tests.problems import quadratic, rosenbrock


def test_second_call_traces_once_and_compiles_nothing(compilations):
    traces = []

    def fun(x, centre, weight):
        traces.append(1)
        return weight * jnp.sum((x - centre) ** 2)

    cgjax.minimize(fun, np.zeros(2), (np.ones(2), 2.0), tol=1e-6)
    assert len(traces) == 1 and compilations
    compilations.clear()
    result = cgjax.minimize(fun, np.ones(2), (np.array([3.0, 4]), 5.0), tol=1e-9, maxiter=50)
    assert len(traces) == 2 and not compilations
    np.testing.assert_allclose(result.x, [3, 4])


def test_new_functions_over_new_data_compile_nothing_and_leave_nothing(compilations):
    def loss_over(data, c):
        @jax.custom_jvp
        def shifted(x):
            return x - data[0]

        shifted.defjvp(lambda x, t: (shifted(*x), t[0]))

        @jax.jit
        def centre():
            total = jax.lax.scan(lambda total, v: (total + c * v, None), 0.0, data)[0]
            solved = jax.scipy.sparse.linalg.cg(lambda v: data * v, c * data)[0]
            total = jax.lax.while_loop(lambda v: v < c, lambda v: v + c, total)
            return jax.lax.cond(total > 0, lambda: total + solved[1], lambda: c)

        def loss(x):
            jax.debug.callback(lambda: data)
            noise = jax.random.uniform(jax.random.key(int(c)))
            return (shifted(x) - jax.nn.relu(jax.checkpoint(centre)()) - jnp.floor(noise)) ** 2

        return loss

    for index, c in enumerate((1.5, 2.5, 3.5)):
        data = jnp.asarray(np.full(4, c))
        watched = weakref.ref(data)
        compilations.clear()
        result = cgjax.minimize(loss_over(data, c), 0.0, method="fr", tol=1e-9)
        assert bool(compilations) == (index == 0)
        assert float(result.x) == pytest.approx(4 * c**2 + 2 * c)
        del data
        gc.collect()
        assert watched() is None


def test_an_unrolled_loop_shares_its_equal_numbers_and_still_takes_new_ones(compilations):
    def loss(x, even, odd):
        return sum((x - (odd if turn % 2 else even)) ** 2 for turn in range(200))

    for even, odd, compiles in [(3.0, 3.0, True), (3.0, 5.0, True), (7.0, 9.0, False)]:
        compilations.clear()
        result = cgjax.minimize(functools.partial(loss, even=even, odd=odd), 0.0, tol=1e-9)
        assert float(result.x) == pytest.approx((even + odd) / 2)
        assert bool(compilations) == compiles


def test_equal_rules_of_the_users_own_share_a_compilation(compilations):
    for _ in range(2):
        compilations.clear()
        method = cgjax.Method(lambda p: p.g_g / p.d_y)
        result = cgjax.minimize(quadratic, np.zeros(3), method=method, tol=1e-9)
    assert result.success and not compilations


def test_python_numbers_that_must_be_concrete():
    def fun(x, count, label):
        return jnp.sum((x[:count] - len(label)) ** 2)

    for count, expected in ((2, [3, 3, 0]), (1, [3, 0, 0])):
        result = cgjax.minimize(fun, np.zeros(3), (count, "abc"), method="fr", tol=1e-9)
        np.testing.assert_allclose(result.x, expected)


def test_large_integers_and_long_lists_in_args():
    def fun(x, count, data):
        return (x - count**4 / 1e20) ** 2 + jnp.mean((x - data) ** 2)

    result = cgjax.minimize(fun, 0.0, (100_000, [3.0] * 1000), method="fr", tol=1e-9)
    assert result.x == pytest.approx(2)


def test_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "CAPACITY", 3)
    for size in range(1, 6):
        jax.eval_shape(lambda x: cgjax.minimize(quadratic, x), np.zeros(size))
    assert len(cache._entries) == 3


def test_lanes_are_independent_and_silent(capfd):
    def solve(a):
        return cgjax.minimize(lambda x: (x - a) ** 2, 0.0, memory=0)

    centres = np.array([1, np.nan, 3])
    batch = jax.jit(jax.vmap(solve))(centres)
    assert list(batch.status) == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    assert "2 of 3: Converged" in batch.message
    _, solo = jax.lax.scan(lambda _, a: (None, solve(a)), None, centres)
    for name in ("x", "fun", "status", "nit", "nfev", "njev"):
        np.testing.assert_allclose(getattr(batch, name), getattr(solo, name), atol=1e-20)
    assert capfd.readouterr() == ("", "")


def test_finished_lanes_stay_as_they_ended():
    starts = np.random.default_rng(0).uniform(-2, 2, (2, 3, 4))
    limits = np.array([[3, 1000, 0], [1000, 7, 1000]])

    def solve(x0, maxiter):
        return cgjax.minimize(rosenbrock, x0, tol=1e-6, maxiter=maxiter)

    batch = jax.vmap(jax.vmap(solve))(starts, limits)
    for lane in np.ndindex(2, 3):
        solo = solve(starts[lane], limits[lane])
        assert (batch.nit[lane], batch.nfev[lane]) == (solo.nit, solo.nfev)
        np.testing.assert_allclose(batch.x[lane], solo.x, atol=1e-8)


@pytest.mark.parametrize("memory", [None, 0])
def test_one_copy_of_the_gradient(memory):
    solve = jax.jit(lambda x: cgjax.minimize(lambda x: jnp.sum(jnp.sin(x)), x, memory=memory))
    assert solve.lower(np.zeros(5)).as_text().count("stablehlo.cosine") == 1


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_million_unknowns_take_eight_vectors(tol):
    x = jax.ShapeDtypeStruct((10**6,), jnp.float64)

    def working_bytes(function):
        return jax.jit(function).lower(x).compile().memory_analysis().temp_size_in_bytes

    def fun(x):
        return jnp.sum((x - 1) ** 4)

    solve = working_bytes(lambda x: cgjax.minimize(fun, x, tol=tol).x)
    assert solve - working_bytes(jax.value_and_grad(fun)) <= 8 * 8 * 10**6


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "solve",
    [
        lambda x: cgjax.minimize(rosenbrock, x, history=True),
        lambda x: cgjax.minimize(rosenbrock, x, method="CG", bounds=(0, 2)),
        lambda x: cgjax.root(jnp.sin, x),
        jax.grad(lambda p: cgjax.minimize(lambda x: rosenbrock(x - p), p).x.sum()),
    ],
)
def test_lowers_for_accelerators_at_full_precision(platform, solve):
    arrays = jax.jit(lambda x: jax.tree.leaves(solve(x)))
    text = jax.export.export(arrays, platforms=[platform])(np.zeros(50, np.float32)).mlir_module()
    code = [line for line in text.splitlines() if not line.startswith("#loc")]
    assert any("stablehlo.while" in line for line in code)
    calls = [line for line in code if "custom_call" in line or "stablehlo.send" in line]
    assert all(re.search("(?i)getrf|lu_pivots|LuDecomposition", line) for line in calls)
    assert all("[HIGHEST, HIGHEST]" in line for line in code if "dot_general" in line)
