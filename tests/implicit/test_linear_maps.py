"""Jacobians, forward mode through reverse-only rules, and transposable solves, against NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cgjax.core.objective import Evaluation, Objective, Residual
from cgjax.core.space import Space
from cgjax.implicit import modes
from cgjax.implicit.active_set import ActiveSet
from cgjax.implicit.jacobian import MAX_DENSE, Jacobian
from cgjax.implicit.transposable import depending_on, linear_solve, nan_unless

A = np.array([[4.0, 1, 0], [-2, 5, 1], [3, 0, 6]])
X, V = np.array([0.3, -0.7, 1.1]), np.array([1.0, 2, -3])


def on_host(function, v):
    """A function that JAX can neither differentiate nor transpose."""
    return jax.pure_callback(function, jax.ShapeDtypeStruct(v.shape, v.dtype), v)


def with_backward_rule(function, backward):
    """`function` with a `custom_vjp` as its only derivative. `backward` takes x and a cotangent."""
    wrapped = jax.custom_vjp(lambda x: jax.lax.stop_gradient(function(x)))
    wrapped.defvjp(lambda x: (function(x), x), lambda x, t: (backward(x, t),))
    return wrapped


def jacobian_of(residual, x=X, precondition=None):
    objective = Residual(lambda v: ((residual(v[0]),), []), precondition).as_gradient()
    x = (jnp.asarray(x),)
    jacobian = Jacobian.at(objective, x, symmetric=False)
    return dataclasses.replace(jacobian, precondition=objective.preconditioner_at(Space.of(x), x))


def matrix_of(operator):
    return np.stack([operator((jnp.asarray(unit),))[0] for unit in np.eye(3)], axis=1)


def residual(x):
    return A @ jnp.sin(x)


RESIDUALS = {
    "no rule": residual,
    "transposable": with_backward_rule(residual, lambda x, t: jnp.cos(x) * (A.T @ t)),
    "callback": with_backward_rule(residual, lambda x, t: jnp.cos(x) * on_host(A.T.dot, t)),
}


@pytest.mark.parametrize("rule", RESIDUALS)
def test_products_with_the_jacobian_and_its_transpose(rule):
    jacobian = jacobian_of(RESIDUALS[rule])
    assert_allclose(matrix_of(jacobian.multiply), A * np.cos(X))
    assert_allclose(matrix_of(jacobian.transposed((X,)).multiply), (A * np.cos(X)).T)


def test_a_hessian_through_a_backward_rule():
    sine = with_backward_rule(jnp.sin, lambda x, t: jnp.cos(x) * t)
    objective = Objective(lambda v: (jnp.sum(sine(v[0]) ** 2) / 2, []))
    hessian = Jacobian.at(objective, (jnp.asarray(X),), symmetric=True)
    assert_allclose(matrix_of(hessian.multiply), np.diag(np.cos(2 * X)))


def test_a_large_jacobian_is_not_formed():
    double = with_backward_rule(lambda x: 2 * x, lambda _, t: on_host(lambda v: 2 * v, t))
    with pytest.raises(ValueError, match=f"at most {MAX_DENSE} unknowns"):
        jacobian_of(double, np.zeros(MAX_DENSE + 1))


def test_held_unknowns_leave_the_jacobian_its_preconditioner_and_its_scaling():
    active = ActiveSet((np.array([False, True, False]),), (np.zeros(3, bool),))
    units, free = np.array([1e-6, 1, 1e6]), np.array([1, 0, 1])
    jacobian = jacobian_of(lambda x: units * (A @ x), X, lambda _, v: (A.T @ v[0],)).on(active)
    expected = np.outer(free * units, free) * A
    assert_allclose(matrix_of(jacobian.multiply), expected)
    assert_allclose(matrix_of(jacobian.precondition), np.outer(free, free) * A.T)
    (rows,), (columns,) = jacobian.scaling(Space.of((X,)), (jnp.asarray(X),))
    assert rows[1] == columns[1] == 0
    sizes = np.abs(np.outer(rows, columns) * expected).max(1)[::2]
    assert (sizes > 0.01).all() and (sizes < 100).all()


def test_a_preconditioner_is_transposed_or_dropped():
    linear = jacobian_of(residual, X, lambda _, v: (A @ v[0],))
    assert_allclose(matrix_of(linear.transposed((X,)).precondition), A.T)
    opaque = jacobian_of(residual, X, lambda _, v: (on_host(A.dot, v[0]),))
    assert opaque.transposed((X,)).precondition is None


def test_a_backward_rule_is_found_inside_nested_programs():
    for rule, expected in (("no rule", False), ("transposable", True)):
        linear = jax.linearize(jax.jit(RESIDUALS[rule]), X)[1]
        assert modes.is_reverse_only(linear, X) == expected


def test_only_a_linear_function_is_transposed():
    assert_allclose(
        modes.transpose_if_possible(lambda v: A[:2] @ v, X, V[:2])(V[:2]), V[:2] @ A[:2]
    )
    assert modes.transpose_if_possible(lambda v: on_host(A.dot, v), X, V) is None
    assert modes.transpose_if_possible(jnp.sin, X, V) is None


def test_forward_mode_follows_backward_rules():
    """The value's rule cannot be transposed, which a real scalar does not need."""
    total = with_backward_rule(jnp.sum, lambda _, t: on_host(np.array, t) * V)

    def evaluate(x):
        return Evaluation(total(x), (RESIDUALS["transposable"](x),), [x**2, jnp.int32(7)])

    at_x, (value, (g,), (square, count)) = modes.jvp(evaluate, jnp.asarray(X), jnp.asarray(V))
    assert at_x.value == pytest.approx(X.sum()) and value == pytest.approx(V @ V)
    assert_allclose(g, A * np.cos(X) @ V)
    assert_allclose(square, 2 * X * V)
    assert count.dtype == jax.dtypes.float0


def test_only_errors_of_differentiation_get_a_remedy():
    with pytest.raises(TypeError, match="cannot differentiate this solution"), modes.explained():
        jax.grad(lambda x: jax.lax.while_loop(lambda v: v < 9, lambda v: 2 * v, x))(1.0)
    with pytest.raises(ValueError, match=r"^wrong shape$"), modes.explained():
        raise ValueError("wrong shape")


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_solve_is_differentiated_as_the_inverse_of_its_matrix(symmetric):
    matrix = A + A.T if symmetric else A
    inverse = np.linalg.inv(matrix)

    def solution(b, shift):
        def by(m):
            return lambda v: (on_host(m.dot, v[0]),)

        transposed = None if symmetric else by(inverse.T)
        return linear_solve(
            lambda v: (matrix @ v[0] + shift * v[0],), (b,), by(inverse), transposed
        )

    (x,), (x_dot,) = jax.jvp(solution, (X, 0.0), (V, 1.0))
    assert_allclose(x, inverse @ X)
    assert_allclose(x_dot, inverse @ (V - inverse @ X))
    b_bar, shift_bar = jax.vjp(solution, X, 0.0)[1]((V,))
    assert_allclose(b_bar, V @ inverse)
    assert_allclose(shift_bar, -V @ inverse @ inverse @ X)


def test_a_solve_in_shard_map_with_a_varying_matrix_and_a_shared_right_side():
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], ("i",)), jax.sharding.PartitionSpec("i")

    @jax.shard_map(mesh=mesh, in_specs=(spec, jax.sharding.PartitionSpec()), out_specs=spec)
    def solution(diagonal, b):
        def total():
            return jax.lax.psum(diagonal, "i")

        # The operators close over an array that varies, but their results do not vary.
        return linear_solve(lambda v: (total() * v[0],), (b,), lambda v: (v[0] / total(),), None)[0]

    diagonal_bar, b_bar = jax.jit(jax.grad(lambda *inputs: solution(*inputs).sum(), (0, 1)))(V, X)
    assert_allclose(diagonal_bar, -X / V**2)
    assert_allclose(b_bar, 1 / V)


def test_an_invalid_tangent_is_nan_unless_reverse_mode_does_not_use_it():
    masked, backward = jax.vjp(lambda t: nan_unless(np.array([True, False, False]), t), V)
    assert_array_equal(masked, [1, np.nan, np.nan])
    assert_array_equal(backward(np.array([2.0, 2, 0]))[0], [2, np.nan, 0])


@pytest.mark.parametrize(("valid", "expected"), [(True, 0), (False, np.nan)])
def test_nan_reaches_data_on_which_the_tangent_does_not_depend(valid, expected):
    def tangent(data, data_dot):
        return depending_on([data], [data_dot], jnp.asarray(valid), jnp.zeros(()))

    for derivative in jax.jit(jax.grad(tangent, (0, 1)))(np.array([1.0, 2, 3]), V):
        assert_array_equal(derivative, [expected] * 3)
