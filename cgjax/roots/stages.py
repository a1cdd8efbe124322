"""The methods that the root finder tries in turn, cheapest first, for each size of system."""

from typing import Any, NamedTuple

import jax

from cgjax.core.problem import RootProblem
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
    Stage(krylov, krylov.Settings(max_products=200, relative=True, balanced=False), resumes=True),
    Stage(krylov, krylov.Settings(max_products=200, reach=0.1, crawl=2**30)),
)


def choose_stages(problem: RootProblem) -> tuple[Stage, ...]:
    """The stages for this problem. A preconditioner does better than spectral steps would."""
    space, preconditioned = problem.space, problem.residual.precondition is not None
    first = () if preconditioned else (Stage(spectral),)
    divided = any(space.split_axes) or any(any(jax.typeof(b).sharding.spec) for b in problem.x0)
    if divided or space.size > DENSE_UP_TO:
        return *first, *MATRIX_FREE
    if space.size <= DENSE_FIRST_UP_TO and not preconditioned:
        return DENSE
    # The last two dense stages would take n calls for every step.
    budget = krylov.Settings(max_calls=2 * space.size)
    dense = DENSE if space.size <= DENSE_FIRST_UP_TO else DENSE[:2]
    return *first, Stage(krylov, budget, resumes=True), *dense


def name(problem: RootProblem) -> str:
    """The problem's methods in order, as in "spectral+krylov"."""
    modules: list[Any] = [stage.method for stage in choose_stages(problem)]
    return "+".join(dict.fromkeys(module.__name__.rpartition(".")[2] for module in modules))
