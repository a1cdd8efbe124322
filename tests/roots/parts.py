"""Builds the records that the parts of the root finder take, without the entry point."""

import jax.numpy as jnp

from cgjax.core.objective import Residual
from cgjax.core.problem import Limits, RootProblem, Settings
from cgjax.core.space import Space
from cgjax.roots.protocol import Call, Point


def problem_of(fun, x0, *, tol=None, precondition=None):
    """The problem fun(x) = 0, for a single array x."""
    x0 = (jnp.asarray(x0, float),)
    residual = Residual(lambda x: ((fun(x[0]),), None), precondition)
    return RootProblem(x0, Limits(tol, 1000), None, None, Space.of(x0), Settings(), residual)


def point_at(problem, x):
    """The array x with its residual."""
    x = (jnp.asarray(x, float),)
    residual, aux = problem.residual.evaluate(x)
    return Point(x, residual, aux, problem.space.length(residual))


def call_at(problem, trial):
    """What the loop hands to a method that has proposed this trial."""
    return Call(point_at(problem, trial.x[0]), None, None)
