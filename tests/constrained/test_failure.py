"""When a solve with constraints gives up a round."""

from types import SimpleNamespace

import jax.numpy as jnp
import pytest

from cgjax.constrained.failure import has_run_away
from cgjax.constrained.lagrangian import Terms
from cgjax.constrained.rounds import Rounds
from cgjax.core.constraints import Constraints
from cgjax.core.objective import Iterate
from cgjax.core.problem import Limits
from cgjax.core.space import Space


@pytest.mark.parametrize(
    ("size", "row", "interpolated", "expected"),
    [
        (1.0, 0.0, False, False),
        (1.0, 1e6, False, True),
        (1.0, 1e6, True, False),
        (1e100, 0.0, True, True),
    ],
    ids=["feasible", "violated", "violated only at the trial point", "far away"],
)
def test_a_round_runs_away_only_by_what_is_known_of_its_iterate(size, row, interpolated, expected):
    start, zero = (jnp.ones(2),), jnp.zeros(1)
    equation, limits = Constraints((), zero, zero), Limits(tol=None, maxiter=1)
    problem = SimpleNamespace(space=Space.of(start), limits=limits, constraints=equation)
    present = Rounds(problem, equation).first(start)._replace(start_violation=0.0)
    terms = Terms(value=0.0, g=start, c=zero + row, aux=None)
    iterate = Iterate((size * start[0],), start, 0.0, 1.0, terms, jnp.bool(interpolated))
    assert has_run_away(problem, present, iterate) == expected
