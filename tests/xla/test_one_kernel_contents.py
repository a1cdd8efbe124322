"""Whatever is admitted to a kernel compiles there, and gives what it gives outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import subjaxprs

from cgjax.xla import one_kernel
from cgjax.xla.one_kernel import branches, elimination, limits

pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu" or jax.device_count() > 1, reason="These are for one CPU device."
)

RNG = np.random.default_rng(0)


def check(function, data, rtol=1e-10):
    def in_kernel(data):
        return one_kernel.trace(function, lambda _: (), data).call(data)

    actual, expected = jax.jit(in_kernel)(data), jax.jit(function)(data)
    for ours, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=rtol)


def primitives(jaxpr):
    return {e.primitive.name for e in jaxpr.eqns}.union(*map(primitives, subjaxprs(jaxpr)))


def arithmetic(x):
    """Every admitted operation on numbers, for x in (0, 1)."""
    unary = """abs acos asin asinh atan atanh cbrt ceil cos cosh digamma erf erf_inv erfc exp exp2
    expm1 floor is_finite lgamma log log1p logistic neg round rsqrt sign sin sinh sqrt square tan
    tanh stop_gradient cumlogsumexp cummax cummin cumprod cumsum optimization_barrier"""
    binary = "add atan2 div eq ge gt le lt max min mul ne nextafter pow rem sub"
    bitwise = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_arithmetic"
    y, z, i = x[::-1], lax.complex(x, x / 2), lax.iota(np.int32, len(x))
    i += (9 * x).astype(np.int32)
    return [
        [getattr(lax, name)(x) for name in unary.split()],
        [getattr(lax, name)(x, y) for name in binary.split()],
        [getattr(lax, name)(i, i[::-1]) for name in [*bitwise.split(), "shift_right_logical"]],
        [f(x) for f in (jnp.argmax, jnp.argmin, jnp.max, jnp.min, jnp.prod, jnp.sum)],
        [
            f(z)
            for f in (jnp.abs, jnp.conj, jnp.real, jnp.imag, jnp.exp, jnp.log, jnp.tanh, jnp.sum)
        ],
        [z / z[::-1], z @ z, jnp.sqrt(z), x**3, jnp.arccosh(1 + x), lax.clamp(y / 2, x, y), ~i],
        [(x > y).all(), (x > y).any(), lax.reduce_precision(x, 5, 5), jnp.where(x > y, x, y)],
        [x.view(np.uint8), jax.grad(lambda x: jnp.sum(jnp.tanh(x) * x))(x)],
        lax.reduce(x, np.zeros((), x.dtype), lambda a, b: a + b + a * b, (0,)),
    ]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_arithmetic(dtype):
    x = RNG.uniform(0.1, 0.9, 6).astype(dtype)
    check(arithmetic, x, rtol=200 * np.finfo(dtype).eps)
    listed = set((limits.ARITHMETIC + limits.REDUCING).split())
    # Only newer versions of JAX have this one, in the derivative of tanh.
    assert listed - primitives(jax.make_jaxpr(arithmetic)(x).jaxpr) <= {"one_minus_square"}


def test_arranging_and_control_flow():
    def function(x):
        i, square = jnp.argmax(x), x.reshape(2, 3)
        return [
            [jnp.concatenate([x, x]), jnp.array(x, copy=True), jnp.pad(x, 1), jnp.tile(x, 2)],
            [
                lax.dynamic_update_slice(x, lax.dynamic_slice(x, (i,), (2,)), (1,)),
                x[jnp.stack([i, 0])],
            ],
            [square.T, jnp.split(x, 2), jnp.unstack(square), jnp.stack([x, x]), x[None].squeeze(0)],
            lax.switch(i, [jnp.sin, jnp.cos, jax.nn.relu], x),
            lax.while_loop(lambda v: v.sum() < 9, jax.checkpoint(lambda v: 2 * v), x),
            lax.scan(lambda total, v: (total + v, total), 0.0, x),
        ]

    check(function, RNG.uniform(0.1, 0.9, 6))


@pytest.mark.parametrize("mode", ["clip", "drop"])
def test_scatters(mode):
    def function(data):
        x, rows, columns = data
        return [
            x.at[rows].add(x[:4], mode=mode),
            x.at[:, columns].subtract(1.0, mode=mode),
            x.at[rows[1:3], columns[:2]].set(-x[:2, 0], mode=mode),
            x.at[1:3, :, 1].set(7.0),
            jax.grad(lambda x: jnp.sum(x.at[rows.reshape(2, 2)].get(mode="clip") ** 3))(x),
        ]

    check(function, (RNG.normal(size=(5, 3, 2)), np.array([1, 9, -2, 1]), np.array([2, 0, 5])))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_products_and_long_reductions(dtype):
    def function(a):
        flat, matrix = jnp.tile(a.ravel(), 4), a.reshape(-1, 16)
        return [
            [matrix @ a[0], matrix @ a[0, 0], a[:, :, 0].ravel() @ matrix, flat @ flat],
            [a @ a, jnp.einsum("abc,acb->a", a, a), jnp.einsum("abc,dba->dc", a, a[:, :, :4])],
            [jnp.einsum("a,b->ab", a[0, 0], a[1, 0]), jnp.einsum("abc,ac->ab", a, a[:, 0])],
            [jnp.stack([flat, -flat]) @ flat, flat[None] @ flat, flat[:, None] @ flat[:1]],
            [flat.sum(), flat.real.max(), flat.real.min(), flat.reshape(64, 64).sum(0)],
        ]

    check(function, RNG.uniform(0, 1, (4, 16, 16)).astype(dtype), 300 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.at[0].apply(jnp.sin),
        lambda x: jnp.cumsum(jnp.tile(x, 2000)),
        lambda x: x.astype(jnp.bfloat16) * 2,
        lambda x: jax.debug.print("{}", x),
    ],
)
def test_what_is_not_known_to_compile_stays_out(function):
    assert one_kernel.trace(function, lambda _: (), jnp.ones(3)) is None


def test_constant_empty_and_unread_operands_are_safe():
    """XLA would abort the process if the kernel had a parameter that it does not read."""

    def function(data):
        x, matrix, _, _ = data
        return lax.while_loop(lambda x: x.sum() < 1e9, lambda x: (matrix @ x) @ matrix, x)

    data = np.ones(30), RNG.uniform(size=(1000, 30)), np.ones(7), np.ones(0)
    result = jax.jit(lambda: one_kernel.trace(function, lambda _: (), data).call(data))()
    np.testing.assert_allclose(result, function(data))


def test_a_branch_stays_a_branch_and_only_inside_a_kernel():
    def function(x):
        return branches.if_needed(x > 0, lambda: jnp.exp(x), x)

    kernel = one_kernel.trace(function, lambda _: (), 1.0)
    assert " conditional(" in jax.jit(kernel.call).lower(1.0).compile().as_text()
    assert "cond" not in primitives(jax.make_jaxpr(function)(1.0).jaxpr)


def test_elimination_pivots_and_survives_a_singular_matrix():
    matrix, b, solve = RNG.normal(size=(7, 7)), RNG.normal(size=7), jax.jit(elimination.solve)
    matrix[0, 0] = 0
    np.testing.assert_allclose(solve(matrix, b, 1e-16), np.linalg.solve(matrix, b))
    np.testing.assert_allclose(solve(np.diag([2.0, 0]), np.ones(2), 1e-3), [0.5, 1000])
