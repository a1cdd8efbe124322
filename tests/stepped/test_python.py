"""Python in a plain call: callbacks, NumPy functions, exceptions and Ctrl-C."""

import functools
import gc
import os
import signal
import threading
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

import cgjax
from cgjax import Status
from tests.problems import rosenbrock

START = np.array([-1.2, 1.0])
ON_CIRCLE = {"type": "eq", "fun": lambda x: x @ x - 1}


def residuals(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


SOLVES = {
    "minimize": functools.partial(cgjax.minimize, rosenbrock, START),
    "Newton-CG": functools.partial(cgjax.minimize, rosenbrock, START, method="Newton-CG"),
    "constraints": functools.partial(cgjax.minimize, rosenbrock, START, constraints=ON_CIRCLE),
    "least_squares": functools.partial(cgjax.least_squares, residuals, START),
    "root": functools.partial(cgjax.root, residuals, START),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_callback_is_ordinary_python(name, compilations, capsys):
    points = []
    result = SOLVES[name](callback=points.append)
    assert result.success and len(points) == result.nit > 1
    np.testing.assert_allclose(points[-1], result.x, atol=1e-6)

    def fails(x):
        raise KeyError("mine")

    compilations.clear()
    with pytest.raises(KeyError, match="mine"):
        SOLVES[name](callback=fails)
    assert SOLVES[name](callback=points.append, progress=True).success
    assert not compilations and f" {result.nit} steps" in capsys.readouterr().err


def test_a_callback_sees_residuals_of_the_users_shape():
    seen = []
    fit = cgjax.least_squares(
        lambda x: residuals(x)[None],
        START,
        callback=lambda intermediate_result: seen.append(intermediate_result.fun.shape),
    )
    assert set(seen) == {fit.fun.shape} == {(1, 2)}


def test_a_callback_may_keep_large_arrays():
    points, weights = [], np.linspace(1, 9, 40_000)
    result = cgjax.minimize(
        lambda x: weights @ x**2, np.ones(40_000), method="CG", maxiter=4, callback=points.append
    )
    values = [weights @ np.square(x) for x in points]
    assert values == sorted(set(values), reverse=True) and values[-1] == pytest.approx(result.fun)


def test_a_callback_that_closes_over_a_batch_is_traced():
    def steps(level):
        return SOLVES["minimize"](callback=lambda x: rosenbrock(x) < level).nit

    early, late = jax.vmap(steps)(jnp.array([3.0, 1e-3]))
    assert 0 < early < late


@pytest.mark.parametrize(
    "keywords",
    [
        {"fun": rosen, "jac": rosen_der},
        {"fun": lambda x: (rosen(x), list(rosen_der(x))), "jac": True},
        {"fun": rosen, "jac": rosen_der, "method": "hager-zhang"},
        {"fun": rosen, "jac": rosen_der, "method": "Newton-CG", "hessp": rosen_hess_prod},
        {"fun": rosenbrock, "method": "Newton-CG", "hessp": rosen_hess_prod},
        {"fun": rosenbrock, "preconditioner": lambda x, g: np.linalg.solve(np.diag([4, 1]), g)},
        {"fun": rosen, "jac": rosen_der, "constraints": {"type": "eq", "fun": lambda x: x[0] - 1}},
    ],
)
def test_numpy_functions(keywords):
    result = cgjax.minimize(x0=START, **keywords)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


def test_a_numpy_function_of_a_pytree_keeps_all_its_bits():
    centre, types = 1 + np.arange(5000) * 1e-12, set()

    def both(x):
        types.add((type(x["far"]), x["far"].dtype.name))
        far, near = np.asarray(x["far"]) - centre, float(x["near"]) - 2
        return far @ far + near**2, {"far": 2 * far, "near": 2 * near}

    with jax.enable_x64(True):
        result = cgjax.minimize(both, {"far": np.zeros(5000), "near": 0.0}, jac=True)
    np.testing.assert_allclose(result.x["far"], centre, rtol=1e-14)
    assert (np.ndarray, "float64") in types and result.x["near"] == pytest.approx(2)


def test_a_function_whose_trace_is_not_itself_is_called_in_python():
    def forgiving(x):
        try:
            return rosen(x), rosen_der(x)
        except Exception:
            return 1e10, np.zeros(2)

    stored = []

    def storing(x):
        stored[:] = [2 * (x - 1)]
        return (x - 1) @ (x - 1)

    for fun, jac in ((forgiving, True), (storing, lambda x: stored[0])):
        np.testing.assert_allclose(cgjax.minimize(fun, START, jac=jac).x, 1, atol=1e-7)


def test_what_a_numpy_function_cannot_do_is_refused():
    with pytest.raises(TypeError, match="pass hessp too"):
        cgjax.minimize(rosen, START, jac=rosen_der, method="Newton-CG")
    with pytest.raises(TypeError, match="outside jit and vmap"):
        jax.jit(lambda x: cgjax.minimize(lambda x: np.sin(x).sum(), x, jac=np.cos).x)(START)
    with pytest.raises(ValueError, match=r"jac returned .* of shape \(2,\)"):
        cgjax.minimize(rosen, START, jac=lambda x: np.ones(3))


def test_an_exception_in_a_host_callback_arrives_as_itself():
    def check(x):
        if x[0] > 0:
            raise KeyError("mine")
        return x

    def gradient(x):
        return jax.grad(rosenbrock)(jax.pure_callback(check, x, x))

    with pytest.raises(KeyError, match="mine"):
        cgjax.minimize(rosenbrock, START, jac=gradient)


@pytest.mark.parametrize("method", ["L-BFGS", "Newton-CG", "root"])
def test_ctrl_c_ends_a_solve(method, interruptible):
    """The solves would take minutes, so only the signal can end them."""
    weights = np.logspace(0, 12, 3000)

    def solve(maxiter):
        x0, keywords = np.ones(3000), {"tol": 0.0, "maxiter": maxiter}
        if method == "root":
            return cgjax.root(lambda x: weights * x + jnp.roll(x, 1) - 1, x0, **keywords)
        return cgjax.minimize(lambda x: weights @ jnp.cumsum(x) ** 2, x0, method=method, **keywords)

    assert solve(2).status == Status.MAX_ITERATIONS
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        solve(10**8)
        timer.cancel()


def test_multistart_enters_a_hidden_callback_from_one_thread_at_a_time():
    inside, overlaps = threading.Lock(), []

    def halve(b):
        if inside.acquire(blocking=False):
            time.sleep(1e-3)
            inside.release()
        else:
            overlaps.append(b)
        return b / 2

    def fun(x):
        def solve(_, b):
            return jax.pure_callback(halve, b, b, vmap_method="sequential")

        y = jax.lax.custom_linear_solve(lambda v: 2 * v, x, solve, symmetric=True)
        return jnp.sum((y - 1) ** 2)

    found = cgjax.multistart(fun, np.linspace(-1, 1, 64)[:, None], tol=1e-8, chunk_size=2)
    np.testing.assert_allclose(found.all.x, 2)
    assert not overlaps


def test_a_solver_does_not_see_changes_to_the_array_of_a_jitted_function():
    centre = np.arange(100.0)
    solver = cgjax.solver(jax.jit(lambda x: jnp.sum((x - centre) ** 4)), tol=1e-9)
    state = solver.init(np.zeros(100))
    centre += 5
    while solver.result(state).status == Status.RUNNING:
        state = solver.step(state)
    np.testing.assert_allclose(solver.result(state).x, centre - 5, atol=1e-2)


def test_the_data_of_a_function_with_shardings_are_freed():
    def solve():
        centre, device = jnp.arange(3.0) + 1, jax.sharding.SingleDeviceSharding(jax.devices()[0])
        fun = jax.jit(lambda x: jnp.sum((x - centre) ** 2), out_shardings=device)
        np.testing.assert_allclose(cgjax.minimize(fun, np.zeros(3)).x, centre)
        return weakref.ref(centre)

    reference = solve()
    gc.collect()
    assert reference() is None
