"""Which stages a system gets, and how the solve moves from one to the next."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax import Status
from cgjax.roots import stages
from tests.problems import Calls
from tests.roots.parts import problem_of


@pytest.mark.parametrize(
    ("size", "preconditioned", "methods"),
    [
        (30, False, "hybrid"),
        (31, False, "spectral+krylov+hybrid"),
        (200, False, "spectral+krylov+hybrid"),
        (201, False, "spectral+krylov"),
        (30, True, "krylov+hybrid"),
        (201, True, "krylov"),
    ],
)
def test_the_methods_depend_on_the_size_and_the_preconditioner(size, preconditioned, methods):
    precondition = (lambda x, r: r) if preconditioned else None
    assert stages.name(problem_of(abs, np.ones(size), precondition=precondition)) == methods


CURVES = {
    "no root": lambda x: x**2 + 1,
    "underflow": lambda x: jnp.exp(-x),
}
FUN = Calls(lambda x, index: jax.lax.switch(index, list(CURVES.values()), x))
_solve = jax.jit(lambda x0, index: cgjax.root(FUN, x0, index))


def solve(name, x0):
    """The result, and how often the solve began at x0 by taking its first difference there."""
    result = _solve(np.float64(x0), list(CURVES).index(name))
    distances = np.abs(FUN.take() - x0)
    return result, np.sum((distances > 0) & (distances < 1e-7 * abs(x0)))


def test_all_four_stages_begin_at_the_start_before_the_solve_gives_up():
    result, beginnings = solve("no root", 8.0)
    assert result.status == Status.STALLED and beginnings == 4
    assert result.fun == pytest.approx(1, abs=1e-3)


def test_underflow_gets_one_more_start():
    result, beginnings = solve("underflow", 8.0)
    assert result.status == Status.STALLED and beginnings == 2


def test_no_stage_begins_from_a_zero_residual():
    result, beginnings = solve("underflow", 800.0)
    assert result.status == Status.STALLED and beginnings == 0 and result.nit == 0
