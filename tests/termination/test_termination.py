"""Each stopping criterion, and the recovery from a failed search, without the loop around them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax import Status
from cgjax.core.objective import Iterate, Objective
from cgjax.core.problem import Limits, Problem, Settings
from cgjax.core.space import Space
from cgjax.geometry.euclidean import Euclidean
from cgjax.minimization.scheduler import MOST_FAILURES, Setback, recover
from cgjax.minimization.state import Phase
from cgjax.termination import probe
from cgjax.termination.failure import diagnose, reason_to_stop
from cgjax.termination.protocol import Progress, StepSummary
from cgjax.termination.success import GradientTolerance, SuccessGate

X = np.array([1.0, -2.0, 3.0])
YES, NO = np.True_, np.False_


def problem_of(tol=None, **settings):
    x0 = (jnp.asarray(X),)
    limits, space = Limits(tol, np.int32(100)), Space.of(x0)
    return Problem(x0, limits, None, None, space, Settings(**settings), Objective(None))


def iterate_of(x=X, g=X, value=1.0, estimated=NO):
    x, g = jnp.asarray(x), jnp.asarray(g)
    return Iterate((x,), (g,), jnp.asarray(value), jnp.abs(g).max(), [], estimated)


def progress_of(next_length=1.0, **changes):
    """An ordinary step of a solve that is going well."""
    one = np.float64(1)
    fields = {"arrived": YES, "stepped": YES, "probed": NO, "stuck": NO, "previous_value": 2.0}
    fields |= {"iterate": iterate_of(), "trial": iterate_of(), "x0_max": one, "peak_norm": one}
    fields |= {"step": StepSummary(one, one, one, NO, next_length * one), "noise": 1e-14 * one}
    counts = {"nit": 5, "calls": 8, "passes": 8, "idle": 0}
    fields |= counts | changes
    return Progress(**{k: np.int32(v) if k in counts else v for k, v in fields.items()})


def verdict_of(gate, **changes):
    return gate.update(gate.init(), progress_of(**changes))[1]


def status_of(settings, **changes):
    return reason_to_stop(dataclasses.replace(problem_of(), **settings), progress_of(**changes))


def test_tolerance_needs_a_true_gradient_at_an_iterate():
    gate = SuccessGate.of(problem_of(3.0), Euclidean())
    assert verdict_of(gate).converged
    assert not verdict_of(gate, iterate=iterate_of(g=1.01 * X)).converged
    assert not verdict_of(gate, arrived=NO).converged
    estimated = verdict_of(gate, iterate=iterate_of(estimated=YES))
    assert not estimated.converged and estimated.needs_gradient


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


def evaluated(fun, x):
    value, g = jax.value_and_grad(fun)(jnp.asarray(x))
    return iterate_of(x, g, value)


def is_stationary(fun, x, test, noise=0.0):
    prober, here = probe.Prober(problem_of(), Euclidean()), evaluated(fun, x)
    plan = probe.Probe(jnp.int32(test), jnp.int32(0), *map(jnp.asarray, (3.0, 1.0, False)))
    near = evaluated(fun, x + prober.step(plan, here)[0])
    return prober.examine(plan, here, near, noise).stationary


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_strict_probe_bounds_the_error_of_each_unknown_at_any_scale(scale):
    def fun(x):
        return scale * jnp.sum(jnp.array([1e6, 1, 1e-6]) * (x - X) ** 2)

    assert is_stationary(fun, X * (1 + 1e-13), probe.Test.STRICT)
    for error in 1e-9 * np.eye(3):
        assert not is_stationary(fun, X * (1 + 1e-13 + error), probe.Test.STRICT)


def test_probe_tells_noise_from_a_kink():
    def noisy(x):  # in f and in g, by far more than a change of x by rounding explains
        error = 1e-7 * jnp.sin(1e14 * jax.lax.stop_gradient(x) + 1)
        return jnp.sum((x - X) ** 2 + error * x)

    def kinked(x):
        return jnp.sum(jnp.abs(x - X))

    assert not is_stationary(noisy, X, probe.Test.STRICT, 1e-6)
    assert is_stationary(noisy, X, probe.Test.NOISE, 1e-6)
    assert not is_stationary(noisy, X + 1e-4, probe.Test.NOISE, 1e-6)
    assert not is_stationary(kinked, X * (1 + 1e-13), probe.Test.NOISE)


@pytest.mark.parametrize("outside", [np.nan, np.inf, 1e10])
@pytest.mark.parametrize("test", probe.Test)
def test_a_probe_beyond_the_edge_shows_nothing(test, outside):
    """f falls towards an edge, beyond which it is flat or has a slope of its own."""
    for slope in (0, 1e7):

        def fun(x, slope=slope):
            return jnp.where(x[0] > X[0], outside + slope * jnp.sum(x - X), -jnp.sum(x))

        assert not is_stationary(fun, X, test)


def test_a_probe_is_asked_for_only_when_steps_are_tiny_and_is_then_believed():
    def fun(x):
        return jnp.sum((x - X) ** 2)

    gate = SuccessGate.of(problem_of(), Euclidean())
    assert not verdict_of(gate).needs_probe
    for error, converged in ((1e-14, True), (1e-8, False)):
        here = evaluated(fun, X * (1 + error))
        state, verdict = gate.update(gate.init(), progress_of(1e-13, iterate=here))
        assert verdict.needs_probe and not verdict.converged
        near = evaluated(fun, here.x[0] + gate.probe(state, here)[0])
        after = progress_of(iterate=here, trial=near, probed=YES, arrived=NO, stepped=NO, passes=9)
        assert gate.update(state, after)[1].converged == converged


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


@pytest.mark.parametrize("gap", [0, 1e-9, 3e-7, 1e-6])
def test_a_steep_wall_is_not_taken_for_curvature(gap):
    """f falls towards an oblique wall at this distance, and could go on falling along it."""

    def fun(x):
        return -x[0] + 1e12 * jnp.maximum(jnp.sum(x - X) - gap, 0)

    assert not any(is_stationary(fun, X, test) for test in probe.Test)


def test_a_flat_minimum_passes_on_both_sides():
    result = cgjax.minimize(lambda x: jnp.sum((x - X) ** 4), 3 * X)
    assert result.success
    np.testing.assert_allclose(result.x, X, rtol=1e-6)
