"""Rearranging a function for XLA changes none of its results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cgjax.xla.kernels import with_few_kernels
from cgjax.xla.kernels.reductions import LONGEST_SUM
from cgjax.xla.kernels.scalars import copied_together
from tests.trees import assert_same_types


def mixed(v, a, count, flag):
    """Rounds of array work, sums and scalar logic of every type, with a branch among them."""
    total, top = jnp.sum(v * v), jnp.max(-jnp.abs(v))
    ratio = jnp.where(flag & (count > 2), a / total, -jnp.sqrt(total))
    w = jax.lax.cond(ratio > 0, lambda: ratio * v, lambda: v + top)
    narrow = jnp.sum(w).astype(jnp.float32)
    return w, narrow, -count - 1, ~flag | jnp.isnan(a), jnp.minimum(ratio, top), a * 0, count, 1.5


@pytest.mark.parametrize("size", [1, 7, LONGEST_SUM + 3, 4 * LONGEST_SUM + 16])
def test_results_are_those_of_the_function(size):
    v, rearranged = (
        np.random.default_rng(0).normal(size=size),
        jax.jit(with_few_kernels, static_argnums=0),
    )
    for a in (2.0, -0.0, np.inf, -np.inf, np.nan):
        for flag in (np.True_, np.False_):
            args = v, np.float64(a), np.int32(3), flag
            results, expected = rearranged(mixed, *args), jax.jit(mixed)(*args)
            assert_same_types(results, expected)
            for result, right in zip(results, expected, strict=True):
                np.testing.assert_allclose(result, right, rtol=1e-10)


def test_scalars_that_an_accelerator_copies_together_keep_their_bits():
    numbers = -0.0, np.float32(np.nan), np.int32(-7), True, np.pi, np.float16(3), np.arange(3.0)
    leaves = [jnp.array(np.asarray(number)) for number in numbers]
    copies = jax.jit(copied_together)(leaves)
    assert_same_types(copies, leaves)
    assert [v.tobytes() for v in copies] == [v.tobytes() for v in leaves]


def test_lanes_keep_their_own_results():
    v = np.random.default_rng(0).normal(size=(3, 5))
    args = v, np.array([1.0, np.nan, -1.0]), np.int32([3, 3, 0]), np.array([True, True, False])
    results = jax.jit(jax.vmap(lambda *args: with_few_kernels(mixed, *args)))(*args)
    for result, right in zip(results, jax.jit(jax.vmap(mixed))(*args), strict=True):
        np.testing.assert_allclose(result, right, rtol=1e-10)


def test_effects_keep_their_order():
    seen = []

    def noisy(v):
        jax.debug.callback(lambda total: seen.append(float(total)), 2 * jnp.sum(v), ordered=True)
        jax.debug.callback(lambda v: seen.append(float(v[0])), v, ordered=True)

    jax.jit(lambda v: with_few_kernels(noisy, v))(np.ones(3))
    jax.effects_barrier()
    assert seen == [6, 1]
