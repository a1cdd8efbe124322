"""The parts that keep a solve from climbing: the gate for iterates, the noise and the edge."""

import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax.core.objective import Iterate
from cgjax.linesearch.interpolation import End
from cgjax.linesearch.noise import Noise, is_beyond_edge
from cgjax.linesearch.protocol import Line
from cgjax.minimization.gate import Gate, Proposal

YES, NO = jnp.asarray(True), jnp.asarray(False)


def point(value, estimated=NO):
    return Iterate((), (), jnp.asarray(value, float), jnp.asarray(1.0), [], estimated)


def judged(gate, iterate, new, claim=np.inf, finite=YES):
    return gate.judge(iterate, new, finite, Proposal(new, YES, YES, 0.1, claim, NO))


def test_rises_within_the_noise_do_not_add_up():
    gate, move = judged(Gate(5.0), point(5), point(5.08))
    assert move.stepped and gate.reference == 5
    assert judged(gate, point(5.08), point(5.16))[1].refused
    assert judged(gate, point(5.08), point(1), finite=NO)[1].refused


def test_an_estimate_is_kept_on_trust_and_then_held_to_its_claim():
    estimate = point(1, estimated=YES)
    gate, move = judged(Gate(5.0), point(5), estimate, claim=3.0)
    assert move.stepped
    assert judged(gate, estimate, point(2.9))[1].arrived
    assert judged(gate, estimate, point(4))[1].refused


@pytest.mark.parametrize(
    ("value", "slope", "beyond"),
    [
        (np.nan, 0, True),
        (0, np.inf, True),
        (1e10, 0, True),  # a constant penalty
        (1e10, 1e-3, True),
        (1e10, 2e10, False),  # a steep parabola
        (-1e10, 0, False),
    ],
)
def test_the_edge_is_a_value_that_no_slope_explains(value, slope, beyond):
    assert is_beyond_edge(End(0.0, 1.0, -1.0), End(1.0, value, slope), 1e-15) == beyond


def line_at(value):
    blank = Line._make(jnp.asarray(0.0) for _ in Line._fields)
    return blank._replace(value=value, slope=-1.0, d_d=1.0, eps=np.finfo(float).eps)


def noise_from(errors):
    """The noise that trials at α = 1e-6 and 2e-6 show, with these errors in φ(α) = 1 − α."""
    line, noise = line_at(1.0), Noise.unknown(jnp.asarray(0.0))
    for alpha, error in zip((1e-6, 2e-6), errors, strict=True):
        noise = noise.measure(line, End(*jnp.array([alpha, 1 - alpha + error, -1])), 1.0, NO)
    return noise


def test_only_an_error_that_goes_up_and_down_is_noise():
    assert 1e-4 <= noise_from([1e-4, -1e-4]).allowance <= 1e-2
    for errors in ([1e8, 1e8], [0, 1e8], [1e-4, 2e-4]):  # penalties, and a wrong gradient
        assert noise_from(errors).allowance < 1e-10


def test_the_error_of_an_estimate_is_not_noise():
    noise, trial = Noise.unknown(jnp.asarray(0.0)), End(*jnp.array([1e-6, 1 - 1e-6 + 5e-12, -1]))
    assert noise.measure(line_at(1.0), trial, 1.0, NO).allowance > 5e-12
    assert noise.measure(line_at(1.0), trial, 1.0, ~NO).allowance == 0


def test_noise_is_forgotten_once_f_has_fallen_far_below_it():
    noise = noise_from([1e-4, -1e-4])
    assert noise.carried_to(line_at(0.999), 0).allowance == noise.allowance
    assert noise.carried_to(line_at(0.5), 0).allowance < 1e-13


def test_a_search_by_slopes_does_not_take_a_penalty_for_a_minimum():
    def fun(x):
        return jnp.where((x > 0).all(), jnp.sum(jnp.array([1.0, 30]) * (x - 0.1) ** 2), 1e10)

    for x0 in ([0.5, 0.3], [0.2, 0.9], [4.0, 4.0]):
        result = cgjax.minimize(fun, x0, method="mdyhs+1", tol=1e-8)
        assert result.success
        np.testing.assert_allclose(result.x, 0.1, atol=1e-8)
