"""The reasons to stop, and the recovery from a failed search, without the loop around them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from cgjax import Status
from cgjax.core.objective import Iterate, Objective
from cgjax.core.problem import Limits, Problem, Settings
from cgjax.core.space import Space
from cgjax.geometry.euclidean import Euclidean
from cgjax.minimization.scheduler import MOST_FAILURES, Setback, recover
from cgjax.minimization.state import Phase
from cgjax.termination.failure import Progress, diagnose, reason_to_stop
from cgjax.termination.tolerance import GradientTolerance

X = np.array([1.0, -2.0, 3.0])
YES, NO = np.True_, np.False_


def problem_of(tol=None, **settings):
    x0 = (jnp.asarray(X),)
    limits, space = Limits(tol, np.int32(100)), Space.of(x0)
    return Problem(x0, limits, None, None, space, Settings(**settings), Objective(None))


def iterate_of(x=X, g=X, value=1.0, estimated=NO):
    x, g = jnp.asarray(x), jnp.asarray(g)
    return Iterate((x,), (g,), jnp.asarray(value), jnp.abs(g).max(), [], estimated)


def progress_of(**changes):
    """An ordinary step of a solve that is going well."""
    counts = {"nit": 5, "calls": 8, "passes": 8, "idle": 0}
    fields = {"iterate": iterate_of(), "previous_value": 2.0, "stepped": YES} | counts | changes
    return Progress(**{k: np.int32(v) if k in counts else v for k, v in fields.items()})


def status_of(settings, **changes):
    return reason_to_stop(dataclasses.replace(problem_of(), **settings), progress_of(**changes))


def test_two_norm_neither_overflows_nor_vanishes():
    criterion = GradientTolerance(problem_of(1.0, two_norm=True), Euclidean())
    for scale in (1e-200, 1.0, 1e200):
        g = (scale * jnp.array([3.0, 4.0, 0.0]),)
        assert criterion.norm(g, g) / scale == pytest.approx(5)


def test_budget_holds_one_call_back():
    budget = {"limits": Limits(None, np.int32(6), np.int32(10))}
    assert status_of(budget) == Status.RUNNING
    assert status_of(budget, nit=6) == Status.MAX_ITERATIONS
    assert status_of(budget, calls=9) == Status.MAX_EVALUATIONS


@pytest.mark.parametrize(
    ("before", "after", "small"),
    [(100, 99.95, True), (100, 99.8, False), (0.1, 0.0995, False), (5e-4, 1e-9, True)],
)
def test_small_change_is_relative_unless_f_is_tiny(before, after, small):
    changes = {"previous_value": np.float64(before), "iterate": iterate_of(value=after)}
    with_ftol = {"limits": Limits(None, np.int32(100), ftol=1e-3)}
    expected = Status.SMALL_CHANGE if small else Status.RUNNING
    assert status_of(with_ftol, **changes) == expected
    assert status_of(with_ftol, stepped=NO, **changes) == Status.RUNNING


def test_stall_is_the_more_patient_the_longer_progress_took():
    assert status_of({"has_value": True}, passes=500, idle=450) == Status.STALLED
    assert status_of({"has_value": True}, passes=900, idle=450) == Status.RUNNING
    assert status_of({"has_value": False}, passes=500, idle=450) == Status.RUNNING


@pytest.mark.parametrize(
    ("status", "iterate", "cause"),
    [
        (Status.LINE_SEARCH_FAILED, {}, Status.LINE_SEARCH_FAILED),
        (Status.LINE_SEARCH_FAILED, {"g": 1e-12 * X}, Status.PRECISION_LOSS),
        (Status.STALLED, {"g": 1e-12 * X}, Status.PRECISION_LOSS),
        (Status.MAX_ITERATIONS, {"g": 1e-12 * X}, Status.MAX_ITERATIONS),
        (Status.MAX_ITERATIONS, {"x": 1e20 * X}, Status.UNBOUNDED),
        (Status.CONVERGED, {"x": 1e20 * X}, Status.CONVERGED),
        (Status.CONVERGED, {"x": np.inf * X}, Status.NON_FINITE),
    ],
)
def test_diagnosis(status, iterate, cause):
    assert diagnose(problem_of(), jnp.int32(status), iterate_of(**iterate), 3.0, 1.0) == cause


def remedy_for(failures=0, **changes):
    usual = {"failed": YES, "fresh": NO, "lost": NO, "estimated": NO, "no_way_back": NO}
    remedy = recover(jnp.int32(failures), Setback(**(usual | changes)))
    return Phase(int(remedy.phase)), Status(int(remedy.status))


def test_recovery_doubts_an_estimate_then_the_earlier_steps_then_gives_up():
    assert remedy_for(failed=NO) == (Phase.SEARCH, Status.RUNNING)
    assert remedy_for(estimated=YES, fresh=YES) == (Phase.REFRESH, Status.RUNNING)
    assert remedy_for(1, estimated=YES) == (Phase.RESTART, Status.RUNNING)
    assert remedy_for() == (Phase.RESTART, Status.RUNNING)
    assert remedy_for(fresh=YES)[1] == Status.LINE_SEARCH_FAILED
    assert remedy_for(MOST_FAILURES)[1] == Status.LINE_SEARCH_FAILED


def test_recovery_leaves_a_refused_point_for_the_best_one():
    assert remedy_for(failed=NO, lost=YES) == (Phase.BEST, Status.RUNNING)
    assert remedy_for(failed=NO, lost=YES, no_way_back=YES)[1] == Status.NON_FINITE
