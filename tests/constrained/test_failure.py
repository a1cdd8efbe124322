"""When a solve with constraints gives up a round, and what counts as evidence of infeasibility."""

from types import SimpleNamespace

import jax.numpy as jnp
import pytest

from cgjax.constrained.failure import has_strayed
from cgjax.constrained.restoration import Trap
from cgjax.constrained.rounds import GENTLE, Rounds
from cgjax.core.constraints import Constraints
from cgjax.core.space import Space


@pytest.mark.parametrize(
    ("size", "row", "expected"),
    [(2.0, 0.0, False), (1.0, 1e6, True), (1e3, 0.0, True)],
    ids=["feasible", "violated", "far away"],
)
def test_a_round_is_cut_short_where_its_penalty_does_not_suit(size, row, expected):
    start, zero = (jnp.ones(2),), jnp.zeros(1)
    equation = Constraints((), zero, zero)
    problem = SimpleNamespace(
        space=Space.of(start), constraints=equation, box=None, l1=None, manifolds=None
    )
    present = Rounds(problem, equation, GENTLE).first(start)._replace(start_violation=0.0)
    assert has_strayed(problem, present, (size * start[0],), zero + row) == expected


@pytest.mark.parametrize(
    ("rows", "expected"),
    [([0.0, 0.0], True), ([1.0, -1.0], True), ([5.0, 7.0], False), ([-7.0, -5.0], False)],
    ids=["feasible", "other signs", "x = 6", "x = −6"],
)
def test_only_a_point_that_convex_rows_could_not_have_refutes_a_trap(rows, expected):
    """The equations x − 1 = 0 and x + 1 = 0 each take both signs, but never both at once."""
    equations = Constraints((), jnp.zeros(2), jnp.zeros(2))
    trap = Trap(None, equations, (jnp.zeros(1),), jnp.array([-1.0, 1]), jnp.ones(2))
    assert trap.is_refuted_by(jnp.array(rows)) == expected
