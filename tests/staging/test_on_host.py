"""Callbacks in plain Python."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax import Status, on_host
from tests.problems import ROSENBROCK_START, rosenbrock

solve = functools.partial(cgjax.minimize, rosenbrock, ROSENBROCK_START, method="prp+", tol=1e-6)


def test_runs_after_every_step_with_numpy_values():
    seen = []
    # As a SciPy user's would, this one evaluates the function.
    result = solve(callback=on_host(lambda x: seen.append((x, float(rosenbrock(x))))))
    assert result.success and len(seen) == result.nit
    assert type(seen[0][0]) is np.ndarray and seen[0][1] > seen[-1][1]
    np.testing.assert_array_equal(seen[-1][0], result.x)


def test_true_or_stop_iteration_stops():
    seen = []
    result = solve(callback=on_host(lambda x: seen.append(x) or len(seen) >= 3))
    assert (result.status, result.nit, len(seen)) == (Status.STOPPED, 3, 3)

    def stop(intermediate_result):
        assert intermediate_result["fun"] == pytest.approx(float(rosenbrock(intermediate_result.x)))
        if intermediate_result.nit == 2:
            raise StopIteration

    result = solve(callback=on_host(stop))
    assert (result.status, result.nit) == (Status.STOPPED, 2)


@pytest.mark.parametrize("answer", [["a line"], 12, "text", np.ones(3)])
def test_only_a_boolean_stops_the_solve(answer):
    assert solve(callback=lambda x: answer).success
    assert solve(callback=lambda x: np.True_).status == Status.STOPPED


def test_errors_reach_the_caller():
    with pytest.raises(ZeroDivisionError):
        solve(callback=on_host(lambda x: 1 / 0))
    with pytest.raises(TypeError, match="one truth value"):
        solve(callback=on_host(lambda x: x > 0))
    with pytest.raises(TypeError, match="on_host takes a function"):
        on_host(None)


@pytest.mark.parametrize(
    "many",
    [
        lambda f, x0s, **k: cgjax.multistart(f, x0s, method="prp+", chunk_size=2, **k).all,
        lambda f, x0s, **k: jax.jit(jax.vmap(lambda x0: cgjax.root(f, x0, **k)))(x0s),
    ],
    ids=["multistart", "root"],
)
def test_lanes_show_their_own_steps_only(many):
    seen = []
    starts = jnp.array([0.9, 3.0, -1.0])
    result = many(lambda x: jnp.exp(x) - 3 * x, starts, tol=1e-8, callback=on_host(seen.append))
    assert result.success.all() and len(set(result.nit.tolist())) > 1
    assert len(seen) == result.nit.sum()


def trace(callback):
    jax.eval_shape(lambda: solve(callback=callback))


def test_plain_callback_that_would_act_once_warns():
    seen = []
    for callback in (
        lambda x: seen.append(0) or len(seen) >= 3,
        lambda x: seen.append(x) or x[0] > 0,
        lambda intermediate_result: seen.append(intermediate_result.fun),
    ):
        with pytest.warns(UserWarning, match="on_host") as caught:
            trace(callback)
        assert caught[0].filename == __file__
    with pytest.raises(TypeError, match="on_host"):
        trace(lambda x: seen.append(float(x[0])))


def test_traced_callback_does_not_warn():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trace(lambda x: jnp.linalg.norm(x) > 2)
        trace(lambda x: jax.debug.print("{}", x))
        trace(lambda intermediate_result: intermediate_result.fun < 1)
    assert not caught
