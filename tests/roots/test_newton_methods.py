"""The hybrid and Krylov methods on their own, driven one call at a time."""

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core.vectors import choose
from cgjax.roots import hybrid, krylov
from tests.roots.parts import call_at, point_at, problem_of

RNG = np.random.default_rng(0)
MATRIX, ROOT = RNG.normal(size=(3, 3)), np.array([1.5, 0.5, 2.0])


def run(method, settings, count):
    """The iterate after each call on a linear system, and the reports."""
    problem = problem_of(lambda x: MATRIX @ (x - ROOT), np.ones(3))

    def one_call(carry, _):
        state, iterate = carry
        call = call_at(problem, method.propose(problem, state, iterate, settings))
        state, report = method.update(problem, state, iterate, call, settings)
        iterate = choose(report.accepted, call.point, iterate)
        return (state, iterate), (iterate.x[0], report)

    def solve():
        start = point_at(problem, jnp.ones(3))
        state = method.begin(problem, None, start, settings)
        return jax.lax.scan(one_call, (state, start), length=count)[1]

    return jax.device_get(jax.jit(solve)())


def test_hybrid_solves_a_linear_system_with_one_jacobian_and_one_step():
    iterates, reports = run(hybrid, hybrid.HybridSettings(), 4)
    assert reports.accepted.tolist() == [False, False, False, True] and reports.newton[-1]
    np.testing.assert_allclose(iterates[-1], ROOT, rtol=1e-6)


def test_krylov_steps_meet_the_forcing_term_and_reach_the_root():
    iterates, reports = run(krylov, krylov.KrylovSettings(), 12)
    norms = np.linalg.norm((iterates - ROOT) @ MATRIX.T, axis=1)
    assert norms[reports.accepted][0] <= krylov.FORCING * norms[0]
    np.testing.assert_allclose(iterates[-1], ROOT, rtol=1e-6)
