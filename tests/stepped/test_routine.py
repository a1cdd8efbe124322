"""The stepped driver on small programs of its own, against the same programs under `jit`."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cgjax.core.requests import Remote, Types
from cgjax.stepped.placement import Placement
from cgjax.stepped.routine import Routine

LARGE = 40_000


def swapping_loop(f, x):
    """The carry is permuted, and two of its members are one array."""

    def step(carry):
        count, a, b, c = carry
        return count + 1, f(b) + c, a, a

    return lax.while_loop(lambda carry: carry[0] < 5, step, (0, x, 2 * x, x))


def nested_branches(f, x):
    def step(index, carry):
        y, total = carry
        branches = [
            lambda: (y, total),
            lambda: (f(y), total + 1),
            lambda: lax.cond(total > 1, lambda: (f(f(y)), 0.5), lambda: (x, total)),
        ]
        new, total = lax.switch(index % 3, branches)
        return new - y / 4, total

    return lax.fori_loop(0, 8, step, (x, 0.0))


def request_in_the_test(f, x):
    return lax.while_loop(lambda y: f(y).max() < 9, lambda y: y + 1, x), x


def scan_with_a_shared_call(f, x):
    twice = jax.jit(lambda y: f(y) + np.float64(1))

    def step(y, weight):
        return twice(twice(y)) * weight, y.sum()

    return lax.scan(step, x, jnp.array([0.5, 0.25, 0.125]))


def loop_that_never_runs(f, x):
    return lax.while_loop(lambda carry: carry[1], lambda carry: (f(carry[0]), False), (x, False))


def function(x):
    return jnp.sin(x) + x


def stepped(program, x, answer=lambda x: [function(x)]):
    remote = Remote(Types.of(jax.ShapeDtypeStruct(x.shape, x.dtype)), 0)
    closed = jax.make_jaxpr(lambda x: program(remote, x))(x)
    return Routine(closed, Placement(), runs=1).run([x], lambda question: answer, None)


@pytest.mark.parametrize("shape", [(), (3,), (LARGE,)])
@pytest.mark.parametrize(
    "program",
    [
        swapping_loop,
        nested_branches,
        request_in_the_test,
        scan_with_a_shared_call,
        loop_that_never_runs,
    ],
)
def test_results_are_those_of_the_whole_program(program, shape):
    x = jnp.asarray(np.random.default_rng(0).uniform(size=shape))
    found = stepped(program, x)
    # This also shows that the caller's array has not been donated.
    expected = jax.tree.leaves(jax.jit(lambda x: program(function, x))(x))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_a_large_state_is_overwritten_in_place():
    addresses = []

    def answer(x):
        addresses.append(x.unsafe_buffer_pointer())
        return [function(x).block_until_ready()]

    stepped(lambda f, x: lax.fori_loop(0, 6, lambda _, y: y + f(y), x), jnp.ones(LARGE), answer)
    assert len(addresses) == 6 and len(set(addresses)) == 1


def test_a_branch_is_compiled_only_when_it_is_reached(compilations):
    def program(f, x):
        return lax.cond(x[0] > 0, lambda: jnp.cos(f(jnp.cos(x))), lambda: x)

    low, high = jnp.array([-1.0]), jnp.array([1.0])
    remote = Remote(Types.of(jax.ShapeDtypeStruct((1,), float)), 0)
    routine = Routine(jax.make_jaxpr(lambda x: program(remote, x))(low), Placement(), runs=1)
    counts = []
    for x in (low, high, high):
        compilations.clear()
        routine.run([x], lambda question: lambda y: [y], None)
        counts.append(len(compilations))
    assert counts == [1, 2, 0]


def test_the_pieces_that_are_sure_to_follow_compile_while_a_request_is_answered(compilations):
    x, counts = jnp.ones(3), []

    def answer(y):
        deadline = time.monotonic() + 60
        while len(compilations) < 3 and time.monotonic() < deadline:
            time.sleep(0.01)
        counts.append(len(compilations))
        return [y]

    compilations.clear()
    stepped(lambda f, x: jnp.tan(f(jnp.cos(f(jnp.sin(x))))), x, answer)
    assert counts == [3, 3]
