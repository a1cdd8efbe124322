"""Each direction rule against its formula in vectors, and the bound that its paper proves."""

import numpy as np
import pytest
from numpy.linalg import norm

import cgjax
from cgjax import directions as d
from cgjax import linesearch
from tests.rules import dot, new_direction, products, step_of

SAMPLES, SIZE = 2000, 3  # in few dimensions, random vectors come close to the bounds


def random_steps(keep=None):
    """Descent steps on scales wide enough to reach every branch of every max and min."""
    rng = np.random.default_rng(0)
    count = 40 * SAMPLES
    scale = 10 ** rng.uniform(-8, 2, (count, 1))
    g, gprev, step, yprev, dprev = (
        scale * 10 ** rng.uniform(-1.5, 1.5, (count, 1)) * rng.normal(size=(count, SIZE))
        for _ in range(5)
    )
    step *= -np.sign(dot(gprev, step))[:, None]
    parts = g, gprev, step, 10 ** rng.uniform(-2, 2, count), yprev, dprev
    chosen = np.arange(count) if keep is None else np.flatnonzero(keep(step_of(*parts)))
    assert chosen.size >= SAMPLES
    return step_of(*(part[chosen[:SAMPLES]] for part in parts))


ANY = random_steps()
CURVED = random_steps(lambda v: dot(v.d, v.y) > 0)


def square(u):
    return dot(u, u)


def fr(v):
    return square(v.g) / square(v.gprev)


def prp(v):
    return dot(v.g, v.y) / square(v.gprev)


def hs(v):
    return dot(v.g, v.y) / dot(v.d, v.y)


def dy(v):
    return square(v.g) / dot(v.d, v.y)


def cd(v):
    return -square(v.g) / dot(v.d, v.gprev)


def ls(v):
    return -dot(v.g, v.y) / dot(v.d, v.gprev)


def descent(v, u, xi, theta=2):
    return dot(v.g, u) / xi - theta * square(u) * dot(v.g, v.d) / xi**2


def cgm(v, u, z, theta=2, epsilon=1e-6):
    return descent(v, u, np.max([square(v.gprev), z, epsilon * norm(v.d, axis=1)], axis=0), theta)


def cgm4(v, epsilon=1e-6):
    u = v.y + epsilon * norm(v.gprev, axis=1, keepdims=True) * v.s
    return cgm(v, u, dot(v.d, u), epsilon=epsilon)


def dai_kou(v, lam=0.5, eta=0.5, tau=None):
    a, b = square(v.y) / dot(v.s, v.y), dot(v.s, v.y) / square(v.s)
    tau = lam * a + (1 - lam) * b if tau is None else tau
    beta = hs(v) - (tau + a - b) * dot(v.g, v.s) / dot(v.d, v.y)
    return np.maximum(beta, eta * dot(v.g, v.d) / square(v.d))


def hager_zhang(v):
    floor = -1 / (norm(v.d, axis=1) * np.minimum(0.01, norm(v.gprev, axis=1)))
    return np.maximum(descent(v, v.y, dot(v.d, v.y)), floor)


def xu_kong(v, beta):
    return np.where(square(v.g) > abs(dot(v.g, v.gprev)), beta, 0)


def family(v):
    below = 0.3 * square(v.gprev) + 0.5 * dot(v.d, v.y) - 0.2 * dot(v.d, v.gprev)
    return (0.7 * square(v.g) + 0.3 * dot(v.g, v.y)) / below


BETAS = {
    "fr": (d.fletcher_reeves, fr),
    "prp": (d.polak_ribiere, prp),
    "prp+": (d.polak_ribiere_plus, lambda v: np.maximum(prp(v), 0)),
    "hs": (d.hestenes_stiefel, hs),
    "cd": (d.conjugate_descent, cd),
    "ls": (d.liu_storey, ls),
    "dy": (d.dai_yuan, dy),
    "dai-liao": (d.DaiLiao(t=0.7), lambda v: dot(v.g, v.y - 0.7 * v.s) / dot(v.d, v.y)),
    "family": (d.DaiYuanFamily(lam=0.3, mu=0.5, omega=0.2), family),
    "family at dy": (d.DaiYuanFamily(), dy),
    "family at prp": (d.DaiYuanFamily(lam=1, mu=0), prp),
    "family at cd": (d.DaiYuanFamily(mu=0, omega=1), cd),
    "dyhs": (d.DYHS(), lambda v: np.maximum(-dy(v) * 9 / 11, np.minimum(hs(v), dy(v)))),
    "dyhs+": (d.dyhs_plus, lambda v: np.maximum(0, np.minimum(hs(v), dy(v)))),
    "dai-kou": (d.DaiKou(), dai_kou),
    "dai-kou, weights": (d.DaiKou(lam=0.2, eta=0.1), lambda v: dai_kou(v, 0.2, 0.1)),
    "dai-kou, number": (d.DaiKou(tau=3.0), lambda v: dai_kou(v, tau=3)),
    "dai-kou, function": (d.DaiKou(tau=lambda p: p.y_y / (p.s @ p.y)), lambda v: dai_kou(v, 1)),
    "hager-zhang": (d.HagerZhang(), hager_zhang),
    "hager-zhang, scale-free": (
        d.HagerZhang(theta=1, eta=0.4, scale_free=True),
        lambda v: np.maximum(
            descent(v, v.y, dot(v.d, v.y), 1), 0.4 * dot(v.gprev, v.d) / square(v.d)
        ),
    ),
    "cgm1": (d.CGM1(), lambda v: cgm(v, v.y, dot(v.d, v.y))),
    "cgm2": (d.CGM2(), lambda v: cgm(v, v.y, -dot(v.d, v.gprev))),
    "cgm3": (d.CGM3(theta=0.5), lambda v: cgm(v, v.g, dot(v.d, v.y), theta=0.5)),
    "cgm4": (d.CGM4(), cgm4),
    "cgm4, epsilon": (d.CGM4(epsilon=0.1), lambda v: cgm4(v, 0.1)),
    "tdls": (
        d.ZhangLi(),
        lambda v: descent(v, v.y, np.maximum(1e-10 * square(v.d), -dot(v.d, v.gprev))),
    ),
    "zhang-li": (
        d.ZhangLi(z=lambda p: p.gprev_gprev, h=0.5),
        lambda v: descent(v, v.y, np.maximum(square(v.d) / 4, square(v.gprev))),
    ),
    "equation 9": (
        d.GuaranteedDescent(lambda p: p.g + p.s, lambda p: p.d_y, theta=1.5, epsilon=None),
        lambda v: descent(v, v.g + v.s, dot(v.d, v.y), 1.5),
    ),
    "equation 10": (
        d.GuaranteedDescent(lambda p: p.y, lambda p: p.d_y, theta=lambda p: 1 + p.alpha),
        lambda v: descent(v, v.y, np.maximum(dot(v.d, v.y), 1e-6 * norm(v.d, axis=1)), 1 + v.alpha),
    ),
    "xu-kong-dy-hs": (d.XuKongDYHS(0.1, 0.25), lambda v: xu_kong(v, 0.1 * dy(v) + 0.25 * hs(v))),
    "xu-kong-fr-prp": (d.XuKongFRPRP(), lambda v: xu_kong(v, 0.2 * fr(v) + 0.2 * prp(v))),
}


@pytest.mark.parametrize(("rule", "formula"), BETAS.values(), ids=BETAS)
def test_beta_is_its_formula(rule, formula):
    np.testing.assert_allclose(rule(products(ANY)), formula(ANY), rtol=1e-7)


def zhang_zhou_li(g, gprev, y, d, **_):
    return -g + ((g @ y) * d - (g @ d) * y) / (gprev @ gprev)


def nazareth(y, d, yprev, dprev, **_):
    return -y + (y @ y) / (y @ d) * d + (yprev @ y) / (yprev @ dprev) * dprev


def yuan_hu(g, gprev, d, s, **_):
    star = g - (g @ g) / (gprev @ gprev) * gprev
    secant = min(0.1 * abs(s @ star), abs(d @ star))
    delta = max(secant, 1e-3 * norm(star) * norm(d), 1e-3 * gprev @ gprev) + 1e-3 * d @ d
    return -0.65 * g + 0.35 * ((d @ g) * star - (g @ star) * d) / delta


@pytest.mark.parametrize(
    ("rule", "formula"),
    [(d.zhang_zhou_li, zhang_zhou_li), (d.nazareth, nazareth), (d.YuanHu(), yuan_hu)],
)
def test_three_term_direction_is_its_formula(rule, formula):
    expected = [formula(**{k: v[i] for k, v in vars(ANY).items()}) for i in range(SAMPLES)]
    error = norm(new_direction(rule, ANY) - expected, axis=1)
    assert (error <= 1e-8 * norm(expected, axis=1)).all()


def test_nazareth_has_no_third_term_after_a_restart():
    v = step_of(ANY.g, ANY.gprev, ANY.d, ANY.alpha, 0 * ANY.d, 0 * ANY.d)
    expected = -v.y + (square(v.y) / dot(v.y, v.d))[:, None] * v.d
    np.testing.assert_allclose(new_direction(d.nazareth, v, steps=1), expected, rtol=1e-8)


def descent_ratio(rule, v):
    """−gᵀd₊/‖g‖², and the error that rounding may leave in it."""
    direction = new_direction(rule, v)
    slack = 1e-9 * (1 + norm(direction, axis=1) / norm(v.g, axis=1))
    return -dot(v.g, direction) / square(v.g), slack


@pytest.mark.parametrize("theta", [0.3, 2.0])
@pytest.mark.parametrize(
    "make",
    [
        *(d.CGM1, d.CGM2, d.CGM3, d.CGM4, d.ZhangLi, d.HagerZhang),
        lambda theta: d.HagerZhang(theta, 0.4, scale_free=True),
        lambda theta: d.GuaranteedDescent(lambda p: p.gprev - p.s, lambda p: p.g_d, theta, None),
    ],
)
def test_guaranteed_descent_whatever_the_step(make, theta):
    ratio, slack = descent_ratio(make(theta=theta), ANY)
    assert (ratio >= 1 - 1 / (4 * theta) - slack).all()


@pytest.mark.parametrize(("lam", "eta"), [(0.5, 0.5), (0, 0.1), (1, 0.9)])
def test_dai_kou_descends(lam, eta):
    ratio, slack = descent_ratio(d.DaiKou(lam, eta), CURVED)
    assert (ratio >= min(0.75, 1 - eta) - slack).all()


@pytest.mark.parametrize(("rule", "c"), [(d.zhang_zhou_li, 1), (d.YuanHu(), 0.65)])
def test_three_term_slope_is_exact(rule, c):
    ratio, slack = descent_ratio(rule, ANY)
    assert (abs(ratio - c) <= slack).all()


@pytest.mark.parametrize("eta2", [1e-3, 1.0])
def test_yuan_hu_stays_in_its_trust_region(eta2):
    length = norm(new_direction(d.YuanHu(eta2=eta2), ANY), axis=1)
    assert (length <= (0.65 + 2 * 0.35 / eta2) * norm(ANY.g, axis=1)).all()


def slopes_within(v, below, above):
    ratio = dot(v.g, v.d) / -dot(v.gprev, v.d)
    return (-below <= ratio) & (ratio <= above)


@pytest.mark.parametrize(
    ("rule", "below", "above"),
    [
        (d.dai_yuan, 0.9, np.inf),
        (d.dyhs_plus, 0.9, np.inf),
        (d.DYHS(), 0.1, np.inf),
        (d.conjugate_descent, 0.9, 0.9),
        (d.XuKongDYHS(), 0.6, 0.6),
    ],
)
def test_descends_under_its_curvature_condition(rule, below, above):
    ratio, _ = descent_ratio(rule, random_steps(lambda v: slopes_within(v, below, above)))
    assert (ratio > 0).all()


def test_xu_kong_fr_prp_descends_under_the_capped_condition():
    v = random_steps(lambda v: abs(dot(v.g, v.d)) <= 0.6 * square(v.gprev))
    assert (descent_ratio(d.XuKongFRPRP(), v)[0] >= 1 - 0.6 * 0.6).all()


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (d.DaiLiao, "t", -0.1),
        (d.DaiKou, "lam", 1.1),
        (d.DaiKou, "eta", 1.0),
        (d.DaiKou, "tau", 0.0),
        (d.HagerZhang, "theta", 0.25),
        (d.HagerZhang, "eta", 0.0),
        (d.DYHS, "sigma", 1.0),
        (d.DaiYuanFamily, "omega", 0.5),
        (d.CGM1, "theta", 0.25),
        (d.CGM4, "epsilon", 0.0),
        (d.CGM2, "theta", np.nan),
        (d.ZhangLi, "h", 0.0),
        (d.XuKongDYHS, "a1", -0.1),
        (d.XuKongFRPRP, "a2", 0.4),
        (d.YuanHu, "eta1", 1.0),
        (d.YuanHu, "eta4", 0.0),
        (d.PowellRestart, "threshold", 0.0),
        (d.PeriodicRestart, "steps", 0),
        (d.QuadraticRestart, "steps", 0),
    ],
)
def test_parameter_out_of_range_is_named(make, name, value):
    with pytest.raises(ValueError, match=name):
        make(**{name: value})


def test_xu_kong_weights_are_checked_against_the_search():
    rule = d.XuKongDYHS(a1=0.3, a2=0.2)
    cgjax.Method(rule, linesearch.GeneralizedWolfe(sigma2=0.4))
    with pytest.raises(ValueError, match="sigma2"):
        cgjax.Method(rule, linesearch.GeneralizedWolfe(sigma2=0.6))


def test_powell_restarts_when_gradients_are_not_orthogonal():
    expected = abs(dot(ANY.g, ANY.gprev)) >= 0.2 * square(ANY.g)
    assert 0 < expected.mean() < 1
    np.testing.assert_array_equal(d.PowellRestart()(products(ANY)), expected)


@pytest.mark.parametrize(
    ("rule", "period"),
    [(d.PeriodicRestart(), SIZE), (d.PeriodicRestart(7), 7), (d.PeriodicRestart(None, 2), 6)],
)
def test_periodic_restart(rule, period):
    assert not rule(products(ANY, steps=period - 1))
    assert rule(products(ANY, steps=period))


@pytest.mark.parametrize(
    ("steps", "quadratic", "expected"), [(9, 6, True), (6, 6, False), (9, 5, False), (9, 7, False)]
)
def test_quadratic_restart_fires_once_on_entering_a_quadratic(steps, quadratic, expected):
    assert bool(d.QuadraticRestart()(products(ANY, steps, quadratic))) is expected
