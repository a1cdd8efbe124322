"""A call solves the function as it is at that moment, whatever has changed since the last."""

import collections
import concurrent.futures
import dataclasses
import functools
import subprocess
import sys
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax.linesearch import Decision

minimize = functools.partial(cgjax.minimize, method="fr", tol=1e-9)

GLOBAL = 0.0


@dataclasses.dataclass(slots=True)
class Slotted:
    c: float


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ReadsGlobal:
    def __call__(self):
        return GLOBAL


class Crowded:
    def __init__(self):
        vars(self).update({f"a{index}": 0.0 for index in range(33)})

    def read(self):
        return self.a32


def places():
    """Places to keep a number, each as the pair of functions that read and write it."""
    slotted, crowded, queue, large = Slotted(0), Crowded(), collections.deque(), np.zeros(10**5)
    module, kind, cell = types.ModuleType("settings"), type("Settings", (), {}), types.CellType()
    deep = inner = {}
    for _ in range(20):
        inner = inner.setdefault("next", {})

    def defaulted(c=0.0):
        return c

    def descend(node=deep):
        return descend(node["next"]) if "next" in node else node["c"]

    return [
        (lambda: slotted.c, functools.partial(setattr, slotted, "c")),
        (crowded.read, functools.partial(setattr, crowded, "a32")),
        (ReadsGlobal(), functools.partial(globals().__setitem__, "GLOBAL")),
        (lambda: queue[-1], queue.append),
        (lambda: large[77_777], functools.partial(large.__setitem__, 77_777)),
        (lambda: module.c, functools.partial(setattr, module, "c")),
        (lambda: kind().c, functools.partial(setattr, kind, "c")),
        (lambda: cell.cell_contents, functools.partial(setattr, cell, "cell_contents")),
        (defaulted, lambda c: setattr(defaulted, "__defaults__", (c,))),
        (descend, functools.partial(inner.__setitem__, "c")),
    ]


@pytest.mark.parametrize("seed", range(3))
def test_any_change_of_any_state_is_seen(seed):
    rng = np.random.default_rng(seed)
    readers, writers = zip(*places(), strict=True)
    values, data = np.zeros(len(writers)), np.zeros(3)
    for write in writers:
        write(0.0)

    def fun(x):
        return jnp.sum((x - data - sum(read() for read in readers)) ** 2)

    def jac(x):
        return 2 * (x - data - sum(read() for read in readers))

    solver = cgjax.solver(fun, method="fr", tol=1e-9)

    def stepped(x0):
        return solver.result(solver.step(solver.step(solver.init(x0))))

    entries = [
        lambda x0: minimize(fun, x0),
        lambda x0: minimize(fun, x0, jac=jac),
        lambda x0: cgjax.root(jac, x0, method="dai-kou-gradient", tol=1e-9),
        lambda x0: cgjax.multistart(fun, np.stack([x0, -x0]), method="fr", tol=1e-9).best,
        stepped,
    ]
    for _ in range(40):
        place = rng.integers(len(writers) + 1)
        if place == len(writers):
            data[rng.integers(3)] = rng.normal()
        else:
            values[place] = rng.normal()
            writers[place](float(values[place]))
        result = entries[rng.integers(len(entries))](rng.normal(size=3))
        assert result.success
        np.testing.assert_allclose(result.x, data + values.sum(), atol=1e-8)


def test_objects_in_args():
    def fun(x, k, queue):
        return (x - k.c - sum(queue) / len(queue)) ** 2

    args = Slotted(1.0), collections.deque([1.0])
    assert minimize(fun, 0.0, args).x == pytest.approx(2)
    args[0].c = 2.0
    args[1].append(3.0)
    assert minimize(fun, 0.0, args).x == pytest.approx(4)


def test_changes_of_structure_and_precision():
    outer = [jnp.sin]

    def fun(x):
        return (x - outer[0](1.0)) ** 2

    assert minimize(fun, 0.0).x == pytest.approx(np.sin(1), rel=1e-12)
    outer[0] = jnp.cos
    assert minimize(fun, 0.0).x == pytest.approx(np.cos(1), rel=1e-12)
    with jax.enable_x64(False):
        x = minimize(fun, 0.0).x
        assert x.dtype == np.float32 and float(x) == pytest.approx(np.cos(1))


def test_custom_rules_and_host_callbacks():
    state = {"value": 1.0, "slope": 1.0}

    @jax.custom_jvp
    def loss(x):
        return jax.pure_callback(lambda x: (np.asarray(x) - state["value"]) ** 2, x, x)

    loss.defjvp(lambda x, t: (loss(*x), 2 * (x[0] - state["slope"]) * t[0]))
    assert minimize(loss, 0.0).x == pytest.approx(1)
    state.update(value=2.0, slope=2.0)
    assert minimize(loss, 0.0).x == pytest.approx(2)
    state.update(slope=5.0)
    start = minimize(loss, 0.0, maxiter=0)
    assert (start.fun, start.jac) == (4, -10)


def test_custom_rule_that_closes_over_an_argument():
    def fun(x, c):
        centre = jnp.abs(c)

        @jax.custom_vjp
        def loss(x):
            return (x - centre) ** 2

        loss.defvjp(lambda x: (loss(x), x), lambda x, t: (2 * (x - centre) * t,))
        return loss(x)

    for c in (1.0, -3.0):
        assert minimize(fun, 0.0, jnp.asarray(c)).x == pytest.approx(abs(c))


def test_custom_rule_counts_when_the_start_is_also_the_data():
    @jax.custom_jvp
    def straight_through(c):
        return jnp.round(c)

    straight_through.defjvp(lambda c, t: (straight_through(*c), t[0]))

    def solve(c):
        return cgjax.root(lambda x: x - straight_through(c), c, method="dai-kou-gradient").x

    assert jax.jvp(solve, (jnp.float64(1.2),), (jnp.float64(1),)) == pytest.approx((1, 1))


def test_references():
    centre = jax.new_ref(jnp.float64(1))

    def fun(x):
        return (x - centre[...]) ** 2

    assert minimize(fun, 0.0).x == pytest.approx(1)
    centre[...] = jnp.float64(2)
    assert minimize(fun, 0.0).x == pytest.approx(2)


def test_preconditioner_and_callback():
    weights, scale, limit = np.array([1.0, 10, 100]), np.ones(3), [2]
    keywords = {
        "preconditioner": lambda x, g: g / scale,
        "callback": lambda intermediate_result: intermediate_result.nit >= limit[0],
    }

    def solve():
        return minimize(lambda x: weights @ (x - 1) ** 2, np.zeros(3), **keywords)

    assert solve().nit == 2
    limit[0] = 1
    assert solve().nit == 1 and solve().fun > 0.1
    scale[:] = weights
    assert solve().fun == pytest.approx(0, abs=1e-12)


def test_parts_of_the_users_own():
    setting = {"alpha": 0.25}

    class Fixed(NamedTuple):
        def start(self, line, previous):
            return None

        def step(self, state, line, trial):
            return state, Decision(trial.alpha == setting["alpha"], setting["alpha"])

    def step(method):
        return minimize(lambda x: (x - 1) ** 2, 0.0, method=method, maxiter=1).x

    method = cgjax.Method(cgjax.directions.dai_yuan, Fixed())
    assert step(method) == pytest.approx(0.5)
    setting["alpha"] = 0.125
    assert step(method) == pytest.approx(0.25)


def test_init_fixes_the_function_of_a_solver():
    centre = np.ones(3)
    solver = cgjax.solver(lambda x: jnp.sum((x - centre - 0.0) ** 2), method="fr", tol=1e-9)
    first = solver.init(np.zeros(3))
    centre[:] = 2
    second = solver.init(np.zeros(3))
    centre[:] = 3
    for state, expected in ((first, 1), (second, 2)):
        np.testing.assert_allclose(solver.result(solver.step(solver.step(state))).x, expected)


def test_threads_each_solve_their_own():
    def solve(c):
        return float(minimize(lambda x: (x - c) ** 2, 0.0).x)

    centres = np.arange(40.0).tolist()
    solve(0.5)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, centres)) == pytest.approx(centres)


def test_a_script_that_rebinds_a_global_ends_in_silence():
    script = (
        "import cgjax, jax\n"
        "f = lambda x: (x - c) ** 2\n"
        "for c in 1.0, 2.0: jax.eval_shape(lambda: cgjax.minimize(f, 0.0, method='fr'))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0 and "Traceback" not in run.stderr


@pytest.mark.parametrize(
    ("centre", "args", "expected"),
    [
        (lambda k: 10**-k, (1,), 0.1),
        (lambda n: n**5 / 1e10, (100,), 1),
        (lambda n: 1.0 if isinstance(n, int) else 2.0, (3,), 1),
        (lambda a, b: float(len(a + b)), ([1.0] * 33, [2.0] * 33), 66),
        (lambda *v: float(v == (True, 1j, "a", None)), (True, 1j, "a", None), 1),
        (lambda v: float(type(v) is np.float32), (np.float32(2),), 1),
        (lambda v: float(jnp.sum(v[v > 1])), (jnp.arange(4.0),), 5),
        (lambda n: jax.lax.fori_loop(0, n, lambda _, v: v + 1, 0.0), (3,), 3),
        # These fail on the values as given, and get arrays.
        (lambda a, v: a.astype(float) * v.mean(), (2.0, [3.0] * 33), 6),
    ],
)
def test_python_values_in_args_keep_their_meaning(centre, args, expected):
    result = minimize(lambda x, *args: (x - centre(*args)) ** 2, 0.0, args)
    assert result.x == pytest.approx(expected)


def test_index_out_of_range_is_not_clamped():
    with pytest.raises(IndexError):
        minimize(lambda x, table: (x - table[5]) ** 2, 0.0, np.zeros(3))
