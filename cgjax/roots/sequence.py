"""Runs the stages one after another. Stages of one method share its state and its compiled code."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core import vectors
from cgjax.core.branching import update_if
from cgjax.core.problem import RootProblem
from cgjax.core.vectors import Scalar, choose
from cgjax.roots import plateau
from cgjax.roots.protocol import Call, Method, Point, Report, Trial
from cgjax.roots.stages import choose_stages


class State(NamedTuple):
    """Stage `number` is at `iterate`."""

    number: Scalar
    ended: Scalar
    iterate: Point
    methods: tuple[Any, ...]  # the state of each


class _Part(NamedTuple):
    method: Method
    settings: Any
    runs: Scalar


def init(problem: RootProblem, point: Point) -> State:
    """As at the end of a stage before the first."""
    methods = tuple(part.method.init(problem) for part in _parts(problem, jnp.int32(-1)))
    return State(jnp.int32(-1), jnp.asarray(True), point, methods)


def propose(problem: RootProblem, state: State) -> Trial:
    """The next call of the stage, or the iterate again if that has ended."""
    x = state.iterate.x
    trial = Trial(x, vectors.zeros_like(x) if problem.residual.forward else None)
    for part, own in zip(_parts(problem, state.number), state.methods, strict=True):
        proposed = part.method.propose(problem, own, state.iterate, part.settings)
        trial = choose(part.runs & ~state.ended, proposed, trial)
    return trial


def update(problem: RootProblem, state: State, call: Call, wanted: Scalar) -> tuple[State, Report]:
    """Give the call to the stage, if `wanted`."""
    methods, report = [], Report.of()
    for part, own in zip(_parts(problem, state.number), state.methods, strict=True):
        step = functools.partial(_update_method, problem, part.method)
        runs, operands = part.runs & wanted & ~state.ended, (state.iterate, call, part.settings)
        own, report = update_if(runs, step, (own, report), *operands, in_place=True)
        methods.append(own)
    iterate = choose(report.accepted, call.point, state.iterate)
    return State(state.number, state.ended | report.ended, iterate, tuple(methods)), report


def move_on(
    problem: RootProblem, state: State, wanted: Scalar, start: Point, best: Point
) -> tuple[State, Scalar]:
    """If `wanted`, begin the stage after one that has ended. Also says whether there is none."""
    resumes = [stage.resumes for stage in choose_stages(problem)]
    # Underflow gets one more start from x0, unless it is there already.
    restarted = (state.number > 0) & ~_look_up(problem, resumes, state.number)
    hopeless = (restarted & plateau.underflows(problem, state.iterate.norm)) | (start.norm == 0)

    def begin(state: State, start: Point, best: Point) -> State:
        number = state.number + 1
        iterate = choose(_look_up(problem, resumes, number), best, start)
        parts = zip(_parts(problem, number), state.methods, strict=True)
        methods = tuple(p.method.begin(problem, own, iterate, p.settings) for p, own in parts)
        return State(number, jnp.asarray(False), iterate, methods)

    turning, last = wanted & state.ended, state.number == len(resumes) - 1
    return update_if(turning, begin, state, start, best, in_place=True), turning & (last | hopeless)


def _update_method(problem: RootProblem, method: Method, carry: Any, *operands: Any) -> Any:
    return method.update(problem, carry[0], *operands)


def _parts(problem: RootProblem, number: Scalar) -> list[_Part]:
    """Each method once, with the settings of stage `number` if that is one of its own."""
    stages = choose_stages(problem)

    def part(method: Method) -> _Part:
        own = [stage.method is method for stage in stages]
        default = stages[own.index(True)].settings
        rows = [stage.settings if stage.method is method else default for stage in stages]
        settings = jax.tree.map(lambda *column: _look_up(problem, column, number), *rows)
        return _Part(method, settings, _look_up(problem, own, number))

    return list(map(part, dict.fromkeys(stage.method for stage in stages)))


def _look_up(problem: RootProblem, column: Sequence[Any], number: Scalar) -> Scalar:
    """One of a list of Python numbers, by selections that XLA can fuse."""
    dtype = {bool: np.bool_, int: np.int32, float: problem.space.dtype}[type(column[0])]
    entry = jnp.asarray(column[0], dtype)
    for place, (before, value) in enumerate(itertools.pairwise(column), 1):
        if value != before:
            entry = jnp.where(number >= place, np.array(value, dtype), entry)
    return entry
