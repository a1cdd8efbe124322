"""`multistart` on the cores of a CPU."""

import os
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax.staging import threads
from tests.problems import rosenbrock

STARTS = np.random.default_rng(0).uniform(-2, 2, (70, 3))


def with_a_sort(x):
    """This cannot be one kernel, so it runs in lanes."""
    return rosenbrock(x) + jnp.sort(x**2)[-1] / 1e3


@pytest.mark.parametrize("fun", [rosenbrock, with_a_sort])
def test_results_do_not_depend_on_the_number_of_cores(fun, monkeypatch):
    def solve(cores):
        monkeypatch.setattr(threads, "available_cores", lambda: cores)
        return cgjax.multistart(fun, STARTS, tol=1e-8)

    alone = solve(1)
    jax.tree.map(np.testing.assert_array_equal, solve(5), alone)
    assert alone.all.success.all() and alone.best.fun == alone.all.fun.min()
    np.testing.assert_allclose(alone.all.fun, jax.vmap(fun)(alone.all.x), atol=1e-12)


def test_the_settings_of_the_calling_thread_hold():
    with jax.enable_x64(False):
        found = cgjax.multistart(rosenbrock, STARTS)
    assert found.all.x.dtype == np.float32 and found.best.success


def rows_of(piece):
    return 2 * piece + jnp.arange(2, dtype=piece.dtype)


def test_pieces_run_side_by_side_and_come_back_in_order():
    both = threading.Barrier(2, timeout=60)

    def meet(rows):
        both.wait()
        return rows

    def piece(number):
        return jax.pure_callback(meet, jax.ShapeDtypeStruct((2,), np.int32), rows_of(number))

    reported = []
    rows = threads.in_pieces(7, 2, reported.append, jax.jit(piece))
    assert list(rows) == list(range(7)) and reported == [2, 2, 2, 1]


@pytest.mark.skipif(os.name != "posix", reason="It sends a signal.")
def test_ctrl_c_leaves_the_remaining_pieces_undone(interruptible):
    begun = []

    def slowly(rows):
        begun.append(rows)
        if len(begun) == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.02)
        return rows

    def piece(number):
        return jax.pure_callback(slowly, jax.ShapeDtypeStruct((2,), np.int32), rows_of(number))

    with pytest.raises(KeyboardInterrupt):
        threads.in_pieces(1000, 1, lambda _: None, jax.jit(piece))
    for thread in threading.enumerate():
        if thread.name.startswith("cgjax"):
            thread.join()
    assert len(begun) < 250
