"""The root finder's tests of the residual and of the budget."""

import jax.numpy as jnp

from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, magnitudes


def gradient_norm(problem: Problem, x: Vector, g: Vector) -> Scalar:
    """The norm that `tol` bounds."""
    return norm_and_totals(problem, x, g)[0]


def norm_and_totals(problem: Problem, x: Vector, g: Vector, *sums: Vector) -> list[Scalar]:
    """That norm and, from the same sweep, the totals of some other vectors."""
    if problem.box is not None:
        g = problem.box.projected_gradient(x, g)
    if problem.settings.two_norm:
        return [problem.space.length(g), *(problem.space.reduce(sums) if sums else ())]
    *totals, norm = problem.space.reduce(sums, [magnitudes(g)])
    return [norm, *totals]


def meets_tolerance(problem: Problem, norm: Scalar, value: Scalar) -> Scalar:
    """Whether the norm is within `tol`; without one, whether it is zero."""
    tol = 0.0 if problem.limits.tol is None else problem.limits.tol
    return norm <= (tol * jnp.fmax(1, 1 + value) if problem.settings.relative else tol)


def can_afford(problem: Problem, nfev: Scalar, njev: Scalar, calls: int) -> Scalar | bool:
    """Whether `maxfev` leaves room for `calls` more."""
    maxfev = problem.limits.maxfev
    return True if maxfev is None else jnp.maximum(nfev, njev) <= maxfev - calls
