"""Which stages a system gets, and how the solve moves from one to the next."""

import jax
import numpy as np
import pytest

from cgjax.roots import stages
from tests.roots.parts import point_at, problem_of


@pytest.mark.parametrize(
    ("size", "preconditioned", "methods"),
    [
        (30, False, "hybrid"),
        (31, False, "spectral+krylov+hybrid"),
        (200, False, "spectral+krylov+hybrid"),
        (201, False, "spectral+krylov"),
        (30, True, "krylov+hybrid"),
        (201, True, "krylov"),
    ],
)
def test_the_methods_depend_on_the_size_and_the_preconditioner(size, preconditioned, methods):
    precondition = (lambda x, r: r) if preconditioned else None
    assert stages.name(problem_of(abs, np.ones(size), precondition=precondition)) == methods


PROBLEM = problem_of(lambda x: x, [8.0])
move_on = jax.jit(lambda *operands: stages.move_on(PROBLEM, *operands))


def run_out(start, best, end=None):
    """The x at which each stage begins, if each ends at once at `end`."""
    start, best = point_at(PROBLEM, [start]), point_at(PROBLEM, [best])
    state, beginnings = stages.init(PROBLEM, start), []
    for _ in range(10):
        state, exhausted = move_on(state, True, start, best)
        if exhausted:
            break
        beginnings.append(state.iterate.x[0].item())
        iterate = state.iterate if end is None else point_at(PROBLEM, [end])
        state = state._replace(ended=np.True_, iterate=iterate)
    return beginnings


def test_each_stage_begins_at_the_best_point_or_the_start():
    assert run_out(8, 2) == [2 if stage.resumes else 8 for stage in stages.DENSE]


def test_underflow_gets_one_more_start():
    assert run_out(8, 2, end=1e-300) == [2, 8]


def test_no_stage_begins_from_a_zero_residual():
    assert run_out(0, 0) == []
