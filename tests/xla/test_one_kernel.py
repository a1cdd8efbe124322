"""Solves give the same results as one kernel and without it, and take the route that suits them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax import Status
from cgjax.xla import switches
from tests.problems import rosenbrock

pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu" or jax.device_count() > 1, reason="These are for one CPU device."
)

RNG = np.random.default_rng(0)
STARTS, MATRIX = RNG.uniform(0.5, 1.5, (3, 4)), RNG.normal(size=(16, 16))
INDICES = np.array([0, 3, 3, 1, 2])


def is_kernel(lowered):
    return "xla_cpu_small_call" in lowered.as_text()


@jax.custom_jvp
def on_the_host(x):
    return jax.pure_callback(np.sin, jax.typeof(x), x, vmap_method="expand_dims")


on_the_host.defjvp(lambda x, dot: (on_the_host(*x), jnp.cos(*x) * dot[0]))

# Each term comes with whether a solve that has it can be one kernel.
TERMS = {
    "indexing": (lambda x: x[INDICES].at[1].set(x[0]) ** 2, True),
    "matrix products": (lambda x: jnp.tanh(jnp.tile(x, (16, 4)) @ MATRIX / 9) / 30, True),
    "a long sum": (lambda x: jnp.cos(jnp.tile(x, 1024)) / 1024, True),
    "inner loops": (lambda x: jax.lax.scan(lambda c, v: (jnp.sin(c + v),) * 2, 0.0, x)[1], True),
    "sorting": (lambda x: jnp.sort(x + np.arange(4.0)) ** 2 * np.arange(4.0) / 9, False),
    "linear algebra": (lambda x: jnp.linalg.cholesky(jnp.outer(x, x) + jnp.eye(4)), False),
    "FFTs": (lambda x: jnp.abs(jnp.fft.fft(x) + 9) / 9, False),
    "random numbers": (lambda x: x * jax.random.normal(jax.random.key(0), (4,)), False),
    "callbacks": (on_the_host, False),
}


@pytest.mark.parametrize("name", TERMS)
def test_both_routes_agree(name):
    term, suits = TERMS[name]

    def fun(x):
        return jnp.sum(4 * (x - 1) ** 2 + x**4) + jnp.sum(term(x))

    # The first solve is cut short, to show that the two routes take the same steps.
    batch = jax.jit(jax.vmap(lambda x0, n: cgjax.minimize(fun, x0, tol=1e-9, maxiter=n)))
    arguments = STARTS, np.array([3, 99, 99])
    on = batch.lower(*arguments)
    assert is_kernel(on) == suits
    result = on.compile()(*arguments)
    assert list(result.success) == [False, True, True]
    assert np.abs(jax.jit(jax.grad(fun))(result.x[1])).max() < 2e-9
    if suits:
        with switches.without("one kernel"):
            off = batch.lower(*arguments)
        assert not is_kernel(off)
        expected = off.compile()(*arguments)
        np.testing.assert_allclose(result.x, expected.x, atol=1e-9)
        assert result.nfev[0] == expected.nfev[0]


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_both_routes_agree_on_rough_and_overflowing_problems(precision):
    landscapes = [
        lambda x: jnp.sum((x - 0.2) ** 2 - 0.01 * jnp.log(x)),
        lambda x: jnp.where((x > 0).all(), jnp.sum(jnp.cumsum(x - 0.1) ** 2), 1e10),
        lambda x: jnp.sum(jnp.exp(60 * x) - 120 * x),
        lambda x: jnp.sum((x[1:] - x[0]) ** 2) - jnp.exp(x[3]),
        lambda x: jnp.sum(jnp.sqrt(-x)),
    ]

    def solve(x0, index):
        return cgjax.minimize(lambda x: jax.lax.switch(index, landscapes, x), x0)

    batch = jax.jit(jax.vmap(jax.vmap(solve, (0, None)), (None, 0)))
    arguments = (0.8 * STARTS).astype(precision), np.arange(len(landscapes))
    on = batch.lower(*arguments)
    with switches.without("one kernel"):
        off = batch.lower(*arguments)
    assert is_kernel(on) and not is_kernel(off)
    expected = [Status.CONVERGED] * 3 + [Status.UNBOUNDED, Status.NON_FINITE]
    minima = np.array([0.1 + 0.015**0.5, 0.1, np.log(2) / 60])
    for route in (on, off):
        result = route.compile()(*arguments)
        np.testing.assert_array_equal(result.status.T, np.tile(expected, (len(STARTS), 1)))
        np.testing.assert_allclose(result.x[:3] / minima[:, None, None].astype(precision), 1, 1e-4)


def test_roots_agree():
    def solve(x0):
        return cgjax.root(lambda x: 4 * x + x**3 - jnp.roll(x, 1) - 4, x0, maxiter=3, history=True)

    on = jax.jit(solve).lower(STARTS[0])
    with switches.without("one kernel"):
        expected = jax.jit(solve)(STARTS[0])
    assert is_kernel(on)
    history = on.compile()(STARTS[0]).history
    np.testing.assert_allclose(history.fun, expected.history.fun, rtol=1e-5)


def test_nested_batches_over_starts_and_data_and_their_gradient():
    def solution(x0, c):
        return cgjax.minimize(lambda x: jnp.sum(jnp.exp(x) - c * x), x0).x

    def total(c):
        by_start = jax.vmap(solution, (1, None))
        x = jax.vmap(by_start, (None, 0))(STARTS.T, c)
        return x.sum(), x

    c = np.array([1.0, 2.0])
    lowered = jax.jit(jax.grad(total, has_aux=True)).lower(c)
    slopes, x = lowered.compile()(c)
    assert is_kernel(lowered)
    np.testing.assert_allclose(x, np.broadcast_to(np.log(c)[:, None, None], (2, 3, 4)), atol=1e-9)
    np.testing.assert_allclose(slopes, STARTS.size / c)


def test_a_collective_over_the_batch_keeps_its_lanes():
    def solve(c):
        return cgjax.minimize(lambda x: jnp.cosh(x - jax.lax.pmean(c, "batch")), 0.0).x

    np.testing.assert_allclose(jax.vmap(solve, axis_name="batch")(np.array([1.0, 3.0])), 2)


@pytest.mark.parametrize(("rows", "alone", "batched"), [(2000, True, False), (9000, False, False)])
def test_the_size_of_the_work_chooses_the_route(rows, alone, batched):
    def solve(x0, data):
        return cgjax.minimize(lambda x: jnp.sum(jnp.cosh(data @ x)), x0).x

    data = jnp.ones((rows, 4))
    assert is_kernel(jax.jit(solve).lower(STARTS[0], data)) == alone
    assert is_kernel(jax.jit(jax.vmap(solve, (0, None))).lower(STARTS, data)) == batched


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_other_devices_keep_their_lanes(platform):
    def operations():
        batch = jax.jit(jax.vmap(lambda x0: jax.tree.leaves(cgjax.minimize(rosenbrock, x0))))
        text = jax.export.export(batch, platforms=[platform])(STARTS).mlir_module()
        assert "xla_cpu_small_call" not in text
        return [text.count(f"stablehlo.{name}") for name in ("while", "case", "reduce", "divide")]

    with switches.without("one kernel"):
        expected = operations()
    assert operations() == expected


def test_an_export_may_have_symbolic_sizes():
    def solve(x0, data):
        return cgjax.minimize(lambda x: jnp.sum((x - data) ** 2), x0).x

    batch, rows = (jax.ShapeDtypeStruct(jax.export.symbolic_shape(n), float) for n in "bm")
    by_start = jax.export.export(jax.jit(jax.vmap(solve, (0, None))))(batch, np.ones(2))
    np.testing.assert_allclose(by_start.call(np.zeros(3), np.array([1.0, 3])), 2)
    assert "xla_cpu_small_call" not in jax.export.export(jax.jit(solve))(0.0, rows).mlir_module()
