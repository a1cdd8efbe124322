"""The optax transformations, in the loops that people have."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cgjax
from cgjax import Status
from tests.problems import ROSENBROCK_START, quadratic, rosenbrock


def run(opt, fun, x0, steps, **extra):
    """The loop of optax's L-BFGS guide. Returns the iterates and the last state."""
    value_and_grad = optax.value_and_grad_from_state(fun)
    named = {key: value for key, value in extra.items() if key != "unrelated"}

    def step(carry, _):
        x, state = carry
        value, grad = value_and_grad(x, state=state, **named)
        grad = optax.tree.conj(grad)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun, **extra)
        x = optax.apply_updates(x, updates)
        return (x, state), x

    x0 = jnp.asarray(x0)
    (_, state), iterates = jax.lax.scan(step, (x0, opt.init(x0)), length=steps)
    return iterates, state


@pytest.mark.parametrize("method", ["prp+", "cgm1", "dong-prp+", "nazareth"])
def test_same_steps_as_minimize(method):
    iterates, _ = run(cgjax.nonlinear_cg(method), rosenbrock, ROSENBROCK_START, 10)
    seen = []
    cgjax.minimize(
        rosenbrock,
        ROSENBROCK_START,
        method=method,
        tol=0,
        maxiter=10,
        callback=lambda x: jax.debug.callback(seen.append, x),
    ).x.block_until_ready()
    np.testing.assert_allclose(iterates, seen, atol=1e-6)


def test_state_contract_and_one_trace():
    opt, traces = cgjax.nonlinear_cg(), []

    @jax.jit(donate_argnums=(0, 1))
    def step(x, state):
        traces.append(1)
        value, grad = jax.value_and_grad(rosenbrock)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return optax.apply_updates(x, updates), state

    x = jnp.asarray(ROSENBROCK_START, jnp.float32)
    state = opt.init(x)
    assert optax.tree.get(state, "value") == np.inf
    for count in range(1, 80):  # far past convergence
        x, state = step(x, state)
        assert optax.tree.get(state, "count") == count
        if count < 10:
            assert optax.tree.get(state, "value") == pytest.approx(float(rosenbrock(x)), rel=1e-5)
            assert optax.tree.get(state, "learning_rate") > 0
            assert optax.tree.get(state, "status") == Status.RUNNING
            expected = jax.grad(rosenbrock)(x)
            np.testing.assert_allclose(optax.tree.get(state, "grad"), expected, atol=1e-3)
    assert len(traces) == 1
    np.testing.assert_allclose(x, 1, atol=1e-4)


def test_failure_is_a_status_and_does_not_last():
    opt = cgjax.nonlinear_cg()

    @jax.jit
    def step(x, state, scale):
        value, grad = jax.value_and_grad(quadratic)(x, scale)
        updates, state = opt.update(
            grad, state, x, value=value, grad=grad, value_fn=quadratic, scale=scale
        )
        return optax.apply_updates(x, updates), state

    x, state = step(jnp.zeros(3), opt.init(jnp.zeros(3)), 1.0)
    stuck, state = step(x, state, np.nan)
    assert state.status == Status.NON_FINITE
    np.testing.assert_array_equal(stuck, x)
    np.testing.assert_allclose(step(x, state, 1.0)[0], step(x, opt.init(x), 1.0)[0])
    for _ in range(15):
        x, state = step(x, state, 1.0)
    np.testing.assert_allclose(x, 1)


def test_chain_freezes_and_extra_keywords_are_sorted():
    freeze = optax.stateless(lambda updates, _: updates.at[0].set(0))
    opt = optax.chain(freeze, cgjax.nonlinear_cg())
    iterates, _ = run(opt, quadratic, np.zeros(3), 12, scale=2.0, unrelated=1)
    np.testing.assert_allclose(iterates[-1], [0, 1, 1], atol=1e-9)


def test_inject_hyperparams_under_vmap():
    opt = optax.inject_hyperparams(cgjax.nonlinear_cg)(method="CG", max_step=lambda count: 0.25)
    starts = np.array([[0.0, 0, 0], [2, 1, -1]])
    iterates = jax.vmap(lambda x0: run(opt, quadratic, x0, 30)[0])(starts)
    assert np.linalg.norm(np.diff(iterates, axis=1), axis=-1).max() == pytest.approx(0.25)
    np.testing.assert_allclose(iterates[:, -1], 1, atol=1e-6)


def test_preconditioner_and_complex_parameters():
    weights = np.array([1.0, 1e3, 1e6])
    opt = cgjax.nonlinear_cg(preconditioner=lambda z, g: g / weights.astype(complex))

    def fun(z):
        return jnp.sum(weights * ((z.real - 1) ** 2 + (z.imag - 2) ** 2))

    np.testing.assert_allclose(run(opt, fun, np.zeros(3, complex), 2)[0][-1], 1 + 2j)


def test_gradient_only_method_takes_grad_fn():
    opt, grad_fn = cgjax.nonlinear_cg("mdyhs+"), jax.grad(quadratic)

    def step(carry, _):
        updates, state = opt.update(grad_fn(carry[0]), carry[1], carry[0], grad_fn=grad_fn)
        return (carry[0] + updates, state), None

    (x, _), _ = jax.lax.scan(step, (jnp.zeros(3), opt.init(jnp.zeros(3))), length=80)
    np.testing.assert_allclose(x, 1, atol=1e-6)


def test_wrong_calls_show_the_right_one():
    opt, x = cgjax.nonlinear_cg(), jnp.zeros(3)
    with pytest.raises(TypeError, match=r"value=value, grad=grad, value_fn=loss"):
        opt.update(x, opt.init(x), x)
    with pytest.raises(ValueError, match="no value_fn"):
        opt.update(x, opt.init(x), x, grad_fn=jnp.sin)
    with pytest.raises(ValueError, match="projection"):
        cgjax.nonlinear_cg("yuan-hu-projection")
    with pytest.raises(ValueError, match="other unknowns or other settings"):
        opt.update(x, cgjax.nonlinear_cg("fr").init(x), x, value=0.0, value_fn=quadratic)


def test_direction_alone_with_optax_line_search(default_promotion):
    opt = optax.chain(
        cgjax.scale_by_conjugate_gradient(),
        optax.scale(-1.0),
        optax.scale_by_zoom_linesearch(40, curv_rtol=0.1),
    )
    iterates, _ = run(opt, rosenbrock, ROSENBROCK_START, 80)
    assert np.abs(iterates - 1).max(axis=1).min() < 1e-6


@pytest.mark.parametrize("loss_dtype", [jnp.bfloat16, jnp.float32])
def test_value_and_grad_from_state_in_bfloat16(loss_dtype):
    def loss(x):
        return quadratic(x.astype(loss_dtype))

    opt, x = cgjax.nonlinear_cg("prp+"), jnp.zeros(2, jnp.bfloat16)
    state = opt.init(x)
    if loss_dtype != x.dtype:
        state = optax.tree.set(state, value=jnp.asarray(jnp.inf, loss_dtype))

    @jax.jit
    def step(x, state):
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    with jax.debug_nans():
        for _ in range(5):
            x, state = step(x, state)
    np.testing.assert_allclose(x.astype(float), 1, atol=0.02)


def test_tree_map_params():
    opt = optax.chain(cgjax.scale_by_conjugate_gradient(), cgjax.nonlinear_cg())
    state = opt.init({"w": jnp.zeros(2)})
    mapped = optax.tree_map_params(opt, lambda leaf: leaf + 1, state)
    assert jax.tree.structure(mapped) == jax.tree.structure(state)
    np.testing.assert_array_equal(optax.tree.get(mapped, "grad")["w"], 1)
    assert optax.tree.get(mapped, "status") == Status.RUNNING
