"""Assertions about pytrees of arrays."""

import jax
import numpy as np


def assert_same_types(actual, expected):
    """The trees have one structure, and their leaves have the same shapes and dtypes."""

    def types(tree):
        return [(np.shape(leaf), np.asarray(leaf).dtype) for leaf in jax.tree.leaves(tree)]

    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    assert types(actual) == types(expected)


def assert_equal(actual, expected):
    """The trees have one structure and equal leaves, where NaN equals NaN."""
    jax.tree.map(np.testing.assert_array_equal, actual, expected)
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
