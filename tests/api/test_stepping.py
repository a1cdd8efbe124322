"""`solver`, and the ways to watch a solve."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.optimize

import cgjax
from cgjax import Status
from tests.problems import ROSENBROCK_START, quadratic, rosenbrock

SOLVER = cgjax.solver(rosenbrock)


def test_steps_are_those_of_minimize_and_report_true_values():
    state = SOLVER.init(ROSENBROCK_START)
    whole = cgjax.minimize(rosenbrock, ROSENBROCK_START)
    for steps in range(whole.nit + 3):  # an ended solve stays as it is
        result = SOLVER.result(state)
        x = np.asarray(result.x)
        assert result.nit == min(steps, whole.nit)
        assert result.status == (Status.RUNNING if steps < whole.nit else Status.CONVERGED)
        np.testing.assert_allclose(result.jac, scipy.optimize.rosen_der(x), atol=1e-11)
        state = SOLVER.step(state)
    np.testing.assert_allclose(result.x, whole.x, atol=1e-13)


def test_steps_under_scan_and_vmap():
    solver = cgjax.solver(quadratic, method="CG", tol=1e-9, history=True, maxiter=9)

    def solve(x0):
        state = solver.init(x0, 2.0)
        return jax.lax.scan(lambda s, _: (solver.step(s, 2.0), None), state, length=6)[0]

    result = solver.result(jax.vmap(solve)(np.array([[0.0, 0, 0], [1, 1, 1]])))
    assert result.success.all() and list(result.nit) == [3, 0]


def test_foreign_states_are_refused():
    state = SOLVER.init(ROSENBROCK_START)
    with pytest.raises(ValueError, match="other settings"):
        cgjax.solver(rosenbrock, memory=0).step(state)
    with pytest.raises(ValueError, match="Upgrade cgjax"):
        SOLVER.step(dataclasses.replace(state, version=state.version + 1))


def test_history_runs_from_the_start_to_the_returned_point():
    def solve(x0):
        return cgjax.minimize(rosenbrock, x0, history=True, maxiter=100)

    result = solve(ROSENBROCK_START)
    fun, grad_norm, step_size, _ = result.history
    assert len(fun) == result.nit + 1
    assert (fun[0], grad_norm[0], step_size[0]) == pytest.approx((24.2, 215.6, 0))
    assert (fun[-1], grad_norm[-1]) == (result.fun, np.abs(result.jac).max())
    # An interpolated step has an estimated value, which may err by a fraction of its fall.
    falls = -np.diff(fun)
    assert (falls[1:] >= -1e-3 * np.abs(falls[:-1])).all() and (step_size[1:] > 0).all()
    padded = jax.jit(solve)(ROSENBROCK_START).history.fun
    assert padded.shape == (101,) and np.isfinite(padded).sum() == len(fun)


def test_callback_sees_each_iterate_and_can_stop():
    seen = []

    def watch(intermediate_result):
        jax.debug.callback(
            lambda *row: seen.append(row), intermediate_result.x, intermediate_result.fun
        )
        return intermediate_result.nit >= 4

    def fun(x):  # nearly quadratic, so that the loop interpolates
        return quadratic(x) + 1e-4 * jnp.sum(x**4)

    result = cgjax.minimize(fun, np.zeros(9), callback=watch)
    assert (result.status, result.success, result.nit) == (Status.STOPPED, False, 4)
    assert len(seen) == 4
    for x, value in seen:
        assert value == pytest.approx(float(fun(x)), rel=1e-13)
    np.testing.assert_array_equal(result.x, seen[-1][0])


def test_root_callback():
    result = cgjax.root(lambda x: jnp.exp(x) - 2, 3.0, tol=1e-9, callback=lambda x: x < 2)
    assert result.status == Status.STOPPED and result.x < 2


def test_progress_under_jit_and_vmap(capsys):
    def solve(x0, progress):
        return cgjax.minimize(rosenbrock, x0, method="prp+", tol=1e-6, progress=progress).nit

    nit = jax.jit(jax.vmap(lambda x0: solve(x0, True)))(np.array([[0.0, 0], [-1.2, 1]]))
    jax.effects_barrier()
    assert f"{nit.max()} steps" in capsys.readouterr().err
    assert "callback" not in jax.jit(lambda x0: solve(x0, False)).lower(np.zeros(2)).as_text()


def test_plot():
    matplotlib.use("Agg")
    result = cgjax.minimize(rosenbrock, ROSENBROCK_START, history=True, maxiter=100)
    ax = cgjax.plot_convergence({"one": result, "two": result})
    assert [line.get_label() for line in ax.lines] == ["one", "two"]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.history.grad_norm)
    assert ax.get_yscale() == "log"
    with pytest.raises(ValueError, match="history=True"):
        cgjax.plot_convergence(dataclasses.replace(result, history=None))


def test_a_state_may_be_closed_over_by_a_jitted_function():
    solver = cgjax.solver(lambda x, centre: jnp.sum((x - centre) ** 4))
    state = solver.init(jnp.zeros(2), (1.0,))
    result = jax.jit(lambda centre: solver.result(solver.step(state, (centre,))))(1.0)
    np.testing.assert_allclose(result.x, solver.result(solver.step(state, (1.0,))).x)


def quartic(x):
    return jnp.sum((x - 2) ** 4)


def finished(solver, state):
    while solver.result(state).status == Status.RUNNING:
        state = solver.step(state)
    return state


def test_a_success_under_a_looser_tolerance_does_not_count():
    loose, tight = (cgjax.solver(quartic, tol=tol) for tol in (1.0, 1e-6))
    state = finished(loose, loose.init(0.0))
    assert loose.result(state).success and abs(loose.result(state).jac) > 1e-3
    for moved in (state, cgjax.restore_state(jax.device_get(state), like=tight.init(0.0))):
        assert tight.result(moved).status == Status.RUNNING
        result = tight.result(finished(tight, moved))
        assert result.success and abs(4 * (result.x - 2) ** 3) <= 1e-6
        assert result.nit > loose.result(state).nit


def test_a_success_under_a_tolerance_is_not_one_at_working_precision():
    loose, full = (cgjax.solver(quartic, tol=tol) for tol in (1.0, None))
    state = finished(loose, loose.init(0.0))
    assert not full.result(state).success
    with pytest.raises(ValueError, match="settings"):
        full.step(state)


@pytest.mark.parametrize("steps", [2, 60])
@pytest.mark.parametrize(
    ("before", "after", "answer"),
    [
        ({"bounds": (-5.0, 5.0)}, {"bounds": (-5.0, 1.0)}, 1),
        ({"bounds": (-5.0, 1.0)}, {"bounds": (-5.0, 5.0)}, 2),
        ({"l1": 4.0}, {"l1": 0.5}, 1.5),
    ],
)
def test_a_state_goes_on_under_other_bounds_or_weights(steps, before, after, answer):
    first, second = (cgjax.solver(quartic, tol=1e-9, **keywords) for keywords in (before, after))
    state = first.init(jnp.array([0.0, -1.0]))
    for _ in range(steps):
        state = first.step(state)
    result = second.result(finished(second, state))
    assert result.success
    np.testing.assert_allclose(result.x, answer, atol=1e-3)


def test_a_new_weight_on_a_soft_unknown_is_not_hidden_by_a_stiff_one():
    def fun(x):
        return 1e12 * (3 * x[0] - 1) ** 2 + 1e-9 * (x[1] - 2) ** 2

    first, second = (cgjax.solver(fun, l1=np.array([1, weight])) for weight in (1e-9, 2e-9))
    state = finished(first, first.init(jnp.array([0.5, 1.0])))
    assert first.result(state).success and first.result(state).x[1] == pytest.approx(1.5)
    assert second.result(state).status == cgjax.Status.RUNNING
    result = second.result(finished(second, state))
    assert result.success and result.x[1] == pytest.approx(1)


def test_a_step_refuses_to_be_differentiated():
    solver = cgjax.solver(lambda x, c: quartic(x - c))
    state = solver.init(0.0, (1.0,))
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.jvp(lambda c: solver.result(solver.step(state, (c,))).x, (1.0,), (1.0,))
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda x0: solver.result(solver.step(solver.init(x0, (1.0,)), (1.0,))).x)(0.5)
