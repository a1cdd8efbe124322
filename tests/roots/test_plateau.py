"""Exact zeros that are roots, and those that are only underflow."""

import jax
import jax.numpy as jnp
import pytest

from cgjax.roots import plateau
from tests.roots.parts import point_at, problem_of

# Each case has the curve, the start, a point where the curve is zero, and whether that is a root.
CASES = {
    "a simple root": (lambda x: x - 1, 3, 1, True),
    "a triple root": (lambda x: (x - 1) ** 3, 3, 1, True),
    "a root at the start": (lambda x: x - 1, 1, 1, True),
    "the edge of a plateau of roots": (lambda x: jnp.maximum(x - 1, 0), 3, 1, True),
    "the inside of a plateau of roots": (lambda x: jnp.maximum(x - 1, 0), 3, -2, True),
    "an underflow": (lambda x: jnp.exp(-x), 1, 800, False),
    "an underflow behind a large factor": (lambda x: 1e200 * jnp.exp(-x), 1, 800, False),
    "an underflow at the start": (lambda x: jnp.exp(-x), 800, 800, False),
    "an underflow before NaN": (
        lambda x: jnp.where(x > 0, jnp.exp(-1 / x), jnp.nan),
        1,
        1e-3,
        False,
    ),
}


@jax.jit
def search(index, x0, x):
    curves = [case[0] for case in CASES.values()]
    problem = problem_of(lambda x: jax.lax.switch(index, curves, x), x0)
    point, start = point_at(problem, x), point_at(problem, x0)

    def one_call(carry):
        new = point_at(problem, *plateau.propose(problem, carry[0], point.x))
        return plateau.update(problem, carry[0], point, new, start)

    first = plateau.begin(problem.space, point.residual), False, False
    last, _, is_root = jax.lax.while_loop(lambda carry: ~carry[1], one_call, first)
    return point.norm, is_root, last.calls


def run(name):
    _, x0, x, _ = CASES[name]
    return search(list(CASES).index(name), float(x0), float(x))


@pytest.mark.parametrize("name", CASES)
def test_a_root_is_told_from_underflow(name):
    norm, is_root, _ = run(name)
    assert norm == 0 and bool(is_root) == CASES[name][-1]


def test_an_ordinary_root_takes_two_calls():
    assert run("a simple root")[-1] == 2


def test_an_equation_that_was_zero_at_the_start_is_no_new_zero():
    problem = problem_of(lambda x: x, [0, 1])
    start = point_at(problem, [0, 1])
    assert not plateau.has_new_zeros(problem, point_at(problem, [0, 0.5]), start)
    assert plateau.has_new_zeros(problem, point_at(problem, [1, 0]), start)
