"""The check of a root and its schedule, at points whose distance from the root is known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cgjax import Status
from cgjax.roots import rounding, schedule
from cgjax.roots.protocol import StepReport
from tests.roots.parts import point_at, problem_of

ROOT = np.sqrt([2.0, 3.0])


def fun(x):
    return np.array([1e-30, 1e30]) * (x**2 - np.array([2.0, 3.0]))


PROBLEM = problem_of(fun, [5, 5])


@jax.jit
def passes(x):
    point, start = point_at(PROBLEM, x), point_at(PROBLEM, *PROBLEM.x0)

    def one_call(carry):
        new = point_at(PROBLEM, *rounding.propose(PROBLEM, carry[0]))
        return rounding.update(PROBLEM, carry[0], new, start)

    yes = jnp.asarray(True)
    check = rounding.begin(PROBLEM, point, (jnp.zeros(2, bool),), thorough=yes, wanted=yes)
    first = check, jnp.int32(Status.RUNNING)
    return jax.lax.while_loop(lambda carry: carry[0].active, one_call, first)[1] == Status.CONVERGED


@pytest.mark.parametrize("error", [0, 1e-15, -1e-13])
def test_a_point_within_rounding_of_the_root_passes(error):
    assert passes(ROOT * (1 + error))


@pytest.mark.parametrize("errors", [(1e-9, 0), (0, 1e-9), (1, 1)])
def test_an_error_in_any_equation_fails_however_small_its_units(errors):
    assert not passes(ROOT * (1 + np.array(errors)))


@functools.partial(jax.jit, static_argnums=0)
def after_step(tol, counts, length, report):
    problem = problem_of(fun, [5, 5], tol=tol)
    x = ROOT + 1e-14
    last, new, start = (point_at(problem, v) for v in (x + length, x, [5, 5]))
    return schedule.update(problem, counts, report, last, new, new, start)


def checks(count, length, tol=None, **flags):
    """For each of several equal Newton steps, whether it starts a check."""
    report = StepReport.of(accepted=True, newton=True, **flags)
    report, counts = jax.tree.map(np.bool_, report), schedule.Schedule(*np.zeros(3, np.int32))
    started = []
    for _ in range(count):
        counts, check = after_step(tol, counts, length, report)
        started.append(int(check.active))
    return started


def test_a_long_step_starts_a_check_only_if_its_stage_stalls():
    assert checks(3, 0.1) == [0, 0, 0]
    assert checks(1, 0.1, ended=True, stalled=True) == [1]


def test_negligible_steps_are_checked_ever_more_rarely():
    assert checks(7, 1e-13, gained=True) == [1, 1, 0, 1, 0, 0, 1]


def test_short_steps_without_a_gain_are_checked_once_and_later_with_tol():
    assert checks(4, 1e-8) == [1, 0, 0, 0]
    assert checks(4, 1e-8, tol=1e-40) == [0, 0, 1, 0]
