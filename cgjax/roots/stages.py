"""The methods that the root finder tries in turn, cheapest first, and how it runs them.

Stages of one method share its state and its compiled code.
"""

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
from cgjax.roots import hybrid, krylov, plateau, spectral
from cgjax.roots.hybrid import HybridSettings
from cgjax.roots.krylov import KrylovSettings
from cgjax.roots.protocol import Call, Method, Point, StepReport, Trial

# Up to this many unknowns, a Jacobian costs no more calls than a matrix-free solve, so the dense
# stages come first.
DENSE_FIRST_UP_TO = 30
# Up to this many unknowns, a Jacobian takes no more memory than the Krylov space, so dense stages
# follow the matrix-free ones.
DENSE_UP_TO = 200


class Stage(NamedTuple):
    """A method with its settings. It starts from x0, unless it `resumes` from the best point."""

    method: Method
    settings: Any = ()
    resumes: bool = False


DENSE = (
    Stage(hybrid, HybridSettings(unchecked=1), resumes=True),
    Stage(hybrid, HybridSettings(reach=0.1)),
    # This stage is Newton's method, with every finite step accepted.
    Stage(hybrid, HybridSettings(patience=50, unchecked=2**30, secant=False)),
    Stage(hybrid, HybridSettings(patience=30, secant=False, scaled=False)),
)
MATRIX_FREE = (
    Stage(krylov, KrylovSettings(), resumes=True),
    Stage(krylov, KrylovSettings(max_products=200, relative=True, balanced=False), resumes=True),
    Stage(krylov, KrylovSettings(max_products=200, reach=0.1, max_slow_steps=2**30)),
)


def choose_stages(problem: RootProblem) -> tuple[Stage, ...]:
    """The stages for this problem. A preconditioner does better than spectral steps would."""
    space, preconditioned = problem.space, problem.residual.precondition is not None
    first = () if preconditioned else (Stage(spectral),)
    sharded = any(space.split_axes) or any(any(jax.typeof(b).sharding.spec) for b in problem.x0)
    if sharded or space.size > DENSE_UP_TO:
        return *first, *MATRIX_FREE
    if space.size <= DENSE_FIRST_UP_TO and not preconditioned:
        return DENSE
    # The last two dense stages would take n calls for every step.
    budget = KrylovSettings(max_calls=2 * space.size)
    dense = DENSE if space.size <= DENSE_FIRST_UP_TO else DENSE[:2]
    return *first, Stage(krylov, budget, resumes=True), *dense


def is_dense(problem: RootProblem) -> bool:
    """Whether the problem is so small that it has only the dense stages."""
    return choose_stages(problem) is DENSE


def name(problem: RootProblem) -> str:
    """The problem's methods in order, as in "spectral+krylov", for `Result.method`."""
    modules: list[Any] = [stage.method for stage in choose_stages(problem)]
    return "+".join(dict.fromkeys(module.__name__.rpartition(".")[2] for module in modules))


class SequenceState(NamedTuple):
    """How far the solve has come through its stages.

    Attributes:
        number: The index of the present stage, or −1 before the first.
        ended: Whether that stage is over.
        iterate: The last point that it accepted.
        method_states: The state of each method, in the order of `_methods_in_use`.
    """

    number: Scalar
    ended: Scalar
    iterate: Point
    method_states: tuple[Any, ...]


class _MethodInUse(NamedTuple):
    """A method with its present settings. `runs` says whether the present stage uses it."""

    method: Method
    settings: Any
    runs: Scalar


def init(problem: RootProblem, point: Point) -> SequenceState:
    """The state before the first stage, which `move_on` will begin."""
    number = jnp.int32(-1)
    in_use = _methods_in_use(problem, number)
    methods = tuple(used.method.begin(problem, None, point, used.settings) for used in in_use)
    return SequenceState(number, jnp.asarray(True), point, methods)


def propose(problem: RootProblem, state: SequenceState) -> Trial:
    """The next call of the stage, or the iterate again if that has ended."""
    x = state.iterate.x
    trial = Trial(x, vectors.zeros_like(x) if problem.residual.forward else None)
    for used, own in zip(_methods_in_use(problem, state.number), state.method_states, strict=True):
        proposed = used.method.propose(problem, own, state.iterate, used.settings)
        trial = choose(used.runs & ~state.ended, proposed, trial)
    return trial


def update(
    problem: RootProblem, state: SequenceState, call: Call, wanted: Scalar
) -> tuple[SequenceState, StepReport]:
    """Give the call to the method of the present stage, if `wanted`."""
    methods, report = [], StepReport.of()
    for used, own in zip(_methods_in_use(problem, state.number), state.method_states, strict=True):
        step = functools.partial(_update_method, problem, used.method)
        runs, operands = used.runs & wanted & ~state.ended, (state.iterate, call, used.settings)
        own, report = update_if(runs, step, (own, report), *operands, in_place=True)
        methods.append(own)
    iterate = choose(report.accepted, call.point, state.iterate)
    return SequenceState(state.number, state.ended | report.ended, iterate, tuple(methods)), report


def move_on(
    problem: RootProblem, state: SequenceState, wanted: Scalar, start: Point, best: Point
) -> tuple[SequenceState, Scalar]:
    """If `wanted`, begin the stage after one that has ended. Also says whether there is none."""
    resumes = [stage.resumes for stage in choose_stages(problem)]
    # A residual that has underflowed gives a method nothing to work with. The solve gives up once a
    # later stage that began at x0 ends in underflow, or at once if F(x0) is exactly zero.
    restarted = (state.number > 0) & ~_look_up(problem, resumes, state.number)
    hopeless = (restarted & plateau.underflows(problem, state.iterate.norm)) | (start.norm == 0)

    def begin(state: SequenceState, start: Point, best: Point) -> SequenceState:
        number = state.number + 1
        iterate = choose(_look_up(problem, resumes, number), best, start)
        pairs = zip(_methods_in_use(problem, number), state.method_states, strict=True)
        methods = tuple(m.method.begin(problem, own, iterate, m.settings) for m, own in pairs)
        return SequenceState(number, jnp.asarray(False), iterate, methods)

    moving, last = wanted & state.ended, state.number == len(resumes) - 1
    return update_if(moving, begin, state, start, best, in_place=True), moving & (last | hopeless)


def _update_method(problem: RootProblem, method: Method, carry: Any, *operands: Any) -> Any:
    return method.update(problem, carry[0], *operands)


def _methods_in_use(problem: RootProblem, number: Scalar) -> list[_MethodInUse]:
    """Each method once, with the settings of stage `number` if that is one of its own."""
    stages = choose_stages(problem)

    def in_use(method: Method) -> _MethodInUse:
        own = [stage.method is method for stage in stages]
        default = stages[own.index(True)].settings
        rows = [stage.settings if stage.method is method else default for stage in stages]
        settings = jax.tree.map(lambda *column: _look_up(problem, column, number), *rows)
        return _MethodInUse(method, settings, _look_up(problem, own, number))

    return list(map(in_use, dict.fromkeys(stage.method for stage in stages)))


def _look_up(problem: RootProblem, column: Sequence[Any], number: Scalar) -> Scalar:
    """`column[number]` for a list of Python numbers, by selections that XLA can fuse."""
    dtype = {bool: np.bool_, int: np.int32, float: problem.space.dtype}[type(column[0])]
    entry = jnp.asarray(column[0], dtype)
    for place, (before, value) in enumerate(itertools.pairwise(column), 1):
        if value != before:
            entry = jnp.where(number >= place, np.array(value, dtype), entry)
    return entry
