"""Runs the loop: to the end, for some passes, or for some steps from a stored state.

A stored state may have been made under other settings. Its status is then no evidence of success,
and its points may lie outside the present bounds.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from cgjax.core import observers, vectors
from cgjax.core.objective import Iterate
from cgjax.core.observers import Bar
from cgjax.core.problem import Outcome, Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.implicit import derivatives
from cgjax.minimization import loop
from cgjax.minimization.algorithm import Algorithm
from cgjax.minimization.parts import Parts
from cgjax.minimization.state import LoopState, Phase
from cgjax.xla import lanes, one_kernel
from cgjax.xla.kernels import with_few_kernels


def _one_pass(parts: Parts, state: LoopState) -> LoopState:
    evaluation = parts.problem.objective.warmed(state.iterate.aux).evaluate(state.point)
    return with_few_kernels(functools.partial(loop.advance, parts), state, evaluation)


def _any_going(state: LoopState) -> Scalar:
    """Whether any lane, that is, any solve in a `vmap` batch, has yet to end."""
    return lanes.any_lane(~Phase.DONE.of(state))


def solve(problem: Problem, algorithm: Algorithm) -> Outcome:
    """Solve to the end. Derivatives come from the implicit function theorem, not from the loop."""
    frozen = jax.lax.stop_gradient(problem)
    kernel = as_kernel(frozen, algorithm)
    outcome = _run_to_end(algorithm, frozen) if kernel is None else kernel.call(frozen)
    return derivatives.attach(problem, outcome)


def as_kernel(problem: Problem, algorithm: Algorithm) -> one_kernel.Kernel | None:
    """A function from problems like this one to their outcomes, if it can be one CPU kernel."""

    def sample(problem: Problem) -> object:
        return problem.objective.evaluate(problem.x0), algorithm.sample(problem)

    return one_kernel.trace(functools.partial(_run_to_end, algorithm), sample, problem)


def _run_to_end(algorithm: Algorithm, problem: Problem) -> Outcome:
    """The outcome of the loop, which has no derivatives."""
    parts = Parts.of(problem, algorithm)
    bar = Bar("steps") if problem.settings.progress else None

    def pass_with_bar(state: LoopState) -> LoopState:
        state = _one_pass(parts, state)
        if bar is not None:
            bar.show(state.nit, state.iterate.value, state.iterate.norm)
        return state

    state = lanes.in_every_lane(with_few_kernels(functools.partial(loop.init, parts)))
    # JAX keeps the trace of a function that it has seen, but this one differs inside a kernel.
    state = jax.lax.while_loop(lambda state: _any_going(state), pass_with_bar, state)
    outcome = with_few_kernels(functools.partial(loop.outcome, parts), state)
    if bar is not None:
        bar.close(outcome.nit)
    return outcome


def make_passes(parts: Parts, state: LoopState, count: int) -> LoopState:
    """Make `count` passes, or fewer if the solve ends."""
    return jax.lax.while_loop(
        lambda carry: _any_going(carry[0]) & (carry[1] < count),
        lambda carry: (_one_pass(parts, carry[0]), carry[1] + 1),
        (state, 0),
    )[0]


def take_steps(parts: Parts, state: LoopState, count: Scalar) -> LoopState:
    """Go on until `count` more steps are taken and a new line begins, or the solve ends."""
    target = state.nit + count

    def unfinished(state: LoopState) -> Scalar:
        return ~(Phase.DONE.of(state) | (Phase.SEARCH.of(state) & (state.nit >= target)))

    def one_pass(state: LoopState) -> LoopState:
        # Under `vmap` this also runs for lanes that have finished, which must not call back.
        problem = observers.only_where(unfinished(state), parts.problem)
        return _one_pass(parts._replace(problem=problem), state)

    return jax.lax.while_loop(unfinished, one_pass, state)


# A recomputed norm of the gradient that differs from the stored one by more than this fraction
# shows that the settings have changed. A smaller difference may be rounding.
SAME_NORM = 1e-3


def is_outdated(parts: Parts, iterate: Iterate, status: Scalar) -> Scalar:
    """Whether the iterate or its success was found under other bounds, `l1` weights or `tol`."""
    norm, tolerance = parts.tolerance.norm(iterate.x, iterate.g), parts.tolerance
    outdated = _is_outside(parts, iterate.x) | (abs(norm - iterate.norm) > SAME_NORM * norm)
    if parts.problem.limits.tol is None:
        return outdated
    met = tolerance.is_met(iterate.norm, iterate.value)
    return outdated | ((status == Status.CONVERGED.value) & ~met)


def resumed(parts: Parts, state: LoopState) -> LoopState:
    """The state or, if it is outdated, a new solve from its iterate that keeps the counts."""
    outdated = is_outdated(parts, state.iterate, state.status)
    outdated |= _is_outside(parts, state.point) | _is_outside(parts, state.records.best_x)
    from_iterate = dataclasses.replace(parts.problem, x0=state.iterate.x)
    fresh = loop.init(Parts.of(from_iterate, parts.algorithm))
    fresh = fresh._replace(nit=state.nit, nfev=state.nfev, njev=state.njev, history=state.history)
    return choose(outdated & (state.njev > 0), fresh, state)


def _is_outside(parts: Parts, x: Vector) -> Scalar:
    """Whether x violates the present bounds."""
    inside = parts.problem.inside(x)
    # Without bounds, `inside` returns x itself, and nothing need be computed.
    if inside is x:
        return jnp.asarray(False)
    return parts.problem.space.max_norm(vectors.subtract(inside, x)) > 0
