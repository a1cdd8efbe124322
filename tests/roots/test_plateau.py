"""Exact zeros that are roots, and those that are only underflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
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
    "a start on a plateau of roots": (lambda x: jnp.maximum(x - 1, 0), 0.3, 0.3, True),
    "zero everywhere": (jnp.zeros_like, 3, 3, True),
    "an underflow that hides a root at zero": (lambda x: x * jnp.exp(-(x**2)), 1e4, 1e4, False),
    "an underflow on both sides of a peak": (lambda x: jnp.exp(-((x - 90) ** 2)), 50, 50, False),
    "rounded away at the start": (lambda x: 1 - jnp.tanh(x), 30, 30, False),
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
        neighbour = (point.x[0] + 1e-5,)
        new = point_at(problem, *plateau.propose(problem, carry[0], point.x, neighbour))
        return *plateau.update(problem, carry[0], point, new, start), carry[-1] + 1

    first = plateau.begin(problem.space, point.residual), False, False, 0
    *_, is_root, calls = jax.lax.while_loop(lambda carry: ~carry[1], one_call, first)
    return point.norm, is_root, calls


def run(name):
    _, x0, x, _ = CASES[name]
    return search(list(CASES).index(name), float(x0), float(x))


@pytest.mark.parametrize("name", CASES)
def test_a_root_is_told_from_underflow(name):
    norm, is_root, _ = run(name)
    assert norm == 0 and bool(is_root) == CASES[name][-1]


def test_an_ordinary_root_takes_two_calls():
    assert run("a simple root")[-1] == 2


# Each case has an equation in x₁ and x₂, a start of both at which it is zero, and whether that is
# a root of it.
ZERO_AT_THE_START = {
    "a tail": (lambda u, v: u * jnp.exp(-(u**2)), 30, False),
    "an exponential": (lambda u, v: jnp.exp(-u), 800, False),
    "an exponential behind a large factor": (lambda u, v: 1e20 * jnp.exp(u), -800, False),
    "a tail in the other direction": (lambda u, v: jnp.exp(u - 1000), 200, False),
    "solved": (lambda u, v: u - 30, 30, True),
    "solved at zero": (lambda u, v: u, 0, True),
    "solved along a ray": (lambda u, v: 0.1 * u + 0.2 * v - 0.1 * v - 0.2 * u, 4, True),
    "zero everywhere": (lambda u, v: 0 * u, 30, True),
    "masked out": (lambda u, v: 0 * jnp.log(100 - u), 30, True),
    "a hinge": (lambda u, v: jnp.maximum(20 - u, 0), 30, True),
}


@jax.jit
def solve_with_others(index, x0, square):
    def residual(x):
        curves = [case[0] for case in ZERO_AT_THE_START.values()]
        return jnp.stack([x[0] ** 2 - square, jax.lax.switch(index, curves, *x[1:]), x[2] - x0[2]])

    return cgjax.root(residual, x0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("square", [1, 2, 9], ids=["exact", "rounded", "solved at the start"])
@pytest.mark.parametrize("name", ZERO_AT_THE_START)
def test_an_equation_that_is_zero_from_the_start_is_judged_too(name, square, dtype):
    _, start, is_root = ZERO_AT_THE_START[name]
    x0 = np.array([3, start, start], dtype)
    result = solve_with_others(list(ZERO_AT_THE_START).index(name), x0, dtype(square))
    assert result.success == is_root, result
    np.testing.assert_allclose(result.x, [square**0.5, start, start], rtol=1e-6)
