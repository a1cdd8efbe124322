"""The methods that the root finder tries in turn, cheapest first, for each size of system."""

from typing import Any, NamedTuple

import jax

from cgjax.core.problem import RootProblem
from cgjax.roots import hybrid, krylov, spectral
from cgjax.roots.hybrid import HybridSettings
from cgjax.roots.krylov import KrylovSettings
from cgjax.roots.protocol import Method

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


def name(problem: RootProblem) -> str:
    """The problem's methods in order, as in "spectral+krylov", for `Result.method`."""
    modules: list[Any] = [stage.method for stage in choose_stages(problem)]
    return "+".join(dict.fromkeys(module.__name__.rpartition(".")[2] for module in modules))
