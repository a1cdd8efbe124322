"""Spectral residual steps, against their formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cgjax.roots import spectral
from tests.roots.parts import call_at, point_at, problem_of

X0 = np.array([3.0, -4.0])
norm = np.linalg.norm


def steps(fun, count):
    """The first trials from X0, and the reports on them."""
    problem = problem_of(fun, X0)

    def one_step(carry, _):
        state, iterate = carry
        call = call_at(problem, spectral.propose(problem, state, iterate, ()))
        state, report = spectral.update(problem, state, iterate, call, ())
        return (state, call.point), (call.point.x[0], report)

    def run():
        start = point_at(problem, X0)
        state = spectral.begin(problem, None, start, ())
        return jax.lax.scan(one_step, (state, start), length=count)[1]

    return jax.device_get(jax.jit(run)())


@pytest.mark.parametrize("sign", [1, -1])
def test_steps_follow_the_formula_whether_the_residual_rises_or_falls(sign):
    matrix = sign * np.array([[2.0, 1], [0, 3]])
    xs = [X0, X0 - 1e-3 * norm(X0) * matrix @ X0 / norm(matrix @ X0)]
    for _ in range(4):
        s = xs[-1] - xs[-2]
        xs.append(xs[-1] - sign * norm(s) / norm(matrix @ s) * matrix @ xs[-1])
    trials, reports = steps(lambda x: matrix @ x, 5)
    np.testing.assert_allclose(trials, xs[1:], atol=1e-10)
    assert reports.accepted.all() and reports.gained[:2].tolist() == [False, True]


def test_a_step_is_limited_where_the_residual_levels_off():
    trials, _ = steps(lambda x: jnp.tanh(2 * x), 2)
    assert norm(trials[1] - trials[0]) == pytest.approx(spectral.REACH * norm(trials[0]))


@pytest.mark.parametrize("fun", [jnp.ones_like, lambda x: jnp.where(x == X0, x, jnp.nan)])
def test_a_residual_that_is_unchanged_or_not_finite_ends_the_stage(fun):
    _, reports = steps(fun, 1)
    assert reports.ended[0] and not reports.accepted[0]


def test_the_stage_ends_when_its_patience_is_spent():
    _, reports = steps(lambda x: 10 + jnp.sin(x), spectral.PATIENCE + 1)
    assert reports.ended.tolist() == [False] * spectral.PATIENCE + [True]
