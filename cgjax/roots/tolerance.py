"""The norms of a residual."""

import jax.numpy as jnp

from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector


def length(problem: Problem, f: Vector) -> Scalar:
    """‖f‖₂. It is zero only if f is, even where an entry is too large to have a reciprocal."""
    return jnp.maximum(problem.space.length(f), problem.space.max_norm(f))


def norm(problem: Problem, f: Vector) -> Scalar:
    """The norm that `tol` bounds."""
    return length(problem, f) if problem.settings.two_norm else problem.space.max_norm(f)
