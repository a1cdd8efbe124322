"""The searches and initial-step rules, replayed on scalar functions."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cgjax import linesearch as ls

# Each function returns φ(α) and φ′(α). The first six are from Moré and Thuente (1994).


def rational(a):
    return -a / (a**2 + 2), (a**2 - 2) / (a**2 + 2) ** 2


def quintic(a):
    t = a + 0.004
    return t**5 - 2 * t**4, 5 * t**4 - 8 * t**3


def wiggly(a, b=0.01, waves=39):
    if abs(a - 1) >= b:
        value, slope = abs(a - 1), math.copysign(1, a - 1)
    else:
        value, slope = (a - 1) ** 2 / (2 * b) + b / 2, (a - 1) / b
    w = waves * math.pi / 2
    return value + (1 - b) / w * math.sin(w * a), slope + (1 - b) * math.cos(w * a)


def yanai(b1, b2):
    def phi(a):
        c1, c2 = math.hypot(1, b1) - b1, math.hypot(1, b2) - b2
        r1, r2 = math.hypot(1 - a, b2), math.hypot(a, b1)
        return c1 * r1 + c2 * r2, c1 * (a - 1) / r1 + c2 * a / r2

    return phi


def parabola(a):
    return (a - 3) ** 2, 2 * (a - 3)


def steep(a):
    return (math.exp(a) - 5 * a, math.exp(a) - 5) if a < 300 else (math.inf, math.inf)


def barrier(a):
    return (-10 * a - math.log(0.5 - a), 1 / (0.5 - a) - 10) if a < 0.5 else (math.inf, math.inf)


def concave_at_first(a):
    return a**4 / 4 - a**2 - a, a**3 - 2 * a - 1


MORE_THUENTE = [rational, quintic, wiggly, yanai(1e-3, 1e-3), yanai(1e-2, 1e-3), yanai(1e-3, 1e-2)]
FUNCTIONS = [*MORE_THUENTE, parabola, steep, barrier, concave_at_first]
STARTS = [1e-3, 1e-1, 1e1, 1e3]
D_D = 2.0
ACROSS = 0.25  # the part of ‖g‖² that is normal to d, without which ‖g‖ is a multiple of |φ′|


def line_of(phi, **changes):
    """The line's start. ‖g‖² is half of |φ′(0)|, so that conditions which use it differ."""
    value, slope = phi(0.0)
    numbers = {"value": value, "slope": slope, "d_d": D_D, "g_g": -slope / 2, "g_max": 1}
    numbers |= {"x_max": 1, "iteration": 9, "eps": np.finfo(float).eps, **changes}
    flags = {"scaled": np.False_, "interpolates": np.False_}
    return ls.Line(**{name: np.float64(number) for name, number in numbers.items()}, **flags)


@functools.cache
def compiled(search):
    return jax.jit(search.start), jax.jit(search.step)


def replay(search, phi, alpha):
    """The accepted step, or None, and every step tried."""
    start, step = compiled(search)
    line, tried = line_of(phi), []
    state = start(line, None)
    while len(tried) < getattr(search, "max_trials", 60):
        tried.append(alpha)
        value, slope = phi(alpha)
        trial = ls.Trial(*np.array([alpha, value, slope, slope**2 / D_D + ACROSS]), np.False_)
        state, decision = step(state, line, trial)
        if decision.accept:
            return alpha, tried
        if decision.fail:
            break
        alpha = float(decision.alpha)
    return None, tried


def falls(a, f, f0, s0, delta):
    return f <= f0 + delta * a * s0


def yuan_falls(a, f, s, f0, s0):
    return f <= f0 + 0.3 * a * s0 + a * min(-0.1 * s0, 0.3 * a * D_D / 2)


def approximate_wolfe(a, f, s, f0, s0):
    by_slope = s <= -0.8 * s0 and f <= f0 + 1e-6 * abs(f0)
    return s >= 0.9 * s0 and (falls(a, f, f0, s0, 0.1) or by_slope)


CONDITIONS = {
    ls.WeakWolfe(): lambda a, f, s, f0, s0: falls(a, f, f0, s0, 1e-4) and s >= 0.1 * s0,
    ls.StrongWolfe(): lambda a, f, s, f0, s0: falls(a, f, f0, s0, 1e-4) and abs(s) <= -0.1 * s0,
    ls.StrongWolfe(sigma=1e-3): lambda a, f, s, f0, s0: (
        falls(a, f, f0, s0, 1e-4) and abs(s) <= -1e-3 * s0
    ),
    ls.ApproximateWolfe(): approximate_wolfe,
    ls.ImprovedWolfe(): lambda a, f, s, f0, s0: (
        f <= f0 + min(1e-10 * abs(f0), 1e-4 * a * s0 + 0.01) and s >= 0.9 * s0
    ),
    ls.GeneralizedWolfe(sigma2=0.2): lambda a, f, s, f0, s0: (
        falls(a, f, f0, s0, 0.4) and 0.6 * s0 <= s <= -0.2 * s0
    ),
    ls.GeneralizedWolfe(capped=True): lambda a, f, s, f0, s0: (
        falls(a, f, f0, s0, 0.4) and abs(s) <= -0.3 * s0
    ),
    ls.YuanWeiLu(): lambda a, f, s, f0, s0: (
        yuan_falls(a, f, s, f0, s0) and s >= 0.65 * s0 + min(-0.1 * s0, 0.3 * a * D_D)
    ),
    ls.ModifiedArmijo(): yuan_falls,
    ls.SlopeBracket(): lambda a, f, s, f0, s0: 0.9 * s0 <= s <= 1e-4 * s0,
    ls.ApproximateSlopeBracket(): lambda a, f, s, f0, s0: 0.9 * s0 <= s <= -0.8 * s0,
    ls.Dong(): lambda a, f, s, f0, s0: s <= 1e-4 * s0,
    ls.Projection(): lambda a, f, s, f0, s0: -s >= 0.8 * a * (s**2 / D_D + ACROSS) ** 0.5 * D_D,
    ls.AdaptiveWolfe(): lambda a, f, s, f0, s0: falls(a, f, f0, s0, 1e-4) and abs(s) <= -0.9 * s0,
}


def name_of(search):
    return type(search).__name__


def ends_outside(phi, tried):
    """Whether the nearest earlier trial beyond the last one lies outside the domain of f.

    Only then does the default search ask for a fall alone, and not for a small slope.
    """
    longer = [alpha for alpha in tried[:-1] if alpha > tried[-1]]
    return bool(longer) and not np.isfinite(phi(min(longer))).all()


@pytest.mark.parametrize("search", CONDITIONS, ids=name_of)
def test_finds_a_step_that_meets_its_conditions(search):
    for number, phi in enumerate(FUNCTIONS):
        for start in STARTS:
            alpha, tried = replay(search, phi, start)
            assert alpha is not None, (number, tried)
            (f, slope), start_of_line = phi(alpha), phi(0.0)
            if isinstance(search, ls.AdaptiveWolfe) and ends_outside(phi, tried):
                assert f < start_of_line[0] + search.delta * alpha * start_of_line[1]
                continue
            assert CONDITIONS[search](alpha, f, slope, *start_of_line), (number, tried)


@pytest.mark.parametrize("search", CONDITIONS, ids=name_of)
def test_backs_away_from_trials_that_are_not_finite(search):
    alpha, tried = replay(search, barrier, 1e12)
    assert 0 < alpha < 0.5
    assert all(0 < a < math.inf for a in tried)
    assert replay(search, lambda a: (math.inf, math.inf) if a else (0.0, -1.0), 1.0)[0] is None


def accepts(search, fall, slope, g_g=1.0, trials=0, scaled=False, value=1.0):
    """Whether the trial at α = 1 is taken on a line with φ′(0) = −1, after some too long."""
    line = line_of(lambda a: (value, -1.0))._replace(scaled=np.bool_(scaled))
    start, step = compiled(search)
    state = start(line, None)
    for alpha in range(trials + 1, 1, -1):
        state = step(state, line, ls.Trial(*np.array([alpha, value + 9, 9, 81]), np.False_))[0]
    trial = ls.Trial(*np.array([1, value - fall, slope, g_g]), np.False_)
    return bool(step(state, line, trial)[1].accept)


@pytest.mark.parametrize(
    ("setting", "sigma"),
    [({}, 0.3), ({"trials": 2}, 0.3), ({"trials": 3}, 0.9), ({"scaled": True}, 0.9)],
)
def test_adaptive_wolfe_is_strict_at_first_unless_the_step_is_newtons(setting, sigma):
    for slope in (sigma, -sigma):
        assert accepts(ls.AdaptiveWolfe(), 0.5, 0.99 * slope, **setting)
        assert not accepts(ls.AdaptiveWolfe(), 0.5, 1.01 * slope, **setting)


def test_adaptive_wolfe_waives_the_fall_only_within_the_noise():
    assert accepts(ls.AdaptiveWolfe(), 1.1e-4, 0.0)
    assert not accepts(ls.AdaptiveWolfe(), 0.9e-4, 0.0)
    # The noise is 64 roundings of f, which is 14.2 here.
    assert accepts(ls.AdaptiveWolfe(), -14.0, 0.0, value=1e15)
    assert not accepts(ls.AdaptiveWolfe(), -15.0, 0.0, value=1e15)


def test_projection_weighs_the_slope_against_the_whole_residual():
    least = 0.8 * 0.5 * D_D
    assert accepts(ls.Projection(), math.nan, -1.01 * least, g_g=0.25)
    assert not accepts(ls.Projection(), math.nan, -0.99 * least, g_g=0.25)


def test_strong_wolfe_is_quick_on_the_hard_functions():
    counts = [len(replay(ls.StrongWolfe(), phi, a)[1]) for phi in MORE_THUENTE for a in STARTS]
    assert max(counts) <= 25
    assert np.mean(counts) <= 10


@pytest.mark.parametrize("start", [0.1, 1.0, 10.0, 1e3])
def test_interpolation_is_exact_on_a_parabola(start):
    assert replay(ls.StrongWolfe(), parabola, start)[1] == pytest.approx([start, 3])


@pytest.mark.parametrize("search", [ls.StrongWolfe(), ls.SlopeBracket()], ids=name_of)
def test_gives_up_at_a_kink_and_on_an_endless_slope(search):
    alpha, tried = replay(search, lambda a: (abs(a - 1.1), math.copysign(1, a - 1.1)), 0.5)
    assert alpha is None
    assert tried[-1] == pytest.approx(1.1)
    assert replay(search, lambda a: (-a, -1.0), 1.0)[0] is None


def test_only_relaxed_searches_step_where_f_is_lost_in_rounding():
    def phi(a):
        return 1.0 + (2e-16 if a else 0), 1e-20 * (a - 3)

    assert replay(ls.WeakWolfe(), phi, 1.0)[0] is None
    for search in (ls.ApproximateWolfe(), ls.ImprovedWolfe(), ls.SlopeBracket()):
        assert replay(search, phi, 1.0)[0] == 1.0


def test_slope_bracket_doubles_and_then_stays_in_its_bracket():
    def phi(a):
        return math.nan, max(-1, 10 * (a - 3.3))  # acceptable from 3.21 to just under 3.3

    assert replay(ls.SlopeBracket(), phi, 1.0)[1] == [1, 2, 4, 3, 3.5, 3.25]


def test_dong_probes_then_halves_from_the_secant_step():
    # The exact minimiser has slope 0, which is not below σφ′(0).
    assert replay(ls.Dong(), parabola, 1.0)[1] == pytest.approx([1, 3, 1.5])
    assert replay(ls.ApproximateSlopeBracket(), parabola, 1.0)[1] == pytest.approx([1, 3])


def test_dong_asks_more_where_the_probe_shows_negative_curvature():
    def phi(a):
        return math.nan, {0: -1.0, 1: -3.0}.get(a, -0.1)

    # The probe shows μ‖d‖² = −2, so ρ = ½ and the condition is −0.1 + α ≤ −σ.
    assert replay(ls.Dong(), phi, 1.0)[1] == [1, 0.5, 0.25, 0.125, 0.0625]


@pytest.mark.parametrize(("search", "factor"), [(ls.ModifiedArmijo(), 0.5), (ls.Projection(), 0.9)])
def test_backtracking_takes_the_largest_power(search, factor):
    powers = (factor**j for j in range(100))
    largest = next(a for a in powers if CONDITIONS[search](a, *barrier(a), *barrier(0.0)))
    first = search.initial_step(line_of(barrier), NO_STEP, None)
    assert replay(search, barrier, first)[0] == pytest.approx(largest)


NO_STEP = ls.LastStep(*jnp.zeros(3), np.int32(0))
LAST_STEP = ls.LastStep(*jnp.array([2.0, -12.0, -4.0]), np.int32(0))


def probe_of(phi, asked):
    def probe(alpha, wanted=True):
        asked.extend([float(alpha)] * bool(wanted))
        return np.float64(phi(float(alpha))[0] if wanted else math.nan)

    return probe


@pytest.mark.parametrize(
    ("rule", "first", "later"),
    [
        (ls.ConstantStep(0.3), 0.3, 0.3),
        (ls.previous_step, 1, 2),
        (ls.slope_ratio_step, D_D**-0.5, 2 * 12 / 6),
        (ls.secant_step, D_D**-0.5, 2 * 12 / 8),
    ],
)
def test_initial_step(rule, first, later):
    assert rule(line_of(parabola), NO_STEP, None) == pytest.approx(first)
    assert rule(line_of(parabola), LAST_STEP, None) == pytest.approx(later)


@pytest.mark.parametrize("end_slope", [-12.0, -20.0])
def test_secant_step_starts_afresh_without_positive_curvature(end_slope):
    last = LAST_STEP._replace(end_slope=jnp.asarray(end_slope))
    assert ls.secant_step(line_of(parabola), last, None) == pytest.approx(D_D**-0.5)


@pytest.mark.parametrize("rule", [ls.ParabolaStep(), ls.AdaptiveStep()], ids=name_of)
@pytest.mark.parametrize("last", [NO_STEP, LAST_STEP], ids=["first", "later"])
def test_one_probe_finds_the_minimiser_of_a_parabola(rule, last):
    asked = []
    assert rule(line_of(parabola), last, probe_of(parabola, asked)) == pytest.approx(3)
    assert len(asked) == 1


@pytest.mark.parametrize(
    "phi",
    [lambda a: (-a - a**2, -1.0), lambda a: (math.inf if a else 0.0, -1.0)],
    ids=["concave", "not finite"],
)
def test_parabola_step_doubles_the_last_step_without_a_fit(phi):
    asked = []
    assert ls.ParabolaStep()(line_of(phi), LAST_STEP, probe_of(phi, asked)) == 4
    assert asked == pytest.approx([0.2])


def test_parabola_step_does_not_probe_within_rounding():
    asked, line = [], line_of(parabola, value=1e20)
    assert ls.ParabolaStep()(line, LAST_STEP, probe_of(parabola, asked)) == 4
    assert not asked


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (ls.StrongWolfe, "sigma", 1.0),
        (ls.WeakWolfe, "delta", 0.5),
        (ls.ApproximateWolfe, "delta", 0.6),
        (ls.ImprovedWolfe, "epsilon", -1.0),
        (ls.GeneralizedWolfe, "mu", 0.5),
        (ls.GeneralizedWolfe, "sigma1", 0.3),
        (ls.YuanWeiLu, "iota1", 0.3),
        (ls.YuanWeiLu, "tau", 0.2),
        (ls.ModifiedArmijo, "gamma", 1.0),
        (ls.SlopeBracket, "delta", 0.95),
        (ls.ApproximateSlopeBracket, "delta", 0.5),
        (ls.Dong, "t", 1.0),
        (ls.Projection, "rho", 1.0),
        (ls.ConstantStep, "alpha", 0.0),
        (ls.ParabolaStep, "psi1", 0.0),
    ],
)
def test_parameter_out_of_range_is_named(make, name, value):
    with pytest.raises(ValueError, match=name):
        make(**{name: value})
