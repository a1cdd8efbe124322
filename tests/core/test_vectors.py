"""Norms, flat arrays and conditional updates, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cgjax.core import flat
from cgjax.core.branching import update_if
from cgjax.core.checks import refuse_derivatives
from cgjax.core.space import Space


@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e30])
def test_length_neither_overflows_nor_vanishes(scale):
    v = (jnp.float32([3 * scale]), jnp.complex64([4j * scale]))
    assert float(Space.of(v).length(v)) == pytest.approx(5 * scale, rel=1e-6, abs=0)


def test_length_of_an_entry_without_a_reciprocal():
    assert float(flat.length(jnp.float32([3e38, 0]))) == pytest.approx(3e38)


def test_flatten_and_back():
    v = (jnp.array([[1.0, 2]]), jnp.array([3 + 5j, 4 + 6j]), jnp.float32(7))
    entries = flat.flatten(Space.of(v), v)
    np.testing.assert_array_equal(entries, np.arange(1, 8))
    for block, original in zip(flat.unflatten(entries, v), v, strict=True):
        np.testing.assert_array_equal(block, original, strict=True)


@pytest.mark.parametrize("in_place", [False, True])
def test_each_lane_is_updated_by_its_own_condition(in_place):
    def add_if(holds, x):
        return update_if(holds, jnp.add, x, 10.0, in_place=in_place)

    results = jax.vmap(add_if)(jnp.array([True, False]), jnp.array([1.0, 2]))
    np.testing.assert_array_equal(results, [11, 2])
    assert add_if(jnp.asarray(False), jnp.float64(1)) == 1


def test_refusing_derivatives_passes_values():
    assert refuse_derivatives({"x": 2.0}, "No.") == {"x": 2.0}
    with pytest.raises(TypeError, match="No derivative"):
        jax.grad(lambda x: refuse_derivatives(x, "No derivative."))(2.0)
