"""Warm starts: which carry each call is given, and which comes back."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax

TARGET = np.array([0.5, 1.0, 2.0])


def barrier(x):
    """Not finite unless x > 0. Its minimum is at 1/`TARGET`."""
    return jnp.sum(TARGET * x - jnp.log(x))


@pytest.mark.parametrize("method", [None, "CG"])
def test_each_call_gets_the_carry_of_the_iterate(method):
    events = []

    def note(kind):
        return lambda *points: jax.debug.callback(
            lambda *p: events.append((kind, *map(np.array, p))), *points
        )

    def fun(x, carry):
        note("call")(x, carry)
        return barrier(x), x

    def preconditioner(x, g, carry):
        return g + jnp.where((x == carry).all(), 0, jnp.nan)

    def callback(intermediate_result):
        note("step")(intermediate_result.x, intermediate_result.carry)

    x0 = np.array([30.0, 0.1, 9.0])
    keywords = {"preconditioner": preconditioner, "callback": callback, "tol": 1e-8}
    result = cgjax.minimize(fun, x0, method=method, carry=x0, **keywords)
    assert result.success
    np.testing.assert_array_equal(result.carry, result.x)
    calls = [event[1:] for event in events if event[0] == "call"]
    steps = [event[1:] for event in events if event[0] == "step"]
    assert any((x <= 0).any() for x, _ in calls)
    assert all((x == carry).all() for x, carry in steps)
    given = [key for key, _ in itertools.groupby(tuple(carry) for _, carry in calls)]
    assert given == [tuple(x0), *(tuple(x) for x, _ in steps[:-1])]


def test_carry_of_a_failed_call_is_dropped():
    def fun(x, carry):
        return barrier(x), jnp.where(x[0] < 3, jnp.nan, x)

    outside = cgjax.minimize(fun, -np.full(3, 9.0), carry=TARGET)
    assert outside.status == cgjax.Status.NON_FINITE
    np.testing.assert_array_equal(outside.carry, TARGET)
    assert np.isfinite(cgjax.minimize(fun, np.full(3, 9.0), carry=TARGET).carry).all()


def cube_root(x, start):
    """y with y³ + y = x by Newton's method, and the iterations that it took."""

    def solve(residual, y):
        def newton(state):
            y, count = state
            return y - residual(y) / (3 * y**2 + 1), count + 1

        return jax.lax.while_loop(lambda s: jnp.abs(residual(s[0])).max() > 1e-13, newton, (y, 0.0))

    divide = lambda linear, b: b / linear(jnp.ones_like(b))  # noqa: E731
    return jax.lax.custom_root(lambda y: y**3 + y - x, start, solve, divide, has_aux=True)


def misfit(x, carry, target):
    y, count = cube_root(x, carry["y"])
    return jnp.sum((y - target) ** 2), {"y": y}, count


KEYWORDS = {"carry": {"y": np.zeros(3)}, "has_aux": True}


def test_inner_solve_and_its_derivative():
    def solved(target, start):
        result = cgjax.minimize(misfit, np.ones(3), target, **KEYWORDS | {"carry": {"y": start}})
        return result.x, result

    slopes, result = jax.jit(jax.jacrev(solved, (0, 1), has_aux=True))(TARGET, np.zeros(3))
    assert result.success and result.aux <= 1
    np.testing.assert_allclose(result.x, TARGET**3 + TARGET)
    np.testing.assert_allclose(result.carry["y"], TARGET)
    np.testing.assert_allclose(slopes[0], np.diag(3 * TARGET**2 + 1), atol=1e-8)
    assert not slopes[1].any()


def test_multistart_and_solver():
    found = cgjax.multistart(
        misfit, np.arange(12.0).reshape(4, 3), TARGET, chunk_size=2, **KEYWORDS
    )
    np.testing.assert_allclose(found.all.carry["y"], np.tile(TARGET, (4, 1)))
    solver = cgjax.solver(misfit, **KEYWORDS)
    state = solver.init(np.ones(3), TARGET)
    while (result := solver.result(state)).status == cgjax.Status.RUNNING:
        np.testing.assert_allclose(result.carry["y"] ** 3 + result.carry["y"], result.x)
        state = solver.step(jax.tree.map(np.array, state), TARGET)
    np.testing.assert_allclose(result.x, TARGET**3 + TARGET)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x, n, c: (((x - c) ** 4, n + 1), 4 * (x - c) ** 3), True),
        (lambda x, n, c: ((x - c) ** 4, n + 1), lambda x, n, c: 4 * (x - c) ** 3),
    ],
)
def test_own_gradient(fun, jac):
    result = cgjax.minimize(fun, 0.0, 2.0, jac=jac, carry=0, tol=1e-9)
    assert abs(result.x - 2) < 1e-3 and int(result.carry) == result.nit + 1


@pytest.mark.parametrize(
    ("fun", "carry", "error", "message"),
    [
        (lambda x, c: (x.sum(), c[:2]), TARGET, ValueError, "keep its shape"),
        (lambda x, c: (x.sum(), x[0]), 0, ValueError, "shape and dtype"),
        (lambda x, c: (x.sum(), (c, c)), TARGET, TypeError, "structure"),
        (lambda x, c: x.sum(), TARGET, TypeError, r"\(value, carry\)"),
        (lambda x, c: (x.sum(), c, c), TARGET, TypeError, "no has_aux"),
        (lambda x: x.sum(), TARGET, TypeError, r"fun\(x, carry, \*args\)"),
        (lambda x, c: (x.sum(), c), "warm", TypeError, "arrays and numbers"),
    ],
)
def test_bad_input(fun, carry, error, message):
    with pytest.raises(error, match=message):
        cgjax.minimize(fun, TARGET, carry=carry)


def test_the_carry_has_no_derivative_but_spoils_no_other():
    def two_solves(target):
        def solve(carry, _):
            result = cgjax.minimize(lambda x, _: ((x - target) ** 2, x), 0.0, carry=carry, tol=1e-9)
            return result.carry, result.x

        carry, solutions = jax.lax.scan(solve, jnp.zeros(()), length=2)
        return jnp.stack([solutions.sum(), carry])

    np.testing.assert_allclose(jax.jit(jax.jacrev(two_solves))(3.0), [2, np.nan])
