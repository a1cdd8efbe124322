"""Published counts, and the papers' lemmas along whole solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm

import cgjax
from cgjax import directions, linesearch
from tests.rules import new_direction, step_of

pytestmark = pytest.mark.optimised

# β, γ = δ, and the power of i/n in the first and last sums.
DIXMAAN = {
    "A": (0.0, 0.125, 0.0),
    "B": (0.0625, 0.0625, 0.0),
    "C": (0.125, 0.125, 0.0),
    "D": (0.26, 0.26, 0.0),
    "E": (0.0, 0.125, 1.0),
}


def dixmaan(x, beta, gamma, power):
    m = x.size // 3
    weight = (jnp.arange(1.0, x.size + 1) / x.size) ** power
    return (
        1
        + weight @ x**2
        + beta * jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
        + gamma * jnp.sum(x[: 2 * m] ** 2 * x[m:] ** 4)
        + gamma * jnp.sum(weight[:m] * x[:m] * x[2 * m :])
    )


def huang_liu_counts(method, nit, calls):
    """Their Iter includes the start, and their Ng leaves out the probes of Dong's rule."""
    return int(nit) + 1, int(calls) - int(nit) * (method == "dong-prp+")


@pytest.mark.parametrize(
    ("method", "published"),
    [
        ("dai-kou-gradient", [(10, 12), (10, 12), (12, 15), (14, 17), (85, 123)]),
        ("dong-prp+", [(16, 27), (11, 15), (14, 21), (16, 24), (80, 152)]),
    ],
)
def test_huang_liu_table_1_from_gradients_alone(method, published):
    gradient, x0 = jax.grad(dixmaan), jnp.full(3000, 2.0, float)
    for args, counts in zip(DIXMAAN.values(), published, strict=True):
        r = cgjax.minimize(None, x0, tuple(np.array(args)), jac=gradient, method=method, tol=1e-3)
        assert r.success
        assert huang_liu_counts(method, r.nit, r.njev) == counts


@pytest.mark.parametrize(
    ("method", "published"), [("dai-kou-gradient", (13, 21)), ("dong-prp+", (12, 21))]
)
def test_huang_liu_table_2_function_22(method, published):
    def field(x):
        padded = jnp.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    r = cgjax.root(field, -jnp.ones(10_000), method=method, tol=1e-3)
    assert r.success
    assert huang_liu_counts(method, r.nit, r.nfev) == published


def test_liu_huang_table_1():
    x0, stop = jnp.full(9000, 2.0, float), {"tol": 1e-6, "options": {"relative": True}}
    for letter, published in {"A": 8, "B": 9, "D": 12, "E": 337}.items():
        r = cgjax.minimize(dixmaan, x0, tuple(np.array(DIXMAAN[letter])), method="cgm1", **stop)
        assert r.success
        assert int(r.nit) == pytest.approx(published, rel=0.25)


def engval1(x):
    return jnp.sum((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3)


@pytest.mark.parametrize(
    ("method", "reaches"),
    [("mdyhs+", True), ("mdyhs+1", True), ("dai-kou-gradient", True), ("dyhs+", False)],
)
def test_only_searches_on_slopes_reach_1e_12(method, reaches):
    r = cgjax.minimize(engval1, jnp.full(1200, 2.0), method=method, tol=1e-12)
    x = np.asarray(r.x)
    pairs = 4 * (x[:-1] ** 2 + x[1:] ** 2)
    largest = abs(np.pad(pairs * x[:-1] - 4, (0, 1)) + np.pad(pairs * x[1:], (1, 0))).max()
    assert bool(r.success) is reaches
    assert largest <= 1e-12 if reaches else 1e-10 < largest < 1e-4


class Path:
    """A callback that keeps the iterates."""

    def __init__(self):
        points = self.points = []

        def callback(x):
            jax.debug.callback(lambda x: points.append(np.array(x)), x, ordered=True)
            return False

        self.callback = callback

    def since(self, x0):
        jax.effects_barrier()
        path = np.array([x0, *self.points])
        self.points.clear()
        return path


@pytest.mark.parametrize("method", ["yuan-hu-projection", "zhang-zhou-li-projection"])
def test_projection_never_moves_away_from_the_root(method):
    def field(x, matrix, root):
        return matrix @ (x - root) + jnp.tanh(x) - jnp.tanh(root)

    path = Path()
    for seed in range(5):
        rng = np.random.default_rng(seed)
        a, (root, x0) = rng.normal(size=(6, 6)), 2 * rng.normal(size=(2, 6))
        matrix = a - a.T + 0.5 * np.eye(6)  # monotone, and far from a gradient
        r = cgjax.root(field, x0, (matrix, root), method=method, tol=1e-6, callback=path.callback)
        distances = norm(path.since(x0) - root, axis=1)
        assert r.success
        assert len(distances) == r.nit + 1
        # The last step may end at the trial point, unprojected.
        assert (np.diff(distances[:-1]) <= 0).all()
        assert distances[-1] < 1e-5


def test_mdyhs_plus_descends_by_lemma_7():
    def fun(x):
        return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    path, gradients = Path(), jax.jit(jax.vmap(jax.grad(fun)))
    for x0 in np.random.default_rng(0).normal(size=(5, 10)):
        r = cgjax.minimize(
            fun, x0, method="mdyhs+", tol=0, maxiter=30, history=True, callback=path.callback
        )
        x = path.since(x0)
        d = np.diff(x, axis=0) / np.asarray(r.history.step_size)[1:, None]
        g = np.asarray(gradients(x))[:-1]
        ratio = -(g * d).sum(1) / (g * g).sum(1)
        assert ratio.min() >= 1 - 1e-8
        assert ratio.max() > 1.1  # which steepest descent would not give


def quadratic(seed, n=8):
    rng = np.random.default_rng(seed)
    basis, _ = np.linalg.qr(rng.normal(size=(n, n)))
    return basis * np.linspace(1, 20, n) @ basis.T, 100 * rng.normal(size=n)


def iterate(rule, matrix, b, fractions):
    """Take these fractions of the exact steps from 0. Returns the point and the directions."""
    x, g, d, older, taken = 0 * b, -b, b, (), []
    for steps, fraction in enumerate(fractions, 1):
        alpha = -fraction * (g @ d) / (d @ matrix @ d)
        x = x + alpha * d
        v = step_of(matrix @ x - b, g, d, alpha, *older)
        taken.append(d)
        g, d, older = v.g, new_direction(rule, v, steps), (v.y, d)
    return x, np.array(taken)


# Xu and Kong shrink β, Yuan and Hu rescale it, and CGM4 perturbs y, so none of them is linear CG.
CONJUGATE = [
    *("cg", "fr", "prp", "prp+", "hs", "cd", "ls", "dy", "dai-kou", "dyhs", "dyhs+"),
    *("cgm1", "cgm2", "cgm3", "tdls", "hager-zhang", "zhang-zhou-li", "nazareth"),
]


@pytest.mark.parametrize(
    "rule",
    [
        *(pytest.param(cgjax.Method.named(name).direction, id=name) for name in CONJUGATE),
        directions.DaiLiao(),
        directions.DaiYuanFamily(0.3, 0.5, 0.2),
    ],
)
def test_exact_steps_end_on_a_quadratic_in_n_steps(rule):
    for seed in range(3):
        matrix, b = quadratic(seed)
        x, _ = iterate(rule, matrix, b, np.ones(b.size))
        np.testing.assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-8)


def test_the_solver_ends_on_a_quadratic_in_n_steps():
    matrix, b = quadratic(0)
    method = cgjax.Method(directions.fletcher_reeves, linesearch.StrongWolfe(1e-9, 1e-8))
    r = cgjax.minimize(lambda x: x @ (matrix @ x / 2 - b), 0 * b, method=method, tol=1e-6)
    assert r.nit == b.size
    np.testing.assert_allclose(r.x, np.linalg.solve(matrix, b), atol=1e-6)


@pytest.mark.parametrize(
    ("rule", "conjugate"), [(directions.nazareth, True), (directions.hestenes_stiefel, False)]
)
def test_nazareth_stays_conjugate_with_inexact_steps(rule, conjugate):
    for seed in range(3):
        matrix, b = quadratic(seed)
        _, d = iterate(rule, matrix, b, np.random.default_rng(seed).uniform(0.3, 1.7, b.size))
        gram = d @ matrix @ d.T
        cosines = gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
        assert (abs(cosines - np.eye(b.size)).max() < 1e-8) == conjugate
