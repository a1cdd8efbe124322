"""Derivatives check that x is stationary and honour custom rules. The oracles are closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax

NAN = [np.nan, np.nan]


def right_or_nan(found, expected, tolerance=5e-3):
    found = np.asarray(found)
    assert (np.isnan(found) | (np.abs(found - expected) <= tolerance)).all(), found


CENTRED = np.sin(np.arange(40.0)) - np.sin(np.arange(40.0)).mean()
SCALAR = {
    "abs": lambda x, c, k: k * jnp.abs(x - c) + x**2 / 2,
    "tie": lambda x, c, k: jnp.maximum(x - c, c - x) + x**2 / 2,
    "stiff": lambda x, c, k: k * (x**2 - 2 * c) ** 2 + c,
    "smooth": lambda x, c, k: jnp.exp(x) - c * x,
    "cancelling": lambda x, c, k: jnp.sum((x - c - CENTRED.astype(x.dtype)) ** 2),
    "edge": lambda x, c, k: jnp.where(x > c, (x - c + k) ** 2, 1e10),
}


@jax.jit
def _scalar_slopes(c, k, x0, index, tol, maxiter):
    def solve(c):
        def fun(x):
            return jax.lax.switch(index, list(SCALAR.values()), x, c, k)

        result = cgjax.minimize(fun, x0, tol=tol, maxiter=maxiter)
        return jnp.stack([result.x, result.fun]), result.success

    return jax.jacrev(solve, has_aux=True)(c)


def scalar_slopes(name, c, k=1, x0=1, tol=1e-5, maxiter=1000):
    """d(x, fun)/dc in float32, and whether the solve succeeded. All share one compilation."""
    index = list(SCALAR).index(name)
    return _scalar_slopes(*np.float32([c, k, x0]), index, np.float32(tol), maxiter)


@pytest.mark.parametrize(("c", "k"), [(0.3, 1), (1e-3, 1e-2), (1e-7, 1e-6)])
def test_a_minimum_on_a_kink_has_no_derivative(c, k):
    np.testing.assert_array_equal(scalar_slopes("abs", c, k, x0=1000 * k)[0], NAN)


def test_higher_derivatives_on_a_kink_are_nan_too():
    def solve(c):  # x = c², though the gradient of fun shows no trace of c
        return cgjax.minimize(lambda x: SCALAR["abs"](x, c**2, 1), 5.0, tol=1e-5).x

    assert np.isnan(jax.jit(jax.grad(jax.grad(solve)))(0.5))


def test_a_kink_elsewhere_does_no_harm():
    np.testing.assert_allclose(scalar_slopes("abs", 3, x0=1000)[0], [0, 1], atol=1e-6)


def test_a_kink_where_the_gradient_happens_to_be_zero():
    right_or_nan(scalar_slopes("tie", 0, x0=0)[0], [1, 0])


@pytest.mark.parametrize("k", [1, 1e-3])
def test_a_minimum_on_the_edge_of_the_domain(k):
    right_or_nan(scalar_slopes("edge", 1, k, x0=3, tol=1e-2)[0], [1, 0], 1e-5)


@pytest.mark.parametrize("k", [1, 1e3, 1e6, 1e8])
def test_rounding_of_x_does_not_spoil_the_derivative_of_a_stiff_value(k):
    np.testing.assert_allclose(scalar_slopes("stiff", 1, k)[0], [0.5**0.5, 1], rtol=1e-3)


@pytest.mark.parametrize("k", [1e10, 1e12, 1e15])
def test_a_value_that_is_too_stiff(k):
    right_or_nan(scalar_slopes("stiff", 1, k)[0], [0.5**0.5, 1])


@pytest.mark.parametrize("tol", [0.5, 1e-2, 1e-30])
def test_the_derivative_is_that_of_the_exact_solution_whatever_the_tolerance(tol):
    slopes = scalar_slopes("smooth", 3.3, x0=0, tol=tol)[0]
    np.testing.assert_allclose(slopes, [1 / 3.3, -np.log(3.3)], rtol=1e-5)


def test_the_point_decides_and_not_the_status():
    np.testing.assert_array_equal(scalar_slopes("smooth", 3, x0=5, maxiter=1)[0], NAN)
    slopes, success = scalar_slopes("smooth", 3, x0=np.log(3) + 1e-4, maxiter=0)
    assert not success
    np.testing.assert_allclose(slopes, [1 / 3, -np.log(3)], rtol=1e-5)


@pytest.mark.parametrize("c", [0, 1e-9, 1e-5])
def test_noise_around_a_solution_at_zero_is_not_a_kink(c):
    np.testing.assert_allclose(scalar_slopes("cancelling", c, x0=5)[0], [1, 0], atol=1e-4)


@jax.jit
def penalised_slopes(c, k, tilt):
    """Of the minimum of tilt·(x₀ + x₁), with a penalty for leaving the circle ‖x‖² = c."""

    def solve(c):
        x0 = np.array([-0.9, -0.3], c.dtype)
        result = cgjax.minimize(lambda x: k * (x @ x - c) ** 2 + tilt * x.sum() + c, x0)
        return jnp.stack([result.x[0], result.fun])

    return jax.jacfwd(solve)(c)


@pytest.mark.parametrize("c", [1, 1.7])
def test_a_stiff_valley_hides_no_slope_along_it(c):
    expected = [-0.5 / (2 * c) ** 0.5, 1 - 1 / (2 * c) ** 0.5]
    np.testing.assert_allclose(penalised_slopes(*np.float32([c, 1e3, 1])), expected, atol=1e-3)
    for k in np.logspace(4, 16, 13):
        right_or_nan(penalised_slopes(*np.float32([c, k, 1])), expected)


def test_the_value_has_a_derivative_on_a_flat_valley():
    np.testing.assert_allclose(penalised_slopes(*np.float32([1.7, 1e3, 0])), [np.nan, 1], rtol=1e-5)


def test_a_root_needs_the_residual_to_vanish():
    @jax.jit
    @jax.vmap
    @jax.grad
    def slope(c):  # for |c| < 1 the residual jumps over zero
        return cgjax.root(lambda x: x + jnp.where(x > 0, 1.0, -1.0) - c, 2.0, tol=1e-8).x

    np.testing.assert_allclose(slope(jnp.array([4, 0.3])), [1, np.nan])


def bisect(a):
    """√a, by a loop whose own derivative is zero."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(middle**2 < a, jnp.stack([middle, ends[1]]), jnp.stack([ends[0], middle]))

    return jax.lax.fori_loop(0, 60, halve, jnp.array([0.0, 16.0]))[0]


def square_root(calls_itself, backward=lambda y, t: (t / (2 * y),)):
    root = jax.custom_vjp(bisect)
    root.defvjp(lambda a: ((root if calls_itself else bisect)(a),) * 2, backward)
    return root


def test_value_and_aux_follow_a_rule_and_a_wrong_hessian_is_noticed():
    root = square_root(calls_itself=False)  # so JAX's second derivatives bypass the rule

    def solve(c):
        def fun(x):
            return x[0] ** 2 + root(x[0] ** 2 + c) + (x[1] - c) ** 2 + (root(x[1]) - 2) ** 2, root(
                c
            )

        result = cgjax.minimize(fun, jnp.ones(2), has_aux=True)
        return jnp.stack([result.fun, result.x[1]]), result.aux

    slopes, aux_slope = jax.jit(jax.jacrev(solve))(4.0)
    np.testing.assert_allclose(slopes, [0.25, np.nan])
    assert aux_slope == pytest.approx(0.25)


def bisect_without_arrays(a):
    """√a again. A rule that holds no array can be traced, and so takes another way in cgjax."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(middle**2 < a, middle, ends[0]), jnp.where(middle**2 < a, ends[1], middle)

    return jax.lax.fori_loop(0, 60, halve, (0 * a, 0 * a + 16))[0]


root_by_jvp = jax.custom_jvp(bisect_without_arrays)


@root_by_jvp.defjvp
def _tangent_of_root(primals, tangents):
    root = bisect_without_arrays(*primals)  # so JAX's second derivatives bypass the rule
    return root, tangents[0] / (2 * root)


@pytest.mark.parametrize(
    ("c", "limits"),
    [(4.0, {}), (3.0, {"constraints": {"type": "ineq", "fun": lambda x: x - 1}})],
)
def test_value_and_aux_follow_a_jvp_rule_that_calls_the_bare_function(c, limits):
    """At each minimum x² + c = 4, where the square root has the slope ¼."""

    def solve(c):
        def fun(x):
            root = root_by_jvp(x**2 + c)
            return x**2 + root, root

        result = cgjax.minimize(fun, 2.0, has_aux=True, **limits)
        return result.fun, result.aux

    value_slope, aux_slope = jax.jit(jax.jacrev(solve))(c)
    assert value_slope == pytest.approx(0.25)
    right_or_nan(aux_slope, 0.25, 1e-6)


def test_the_cost_of_a_fit_follows_such_a_rule():
    def cost(c):  # ½(x² + x² + c)
        return cgjax.least_squares(lambda x: jnp.stack([x, root_by_jvp(x**2 + c)]), 1.0).cost

    assert jax.jit(jax.grad(cost))(4.0) == pytest.approx(0.5)


def test_a_rule_that_calls_its_function_inside_a_scan_in_both_modes():
    root = square_root(calls_itself=True)

    def solve(c):
        def fun(x):
            total = jax.lax.scan(lambda total, _: (total + root(x) / 2, None), 0 * x, length=2)[0]
            return (total - c) ** 2 + c

        result = cgjax.minimize(fun, 3.0)
        return jnp.stack([result.x, result.fun])

    @jax.jit
    def both_modes(c):
        linear = jax.linearize(solve, c)[1]
        return jax.jacfwd(linear)(c), jax.jacrev(linear)(c)

    np.testing.assert_allclose(both_modes(2.0), [[4, 1]] * 2)


@jax.custom_vjp
def halved(t):
    """t/2 by a loop that cannot be transposed, like the backward pass of `odeint`."""
    return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] / 2), (0, t))[1]


halved.defvjp(lambda t: (halved(t), None), lambda _, t: (halved(t),))


@pytest.mark.parametrize("kind", ["minimize", "root"])
def test_a_backward_rule_that_cannot_be_transposed(kind):
    matrix = np.array([[2.0, 1.0], [-3.0, 1.0]])

    def solve(c):
        def residual(x):
            return matrix @ halved(x) - halved(c)

        if kind == "root":
            return cgjax.root(residual, jnp.ones(2)).x
        return cgjax.minimize(lambda x: jnp.sum(residual(x) ** 2), jnp.ones(2)).x

    np.testing.assert_allclose(jax.jit(jax.jacrev(solve))(jnp.ones(2)), np.linalg.inv(matrix))


def test_a_function_without_second_derivatives_gets_a_remedy():
    def backward(y, t):
        return (jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (1, s[1] / (2 * y)), (0, t))[1],)

    root = square_root(calls_itself=True, backward=backward)
    with pytest.raises(TypeError, match=r"grad\(jax.grad\(fun\)\).*DirectAdjoint"):
        jax.grad(lambda c: cgjax.minimize(lambda x: (root(x) - c) ** 2, 3.0).x)(2.0)


def test_a_plain_root_takes_its_products_from_the_rule():
    @jax.custom_jvp
    def line(x):
        return jax.lax.stop_gradient(3 * x - 6)

    line.defjvp(lambda x, t: (line(*x), 3 * t[0]))
    solve = functools.partial(cgjax.root, line, jac="forward")
    plain, staged = solve(0.0), jax.jit(solve)(0.0)
    assert plain.x == pytest.approx(2) and plain.nfev == staged.nfev
