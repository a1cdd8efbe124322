"""The methods that the root finder tries in turn, cheapest first, for each size of system."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar
from cgjax.roots import hybrid, krylov, spectral
from cgjax.roots.protocol import Method

DENSE_FIRST_UP_TO = 30  # unknowns, whose Jacobian costs no more calls than a solve without one
DENSE_UP_TO = 200  # unknowns, whose Jacobian takes no more room than their Krylov space


class Stage(NamedTuple):
    """A method with its settings. It starts from x0, unless it `resumes` from the best point."""

    method: Method
    settings: Any = ()
    resumes: bool = False


DENSE = (
    Stage(hybrid, hybrid.Settings(unchecked=1), resumes=True),
    Stage(hybrid, hybrid.Settings(reach=0.1)),
    Stage(hybrid, hybrid.Settings(patience=50, unchecked=2**30, secant=False)),  # plain Newton
    Stage(hybrid, hybrid.Settings(patience=30, secant=False, scaled=False)),
)
MATRIX_FREE = (
    Stage(krylov, krylov.Settings(), resumes=True),
    Stage(krylov, krylov.Settings(max_products=200, relative=True), resumes=True),
    Stage(krylov, krylov.Settings(reach=0.1, crawl=2**30, max_products=200)),
)


def choose_stages(problem: Problem) -> tuple[Stage, ...]:
    """The stages for this problem. A preconditioner does better than spectral steps would."""
    space, preconditioned = problem.space, problem.objective.precondition is not None
    first = () if preconditioned else (Stage(spectral),)
    divided = any(space.split_axes) or any(any(jax.typeof(b).sharding.spec) for b in problem.x0)
    if divided or space.size > DENSE_UP_TO:
        return *first, *MATRIX_FREE
    if space.size <= DENSE_FIRST_UP_TO and not preconditioned:
        return DENSE
    return *first, Stage(krylov, krylov.Settings(max_calls=2 * space.size), resumes=True), *DENSE


def methods_of(stages: tuple[Stage, ...]) -> list[Method]:
    """Each method once, as the stages that share one share its state and its compiled code."""
    return list(dict.fromkeys(stage.method for stage in stages))


def uses(stages: tuple[Stage, ...], index: Scalar, method: Method) -> Scalar:
    """Whether stage `index` runs this method."""
    return look_up([stage.method is method for stage in stages], index)


def settings_at(problem: Problem, stages: tuple[Stage, ...], index: Scalar, method: Method) -> Any:
    """The settings of stage `index`, if it runs this method."""
    own = next(stage.settings for stage in stages if stage.method is method)
    rows = [stage.settings if stage.method is method else own for stage in stages]
    return jax.tree.map(lambda *column: look_up(column, index, problem.space.dtype), *rows)


def look_up(column: Any, index: Scalar, real: Any = None) -> Scalar:
    """One of a list of Python numbers."""
    dtype = {bool: np.bool_, int: np.int32, float: real}[type(column[0])]
    entry = jnp.asarray(column[0], dtype)
    for place, (before, value) in enumerate(itertools.pairwise(column), 1):
        entry = (
            entry if value == before else jnp.where(index >= place, np.array(value, dtype), entry)
        )
    return entry
