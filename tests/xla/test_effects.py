"""Each workaround still has its effect on the program, as compiled for a CPU.

If a new JAX fails an assertion about `off`, the compiler may no longer need that workaround.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax.core import vectors
from cgjax.core.branching import update_if
from cgjax.core.space import Space
from cgjax.xla import kernels, lanes, switches
from cgjax.xla.in_place import CONDITIONALS_COPY, apply_if
from cgjax.xla.kernels import with_few_kernels

pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu" or jax.device_count() > 1, reason="These are for one CPU device."
)


def on_and_off(name, make):
    on = make()
    with switches.without(name):
        return on, make()


def compiled(function, *shapes, **options):
    arguments = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    return jax.jit(function, **options).lower(*arguments).compile()


def count_kernels(program):
    entry = program.as_text().partition("\nENTRY")[2]
    return len(re.findall(r" (?:fusion|reduce|reduce-window|dot|custom-call)\(", entry))


def calls_a_library(program):
    return bool(re.search(r"kind=kCustom| dot\(| custom-call\(", program.as_text()))


def equations(jaxpr, name):
    return [equation for equation in jaxpr.eqns if equation.primitive.name == name]


def test_few_kernels_are_made_of_sums_and_scalar_logic(monkeypatch):
    # The newest JAX joins scalar logic only on other devices, for which the CPU stands in here.
    monkeypatch.setattr(kernels, "CPU_JOINS_SCALARS", True)

    def logic(v, a):
        total, top = jnp.sum(v * v), jnp.max(v)
        r = a / total
        return r + top, r * top, r < top, jnp.sqrt(r) - 1, jnp.where(r > 1, top, total)

    def rearranged(v, a):
        return with_few_kernels(logic, v, a)

    on, off = on_and_off("few kernels", lambda: compiled(rearranged, (100,), ()))
    assert 0 < count_kernels(on) <= 3
    assert count_kernels(off) >= 7


@pytest.mark.parametrize(
    "product",
    [
        lambda rows, v: Space.of((v,)).dots((rows,), (v,)),
        lambda rows, weights: vectors.weighted_sum(weights, (rows,)),
    ],
    ids=["dots", "weighted_sum"],
)
def test_short_sums_stay_out_of_libraries(product):
    shapes = (1024, 10, 10), (1024, 10)
    on, off = on_and_off("short sums", lambda: compiled(jax.vmap(product), *shapes))
    assert count_kernels(on) == 1 and not calls_a_library(on)
    assert calls_a_library(off)


def sine_if_positive(x):
    return update_if(x > 0, jnp.sin, x)


@pytest.mark.parametrize("shape", [(3,), (2, 3)])
def test_shared_lanes_keep_a_conditional(shape):
    batch = sine_if_positive
    for _ in shape:
        batch = jax.vmap(batch)
    on, off = on_and_off("shared lanes", lambda: jax.make_jaxpr(batch)(np.ones(shape)))
    assert equations(on, "cond") and not equations(on, "sin")
    assert equations(off, "sin") and not equations(off, "cond")


def test_shared_lanes_give_a_loop_one_predicate():
    def halve(x):
        return jax.lax.while_loop(
            lambda x: lanes.any_lane(x > 1), lambda x: jnp.where(x > 1, x / 2, x), x
        )

    def shape_of_predicate():
        (loop,) = equations(jax.make_jaxpr(jax.vmap(halve))(np.ones(3)), "while")
        return loop.params["cond_jaxpr"].out_avals[0].shape

    assert on_and_off("shared lanes", shape_of_predicate) == ((), (3,))


def test_shared_lanes_batch_a_whole_carry_before_its_loop():
    def batched_shapes():
        shapes = []

        @jax.custom_batching.custom_vmap
        def loop(carry):
            return carry

        @loop.def_vmap
        def record(size, batched, carry):
            shapes.extend(leaf.shape for leaf in carry)
            return carry, batched[0]

        first = jax.vmap(lambda x: loop(lanes.in_every_lane((x, jnp.zeros(())))))
        jax.make_jaxpr(first)(np.ones(3))
        return shapes

    assert on_and_off("shared lanes", batched_shapes) == ([(3,), (3,)], [(3,), ()])


def test_lanes_stay_apart_if_the_switch_changes_between_the_trace_and_vmap():
    x = np.array([-1.0, 1.0])
    for jaxpr in on_and_off("shared lanes", lambda: jax.make_jaxpr(sine_if_positive)(1.0)):
        batch = jax.vmap(jax.extend.core.jaxpr_as_fun(jaxpr))
        for (result,) in on_and_off("shared lanes", lambda batch=batch: batch(x)):
            np.testing.assert_allclose(result, [-1, np.sin(1)])


def test_in_place_updates_copy_no_large_state():
    def one_pass(i, state):
        def write_or_read(state):
            state = apply_if(i % 2 == 0, lambda s: (s[0].at[i].set(1), s[1] + 1), state)
            return apply_if(i % 3 == 0, lambda s: (s[0], s[1] + s[0][i, 0]), state)

        return apply_if(i % 5 == 0, write_or_read, state)

    def loop(rows, total):
        return jax.lax.fori_loop(0, 50, one_pass, (rows, total))

    def count_copies():
        text = compiled(loop, (50, 100), (), donate_argnums=0).as_text()
        return len(re.findall(r"= f64\[50,100\]\S* copy\(", text))

    on, off = on_and_off("in-place updates", count_copies)
    assert on == 0
    assert off > 0 or not CONDITIONALS_COPY


def test_no_folding_gives_a_solve_of_constants_one_input_that_is_not_constant():
    def solution():
        return cgjax.minimize(lambda x: (x - 2) ** 2, 0.0, method="fr", tol=1e-9).x

    on, off = on_and_off("no folding", lambda: jax.make_jaxpr(solution)())
    (barrier,) = equations(on, "optimization_barrier")
    (solve,) = (call for call in equations(on, "jit") if call.params["name"] == "solve")
    assert barrier.outvars[0] in solve.invars
    assert not equations(off, "optimization_barrier")
