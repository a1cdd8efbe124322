"""Products have full precision on any device, unless the user has chosen another. No GPU is needed.

Some tests imitate TF32, and the others read the programs that JAX exports for CUDA.
"""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import cgjax
from cgjax import manifolds

RNG = np.random.default_rng(0)
DESIGN, TARGETS = RNG.normal(size=(40, 3)).astype("f"), RNG.normal(size=40).astype("f")
BEST = np.linalg.lstsq(DESIGN.astype(float), TARGETS.astype(float))[0]
SQUARE, ONES = DESIGN[:3], np.ones(3, "f")

pytestmark = pytest.mark.usefixtures("float32_at_first")


def product(a, b):
    """`a @ b` as a recent GPU computes it."""
    if jax.config.jax_default_matmul_precision != "highest":
        a, b = (jax.lax.reduce_precision(v, 8, 10) for v in (a, b))
    return a @ b


@jax.jit
def squares(x):
    return jnp.sum((product(DESIGN, x) - TARGETS) ** 2)


def test_a_linear_fit_succeeds_where_products_default_to_tf32():
    rounded = squares(ONES)  # JAX now holds a trace of the function with TF32 in it.
    result = cgjax.minimize(squares, ONES)
    through_scipy = scipy.optimize.minimize(squares, ONES, method=cgjax.scipy_method)
    popt, _ = cgjax.curve_fit(lambda x, *p: product(x, jnp.stack(p)), DESIGN, TARGETS, ONES)
    assert result.success and through_scipy.success and result.njev < 30
    np.testing.assert_allclose([result.x, through_scipy.x, popt], [BEST] * 3, atol=1e-5)
    assert jax.config.jax_default_matmul_precision is None and squares(ONES) == rounded


def test_a_chosen_precision_is_kept_and_has_its_own_compiled_solve():
    def value_at_start():
        return float(cgjax.minimize(squares, ONES, maxiter=0).fun)

    exact = pytest.approx(np.sum((DESIGN.sum(1, float) - TARGETS) ** 2), rel=1e-6)
    assert value_at_start() == exact
    with jax.default_matmul_precision("tensorfloat32"):
        assert exact != value_at_start() == pytest.approx(float(squares(ONES)), rel=1e-6)
    assert value_at_start() == exact


def precisions(function):
    """How many products and convolutions have each precision, in the program for CUDA."""
    arrays = jax.jit(lambda p: jax.tree.leaves(function(p)))
    text = jax.export.export(arrays, platforms=["cuda"])(ONES).mlir_module()
    lines = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    return collections.Counter(min(re.findall("HIGHEST|HIGH", v), default="DEFAULT") for v in lines)


@jax.custom_jvp
def with_forward_rule(x):
    return jnp.tanh(SQUARE @ x)


@with_forward_rule.defjvp
def _(primals, tangents):
    y = with_forward_rule(*primals)
    return y, (1 - y**2) * (SQUARE @ tangents[0])


@jax.custom_vjp
def with_reverse_rule(x):
    return jnp.tanh(SQUARE @ x)


with_reverse_rule.defvjp(
    lambda x: (with_reverse_rule(x),) * 2, lambda y, g: (SQUARE.T @ ((1 - y**2) * g),)
)


@jax.jit
def model(x):
    """It has a convolution, a rule of the user's, and a rule of JAX's that holds products."""
    return jnp.convolve(with_forward_rule(x), jnp.linalg.qr(SQUARE * x)[1][0], "same")


def loss(x, p):
    return jnp.sum((model(x) - p) ** 2)


def stepped(p):
    solver = cgjax.solver(
        loss,
        method="Newton-CG",
        jac=lambda x, p: SQUARE @ x - p,
        hessp=lambda x, v, p: SQUARE @ v,
        preconditioner=lambda x, g, p: SQUARE @ g,
    )
    return solver.init(ONES, (p,)).arrays


def constrained(p):
    row = {"type": "eq", "fun": lambda x: with_reverse_rule(x)[0] - p[0]}
    return cgjax.minimize(lambda x: x @ x, ONES, method="fr", tol=1e-3, constraints=row).x


class OwnSphere:
    def project(self, x):
        return x / jnp.sqrt(x @ x)

    def project_tangent(self, x, v):
        return v - (x @ v) * x


def on_manifolds(p):
    tall = np.eye(3, 2, dtype="f")
    kinds = {
        manifolds.Sphere(): ONES,
        manifolds.Oblique(): tall,
        manifolds.Stiefel(): tall,
        manifolds.Grassmann(): tall,
        manifolds.PositiveDefinite(): np.eye(3, dtype="f"),
        OwnSphere(): ONES,
    }

    def fun(xs):
        return sum(jnp.sum((p @ x) ** 2) for x in xs)

    return cgjax.minimize(fun, [*kinds.values()], manifold=[*kinds], method="fr", tol=1e-3).fun


def late_derivative(solve):
    """Under `jit`, the solve has returned by the time that JAX traces its derivative."""
    return jax.value_and_grad(lambda p: jax.jit(solve)(p).sum())


SOLVES = {
    "solver": stepped,
    "multistart": lambda p: cgjax.multistart(loss, SQUARE, (p,), method="fr", tol=1e-3).all,
    "least_squares": lambda p: cgjax.least_squares(lambda x: with_reverse_rule(x) - p, ONES),
    "curve_fit": lambda p: cgjax.curve_fit(lambda t, a: model(a * t), ONES, p, ONES[:1]),
    "root": late_derivative(lambda p: cgjax.root(lambda x: model(x) - p, ONES).x),
    "constraints": late_derivative(constrained),
    "manifolds": late_derivative(on_manifolds),
}


@pytest.mark.parametrize("name", SOLVES)
def test_no_product_is_exported_at_reduced_precision(name, default_promotion):
    assert set(precisions(SOLVES[name])) == {"HIGHEST"}


def test_a_product_keeps_a_precision_of_its_own():
    def fun(x, p):
        return jnp.sum(jnp.matmul(SQUARE, x, precision="high") ** 2) + p @ x

    counts = precisions(lambda p: cgjax.minimize(fun, ONES, (p,), method="fr", tol=1e-3))
    assert set(counts) == {"HIGH", "HIGHEST"}


def test_optax_evaluates_the_loss_as_its_caller_does():
    """The line search compares its own values with the one that the caller gives it."""

    def update(p):
        opt = optax.chain(cgjax.scale_by_conjugate_gradient(), cgjax.nonlinear_cg())
        return opt.update(p, opt.init(p), p, value=p[0], grad=p, value_fn=fun)

    def fun(x):
        return jnp.sum((SQUARE @ x) ** 2)

    counts = precisions(update)
    del counts["HIGHEST"]  # These are the method's own products.
    assert counts == precisions(jax.value_and_grad(fun)) == {"DEFAULT": 2}
