"""Minimisation on manifolds, against closed forms and `eigh`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax.manifolds import Grassmann, Manifold, Oblique, PositiveDefinite, Sphere, Stiefel

SHAPES = {
    Sphere(): (2, 3),
    Oblique(): (2, 4, 3),
    Stiefel(): (2, 4, 3),
    Grassmann(): (2, 4, 2),
    PositiveDefinite(): (2, 3, 3),
}
close = functools.partial(np.testing.assert_allclose, rtol=0, atol=1e-8)


def random(shape, dtype=float, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def hermitian(n, dtype=float, seed=1):
    a = random((n, n), dtype, seed)
    return a + adjoint(a)


def energy(x, a):
    return jnp.vdot(x, a @ x).real


def defect(manifold, x):
    """How far x is from the manifold, by its definition."""
    gram = adjoint(x) @ x
    match manifold:
        case Sphere():
            return abs(np.linalg.norm(x) - 1)
        case Oblique():
            return np.abs(np.linalg.norm(x, axis=-2) - 1).max()
        case PositiveDefinite():
            return np.abs(x - adjoint(x)).max() + (np.linalg.eigvalsh(x).min() <= 0)
    return np.abs(gram - np.eye(x.shape[-1])).max()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("manifold", SHAPES, ids=str)
def test_properties(manifold, dtype):
    start, ambient = (random(SHAPES[manifold], dtype, seed) for seed in range(2))
    if manifold == PositiveDefinite():
        start = start @ adjoint(start) + np.eye(3)

    @jax.jit
    def measure(length):
        x = manifold.project(start)
        v = manifold.project_tangent(x, ambient)
        to = manifold.retract(x, length.astype(dtype) * v)
        again = manifold.project(x), manifold.project_tangent(x, v)
        rate, moved = manifold.embed(x, v), manifold.embed(to, manifold.project_tangent(to, v))
        return x, v, *again, rate, manifold.coordinates(x, rate), to, moved

    x, v, x_again, v_again, rate, coordinates, to, moved = jax.device_get(measure(np.float64(0.7)))
    assert max(defect(manifold, x), defect(manifold, to)) < 1e-14
    close(x_again, x)
    close(v_again, v)
    close(coordinates, v)
    close(np.vdot(ambient - v, v).real, 0)
    # A tangent vector leaves the manifold at second order only.
    assert defect(manifold, to + 1e-7 * moved) < 1e-12 and np.linalg.norm(moved) > 0.1
    if manifold == Grassmann():
        close(adjoint(to) @ moved, 0)
    close((np.asarray(measure(np.float64(1e-7))[-2]) - x) / 1e-7, rate, atol=1e-4)


@pytest.mark.parametrize("method", [None, "BFGS", "dai-kou-gradient"])
def test_subspace(method):
    a = hermitian(12, complex)
    values, vectors = np.linalg.eigh(a)
    x0 = random((12, 3), complex)
    result = cgjax.minimize(energy, x0, a, method, manifold=Grassmann(), tol=1e-7)
    x = np.asarray(result.x)
    assert result.success
    close(result.fun, values[:3].sum())
    close(x @ adjoint(x), vectors[:, :3] @ adjoint(vectors[:, :3]), atol=1e-6)
    close(np.conj(result.jac), 2 * (a @ x - x @ (adjoint(x) @ a @ x)), atol=1e-12)


def test_product_with_free_bounded_and_penalised_leaves():
    target = {"u": random((2, 3, 3), complex), "o": random((3, 4)), "z": random((2,), complex)}
    target |= {"bounded": np.array([-1.0, 2.0]), "sparse": np.array([0.2, -2.0])}

    def distance(x, target):
        return sum(jnp.vdot(x[k] - v, x[k] - v).real for k, v in target.items()) / 2

    def only(**given):
        return dict.fromkeys(target) | given

    def solve(target):
        x0 = {k: random(v.shape, v.dtype, seed=5) for k, v in target.items()}
        manifold, bounds = only(u=Stiefel(), o=Oblique()), (only(bounded=0), None)
        fit = cgjax.minimize(
            distance, x0, target, manifold=manifold, bounds=bounds, l1=only(sparse=0.5)
        )
        return fit.x

    def exact(target):
        u, _, vh = np.linalg.svd(target["u"])
        nearest = {"u": u @ vh, "o": target["o"] / np.linalg.norm(target["o"], axis=0)}
        sparse = target["sparse"] - target["sparse"].clip(-0.5, 0.5)
        return target | nearest | {"bounded": target["bounded"].clip(0), "sparse": sparse}

    change = {k: random(v.shape, v.dtype, seed=7) for k, v in target.items()}
    x, x_dot = jax.jit(lambda: jax.jvp(solve, (target,), (change,)))()
    ahead, behind = (
        exact({k: v + h * change[k] for k, v in target.items()}) for h in (1e-6, -1e-6)
    )
    for name, expected in exact(target).items():
        close(x[name], expected)
        close(x_dot[name], (ahead[name] - behind[name]) / 2e-6, atol=1e-7)


def likelihood(x, s):
    return (jnp.linalg.slogdet(x)[1] + jnp.trace(jnp.linalg.solve(x, s)).real).sum()


def test_covariance_at_any_scale():
    root, x0 = random((3, 9), complex), np.diag([1, 2, 3 + 0j])

    @jax.jit
    def solve(s, maxiter):
        keywords = {"preconditioner": lambda x, g, s: g / 2, "maxiter": maxiter}
        return cgjax.minimize(likelihood, x0, s, manifold=PositiveDefinite(), **keywords)

    for scale in (1e-8, 1e8, 1.0):
        s = scale * root @ adjoint(root)
        assert solve(s, 100).success
        close(np.asarray(solve(s, 100).x) / scale, s / scale)
    close(np.conj(solve(s, 0).jac), x0 - s)  # X·∇f·X


def test_derivative_of_a_matrix_square_root():
    def root(a):
        fun = lambda x: jnp.trace(x @ x @ x / 3 - a @ x)  # noqa: E731
        return cgjax.minimize(fun, np.eye(2), manifold=PositiveDefinite(), memory=0).x[0, 1]

    close(jax.jit(jax.grad(root))(np.diag([4.0, 9.0])), [[0, 0.1], [0.1, 0]])


def test_float32_stays_on_the_manifold():
    n = 300
    a = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)).astype(np.float32)
    weights = np.float32([[3, 2, 1]])
    x0 = random((n, 3), np.float32)
    result = cgjax.minimize(lambda x: jnp.vdot(x * weights, a @ x), x0, manifold=Stiefel())
    assert result.success and result.nit > 300 and result.x.dtype == np.float32
    assert defect(Stiefel(), np.asarray(result.x, float)) < 1e-6
    close(result.fun, weights[0] @ np.linalg.eigvalsh(a.astype(float))[:3], atol=1e-6)


def test_first_and_second_derivatives_of_an_eigenvector():
    a, change = hermitian(5), hermitian(5, seed=2)

    def solved(t):
        return cgjax.minimize(energy, np.ones(5), a + t * change, manifold=Sphere()).x[0] ** 2

    def exact(t):
        return jnp.linalg.eigh(a + t * change)[1][0, 0] ** 2

    both = lambda f: jax.jit(lambda: jax.jvp(jax.grad(f), (0.0,), (1.0,)))()  # noqa: E731
    close(both(solved), both(exact))


@pytest.mark.parametrize("manifold", [Sphere(), Grassmann()], ids=str)
def test_symmetry_spares_the_derivative_of_the_value(manifold):
    """On the sphere any phase gives a solution, while on Grassmann all are one point."""
    a, change = hermitian(4, complex), hermitian(4, complex, seed=2)

    def solved(a):
        result = cgjax.minimize(energy, random((4, 1), complex), a, "CG", manifold=manifold)
        return result.fun, result.x @ adjoint(result.x)

    def exact(a):
        values, vectors = jnp.linalg.eigh(a)
        return values[0], vectors[:, :1] @ adjoint(vectors[:, :1])

    found, truth = jax.jit(lambda: [jax.jvp(f, (a,), (change,))[1] for f in (solved, exact)])()
    close(found[0], truth[0])
    close(found[1], truth[1] if manifold == Grassmann() else complex(np.nan))


class Ball:
    """Not a subclass of `Manifold`, and not hashable by its contents."""

    def __init__(self, radius):
        self.radius = radius

    def project(self, x):
        return self.radius * x / jnp.linalg.norm(x)

    def project_tangent(self, x, v):
        return v - x * (x @ v) / (x @ x)


def test_own_manifold_is_read_anew_and_differentiated():
    c, ball = np.array([3.0, 0.0, 4.0]), Ball(1.0)
    for ball.radius in (1.0, 2.0):
        close(cgjax.minimize(jnp.dot, np.ones(3), c, manifold=ball).x, -ball.radius * c / 5)

    def solved(radius):
        result = cgjax.minimize(jnp.dot, np.ones(3), c, manifold=Ball(radius))
        return result.x, result.fun

    x_dot, value_dot = jax.jit(jax.jacrev(solved))(2.0)
    close(x_dot, -c / 5)
    close(value_dot, -5)


def test_built_in_manifold_compiles_once(caplog):
    solve = lambda seed: cgjax.minimize(  # noqa: E731
        energy, random((5,), seed=seed), hermitian(5, seed=seed), manifold=Sphere()
    )
    solve(0)
    with jax.log_compiles():
        close(solve(1).fun, np.linalg.eigvalsh(hermitian(5))[0])
        assert cgjax.minimize(energy, random((5,)), np.eye(5), manifold=Sphere()).success
    assert "Compiling" not in caplog.text


def test_real_solution_among_phases():
    result = cgjax.minimize(
        lambda z: jnp.sum(jnp.abs(z - 3) ** 2), random((1, 4), complex), manifold=Oblique()
    )
    assert result.success
    close(result.x, 1)


def test_multistart_finds_every_corner():
    found = cgjax.multistart(lambda x: -jnp.sum(x**4), random((40, 3)), manifold=Sphere())
    assert found.all.success.all()
    close(found.all.fun, -1)
    assert set(np.abs(found.all.x).argmax(axis=1).tolist()) == {0, 1, 2}


def test_checkpoint_resumes_exactly():
    a = hermitian(6)
    solver = cgjax.solver(energy, manifold=Grassmann(), tol=1e-8)
    state = restored = solver.init(random((6, 2)), a)
    while solver.result(state).status == cgjax.Status.RUNNING:
        state = solver.step(state, a)
        restored = solver.step(jax.tree.map(np.array, restored), a)
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))
        assert defect(Grassmann(), np.asarray(solver.result(state).x)) < 1e-14
    np.testing.assert_array_equal(solver.result(restored).x, solver.result(state).x)
    close(solver.result(state).fun, np.linalg.eigvalsh(a)[:2].sum())


class Flattening(Ball):
    def project_tangent(self, x, v):
        return v.sum()


class Unfinished(Manifold):
    def project(self, x):
        return x


@pytest.mark.parametrize(
    ("x0", "keywords", "error", "message"),
    [
        (np.zeros(3), {"manifold": Sphere()}, ValueError, "must not be zero"),
        (np.eye(2, 3), {"manifold": Oblique()}, ValueError, "no column may be zero"),
        (np.ones((3, 2)), {"manifold": Grassmann()}, ValueError, "linearly independent"),
        (np.eye(2, 3), {"manifold": Stiefel()}, ValueError, "more columns than rows"),
        (np.ones(3), {"manifold": Stiefel()}, ValueError, "needs a matrix"),
        (np.eye(3, 2), {"manifold": PositiveDefinite()}, ValueError, "square"),
        (-np.eye(2), {"manifold": PositiveDefinite()}, ValueError, "positive definite"),
        (np.zeros(3), {"manifold": Ball(1.0)}, ValueError, "project gives NaN"),
        (np.ones(3), {"manifold": Sphere}, TypeError, "pass an instance"),
        (np.ones(3), {"manifold": "sphere"}, TypeError, "has no project"),
        (np.ones(3), {"manifold": Unfinished()}, TypeError, "has no project_tangent"),
        (np.ones(3), {"manifold": Flattening(1.0)}, ValueError, "project_tangent must return"),
        ({"a": np.ones(3)}, {"manifold": {"b": Sphere()}}, ValueError, "pytree prefix"),
        (np.ones(3), {"manifold": Sphere(), "bounds": (0, None)}, ValueError, "bounds cannot"),
        (np.ones(3), {"manifold": Sphere(), "l1": 0.1}, ValueError, "l1 cannot"),
        (
            np.ones(3),
            {"manifold": Sphere(), "method": "yuan-hu-projection"},
            ValueError,
            "manifold",
        ),
    ],
)
def test_bad_input(x0, keywords, error, message):
    with pytest.raises(error, match=message):
        cgjax.minimize(lambda x: jax.tree.leaves(x)[0].sum(), x0, **keywords)


def test_bad_start_in_other_entry_points():
    with pytest.raises(ValueError, match="must not be zero"):
        cgjax.multistart(jnp.sum, np.eye(3, 2), manifold=Sphere())
    with pytest.raises(ValueError, match="must not be zero"):
        cgjax.solver(jnp.sum, manifold=Sphere()).init(np.zeros(2))
    batch = jax.vmap(lambda x0: cgjax.minimize(jnp.sum, x0, manifold=Sphere()))(jnp.eye(3, 2))
    assert batch.status.tolist() == [0, 0, cgjax.Status.NON_FINITE]
