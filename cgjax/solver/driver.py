"""Runs the loop: to the end, for some passes, or for some steps."""

import functools

import jax

from cgjax.core import lanes, observers
from cgjax.core.kernels import with_few_kernels
from cgjax.core.problem import Outcome, Problem
from cgjax.core.progress import Bar
from cgjax.core.vectors import Scalar
from cgjax.implicit import derivatives
from cgjax.solver import loop
from cgjax.solver.parts import Parts
from cgjax.solver.state import Phase, State


def _one_pass(parts: Parts, state: State) -> State:
    evaluation = parts.problem.objective.warmed(state.iterate.aux).evaluate(state.point)
    return with_few_kernels(functools.partial(loop.advance, parts), state, evaluation)


def _is_going(state: State) -> Scalar:
    return lanes.any_lane(~Phase.DONE.of(state))


def solve(problem: Problem) -> Outcome:
    """Solve to the end. Derivatives bypass the loop."""
    parts = Parts.of(jax.lax.stop_gradient(problem))
    bar = Bar("steps") if problem.settings.progress else None

    def watched_pass(state: State) -> State:
        state = _one_pass(parts, state)
        if bar is not None:
            bar.show(state.nit, state.iterate.value, state.iterate.norm)
        return state

    state = lanes.in_every_lane(with_few_kernels(functools.partial(loop.init, parts)))
    outcome = with_few_kernels(
        functools.partial(loop.outcome, parts), jax.lax.while_loop(_is_going, watched_pass, state)
    )
    if bar is not None:
        bar.close(outcome.nit)
    return derivatives.attach(problem, outcome)


def make_passes(parts: Parts, state: State, count: int) -> State:
    """Make `count` passes, or fewer if the solve ends."""
    return jax.lax.while_loop(
        lambda carry: _is_going(carry[0]) & (carry[1] < count),
        lambda carry: (_one_pass(parts, carry[0]), carry[1] + 1),
        (state, 0),
    )[0]


def take_steps(parts: Parts, state: State, count: Scalar) -> State:
    """Go on until `count` more steps are taken and a new line begins, or the solve ends."""
    target = state.nit + count

    def going(state: State) -> Scalar:
        return ~(Phase.DONE.of(state) | (Phase.SEARCH.of(state) & (state.nit >= target)))

    def one_pass(state: State) -> State:
        own = observers.only_where(going(state), parts.problem)
        return _one_pass(parts._replace(problem=own), state)

    return jax.lax.while_loop(going, one_pass, state)
