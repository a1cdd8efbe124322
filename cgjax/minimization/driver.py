"""Runs the loop: to the end, for some passes, or for some steps from a stored state.

A stored state may have been made under other settings. Its status is then no evidence of success,
and its points may lie outside the present bounds.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import observers, vectors
from cgjax.core.driver import Driver, Progress
from cgjax.core.driver import Loop as Loop
from cgjax.core.objective import Iterate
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

# The state of such a loop is a `LoopState`, or another pytree with `phase`, `nit` and `iterate`.
LoopFor = Callable[[Problem], Loop]


class Unconstrained(NamedTuple):
    """The `Loop` of `loop.py`, for a problem without general constraints."""

    algorithm: Algorithm
    problem: Problem

    @property
    def parts(self) -> Parts:
        return Parts.of(self.problem, self.algorithm)

    def init(self) -> LoopState:
        return loop.init(self.parts)

    def one_pass(self, state: LoopState) -> LoopState:
        return _one_pass(self.parts, state)

    def outcome(self, state: LoopState) -> Outcome:
        return loop.outcome(self.parts, state)

    def sample(self) -> Any:
        problem = self.problem
        return problem.objective.evaluate(problem.x0), self.algorithm.sample(problem)


def _one_pass(parts: Parts, state: LoopState) -> LoopState:
    evaluation = loop.evaluate(parts, state)
    return with_few_kernels(functools.partial(loop.advance, parts), state, evaluation)


def _any_going(state: LoopState) -> Scalar:
    """Whether any lane, that is, any solve in a `vmap` batch, has yet to end."""
    return lanes.any_lane(~Phase.DONE.of(state))


def _progress(state: LoopState) -> Progress:
    return Progress(~Phase.DONE.of(state), state.nit, state.iterate.value, state.iterate.norm)


def solve(problem: Problem, loop_for: LoopFor) -> Outcome:
    """Solve to the end. Derivatives come from the implicit function theorem, not from the loop."""
    return derivatives.attach(problem, Driver(loop_for, _progress).solve(problem))


def as_kernel(problem: Problem, loop_for: LoopFor) -> one_kernel.Kernel | None:
    """A function from problems like this one to their outcomes, if it can be one CPU kernel."""
    return Driver(loop_for, _progress).as_kernel(problem)


def make_passes(passes: Loop, state: Any, count: int) -> Any:
    """Make `count` passes, or fewer if the solve ends."""
    return jax.lax.while_loop(
        lambda carry: _any_going(carry[0]) & (carry[1] < count),
        lambda carry: (passes.one_pass(carry[0]), carry[1] + 1),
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


# A recomputed gradient that differs from the stored one by more than this fraction
# shows that the settings have changed. A smaller difference may be rounding.
SAME_GRADIENT = 1e-3


def is_outdated(parts: Parts, iterate: Iterate, stationarity: Vector, status: Scalar) -> Scalar:
    """Whether the iterate or its success was found under other bounds, `l1` weights or `tol`.

    `stationarity` is that of the iterate under the old settings, or NaN where it is not known. It
    is compared entry by entry, as a stiff unknown can hide a change to a soft one in the norm.
    """
    norm, tolerance = parts.tolerance.norm(iterate.x, iterate.g), parts.tolerance
    present = parts.geometry.stationarity(iterate.x, iterate.g)
    (changes,) = parts.problem.space.reduce([vectors.blockwise(_differs, present, stationarity)])
    outdated = _is_outside(parts, iterate.x) | _differs(norm, iterate.norm) | (changes > 0)
    if parts.problem.limits.tol is None:
        return outdated
    met = tolerance.is_met(iterate.norm, iterate.value)
    return outdated | ((status == Status.CONVERGED.value) & ~met)


def _differs(new: jax.Array, old: jax.Array) -> jax.Array:
    return abs(new - old) > SAME_GRADIENT * abs(new)


def resumed(parts: Parts, state: LoopState, stationarity: Vector) -> LoopState:
    """The state or, if it is outdated, a new solve from its iterate that keeps the counts."""
    outdated = is_outdated(parts, state.iterate, stationarity, state.status)
    outdated |= _is_outside(parts, state.point) | _is_outside(parts, state.records.best_x)
    from_iterate = dataclasses.replace(parts.problem, x0=state.iterate.x)
    fresh = loop.init(Parts.of(from_iterate, parts.algorithm))
    counts = ("nit", "nfev", "njev", "history", "nrestart")
    fresh = fresh._replace(**{name: getattr(state, name) for name in counts})
    if not parts.stepper.estimates:
        # Another method may have left an estimate, which this one would take for true.
        refreshing = state._replace(point=state.iterate.x, phase=jnp.int32(Phase.REFRESH))
        state = choose(state.iterate.estimated, refreshing, state)
    return choose(outdated & (state.njev > 0), fresh, state)


def _is_outside(parts: Parts, x: Vector) -> Scalar:
    """Whether x violates the present bounds."""
    inside = parts.problem.inside(x)
    # Without bounds, `inside` returns x itself, and nothing need be computed.
    if inside is x:
        return jnp.asarray(False)
    return parts.problem.space.max_norm(vectors.subtract(inside, x)) > 0
