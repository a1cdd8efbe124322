"""The methods of descent against the textbook, without the loop around them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax.core.space import Space
from cgjax.descent import lbfgs
from cgjax.descent.bfgs import BFGS
from cgjax.descent.conjugate import ConjugateGradient
from cgjax.descent.protocol import Step
from cgjax.descent.scaling import Scaling
from cgjax.descent.secant import Pair, secant_pair
from cgjax.geometry.euclidean import Euclidean


def step_of(s, gprev, g, *, restart=False, fall=np.nan, quadratic_steps=0, inverse=None):
    """The step s, over which the gradient went from `gprev` to g."""
    s, gprev, g, restart = map(jnp.asarray, (s, gprev, g, restart))
    return Step(
        taken=~restart,
        restart=restart,
        g=(g,),
        gprev=(gprev,),
        d=(s,),
        s=(s,),
        alpha=jnp.asarray(1.0),
        norm=jnp.abs(g).max(),
        fall=jnp.asarray(fall),
        quadratic_steps=jnp.int32(quadratic_steps),
        known={},
        face=Euclidean().face((s,), (g,)),
        transport=lambda v: v,
        precondition=None if inverse is None else lambda v: (inverse * v[0],),
    )


def stepper(descent, size, inverse=None):
    """The first state, and (state, s, gprev, g, restart) ↦ (state, d)."""
    x = (jnp.zeros(size),)

    @jax.jit
    def update(state, s, gprev, g, restart=False):
        step = step_of(s, gprev, g, restart=restart, inverse=inverse)
        state, direction = descent.update(Space.of(x), state, step)
        return state, direction.d[0]

    return descent.init(Space.of(x), x, inverse is not None), update


def bfgs_update(inverse, s, y):
    shear = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return shear @ inverse @ shear.T + np.outer(s, s) / (s @ y)


def hessian(size, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((size, size)))[0]
    return basis * np.logspace(0, 1.5, size) @ basis.T


@pytest.mark.parametrize("size", [6, 50])  # short sums take another route than long ones
def test_lbfgs_is_bfgs_on_the_latest_pairs(size, monkeypatch):
    monkeypatch.setattr(lbfgs, "ASYMMETRY", 0.0)  # leaves the pairs as they come
    rng, slots, pairs = np.random.default_rng(0), 4, []
    first = rng.uniform(0.5, 2, size)
    state, update = stepper(lbfgs.LBFGS(slots), size, first)
    for count in range(16):
        s, g = rng.standard_normal((2, size))
        y = s * rng.uniform(0.1, 10, size) * {3: -1, 6: np.nan}.get(count, 1)
        restart = count == 11
        pairs = [] if restart else pairs + [(s, y)] * bool(s @ y > 0)
        state, d = update(state, s, g - y, g, restart)
        inverse = np.diag(first)
        if pairs:
            s, y = pairs[-1]
            inverse *= (s @ y) / (y @ (first * y))
        for pair in pairs[-slots:]:
            inverse = bfgs_update(inverse, *pair)
        np.testing.assert_allclose(d, -inverse @ g, atol=1e-11)


def test_lbfgs_meets_the_last_two_secant_equations_on_a_quadratic():
    a, (first, second) = hessian(6), np.random.default_rng(1).standard_normal((2, 6))
    state, update = stepper(lbfgs.LBFGS(3), 6)
    state, _ = update(state, first, np.zeros(6), a @ first)
    for s in (first, second):
        _, d = update(state, second, a @ s - a @ second, a @ s)
        np.testing.assert_allclose(d, -s, atol=1e-12)


def test_bfgs_is_the_textbook_update_of_a_matrix_that_is_only_scaled_up():
    rng, a = np.random.default_rng(0), hessian(6) / 20
    state, update = stepper(BFGS(), 6)
    inverse, factors = np.eye(6), []
    for _ in range(10):
        s, g = rng.standard_normal((2, 6))
        y = a @ s
        factors.append(s @ y / (y @ inverse @ y))
        inverse = bfgs_update(max(factors[-1], 1) * inverse, s, y)
        state, d = update(state, s, g - y, g)
        np.testing.assert_allclose(d, -inverse @ g, atol=1e-11)
    assert min(factors) < 1 < max(factors)
    np.testing.assert_array_equal(update(state, s, g - y, g, True)[1], -g)


def test_bfgs_scales_by_its_own_curvature_after_a_straight_step():
    a, x, bfgs = hessian(6) / 100, (jnp.zeros(6),), BFGS()
    state, update = stepper(bfgs, 6)
    g = np.ones(6) - a.sum(1)
    state, d = update(state, -np.ones(6), np.ones(6), g)
    s, y, before = d / 2, a @ d / 2, np.asarray(state.matrix)
    known = {("d", "gprev"): d @ g, ("d", "g"): d @ (g + y), ("d", "y"): d @ y}
    step = step_of(d, g, g + y)._replace(s=None, alpha=jnp.asarray(0.5), known=known)
    factor = s @ np.linalg.solve(before, s) / (s @ y)
    assert factor > max(1, s @ y / (y @ before @ y))
    after = bfgs.update(Space.of(x), state, step)[0].matrix
    np.testing.assert_allclose(after, bfgs_update(factor * before, s, y))


@pytest.mark.parametrize(
    "descent", [ConjugateGradient(cgjax.directions.hestenes_stiefel), BFGS()], ids=["CG", "BFGS"]
)
def test_exact_searches_give_conjugate_directions(descent):
    a, g, steps = hessian(6), np.ones(6), []
    state, update = stepper(descent, 6)
    state, d = update(state, np.zeros(6), g, g, True)
    for _ in range(6):
        steps.append(-(g @ d) / (d @ a @ d) * d)
        state, d = update(state, steps[-1], g, g + a @ steps[-1])
        g = g + a @ steps[-1]
    np.testing.assert_allclose(sum(steps), -np.linalg.solve(a, np.ones(6)), atol=1e-9)


@pytest.mark.parametrize(("start", "end"), [(1.0, 2.0), (2.0, 1.5)])
def test_pair_has_the_curvature_at_the_end_of_a_step_on_a_cubic(start, end):
    step = step_of([end - start], [3 * start**2], [3 * end**2], fall=start**3 - end**3)
    s, y, s_y = secant_pair(Space.of(step.g), step)
    assert y[0] / s[0] == pytest.approx(6 * end)
    assert s_y == pytest.approx(s[0] @ y[0])
    mean = secant_pair(Space.of(step.g), step._replace(fall=jnp.nan))
    assert mean.y[0] / mean.s[0] == pytest.approx(3 * (start + end))


@functools.partial(jax.jit, static_argnames="quadratic_steps")
def learned(curvatures, quadratic_steps=0):
    """The scaling after 300 steps, each as long in an unknown as that unknown's scale."""
    space = Space.of((curvatures,))

    def learn(scaling, noise):
        s = noise * jnp.sqrt(scaling.diagonal[0])
        y = curvatures * s
        step = step_of(s, 0 * y, y, quadratic_steps=quadratic_steps)
        return scaling.learn(space, Pair((s,), (y,), s @ y), step), None

    noise = np.random.default_rng(0).standard_normal((300, len(curvatures)))
    return jax.lax.scan(learn, Scaling.first(space, (curvatures,), False), noise)[0]


@pytest.mark.parametrize("size", [8, 150])
def test_diagonal_learns_the_inverse_curvatures(size):
    curvatures = jnp.logspace(-4, 4, size)
    np.testing.assert_allclose(learned(curvatures).apply((curvatures,), None)[0], 1, rtol=1e-3)


def test_diagonal_is_not_used_where_curvatures_are_nearly_even():
    scaling = learned(jnp.linspace(1, 1.5, 150))
    assert np.ptp(scaling.diagonal[0]) > 0.3
    assert np.ptp(scaling.apply((jnp.ones(150),), None)[0]) == 0


def test_diagonal_keeps_its_shape_while_f_is_quadratic():
    diagonal = learned(jnp.logspace(-4, 4, 8), quadratic_steps=1000).diagonal[0]
    np.testing.assert_allclose(diagonal, diagonal[0], rtol=0.05)
