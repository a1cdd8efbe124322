"""A solve's results are the same, up to rounding, with any workaround off."""

import ast
import collections
import functools
import pathlib
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax import Status, xla
from cgjax.xla import switches

# The first solve of a batch is cut short. It shows an iterate on the way, and has to wait unchanged
# while the others go on.
MAXITER = np.array([3, 1000, 1000])


def minimum(x0, **keywords):
    """L-BFGS on few unknowns takes short sums."""
    return cgjax.minimize(lambda x: jnp.sum(jnp.cosh(jnp.cumsum(x - 1) / 2)), x0, **keywords)


def root(x0, **keywords):
    """With a preconditioner, this is a Krylov solve, whose updates are nested and in place."""

    def residual(x):
        return 4 * x + x**3 - jnp.roll(x, 1) - 4

    return cgjax.root(residual, x0, tol=1e-9, preconditioner=lambda x, v: v / 4, **keywords)


SIZES = {minimum: 5, root: 250}
# The root finder's finite differences magnify rounding to about √eps.
TOLERANCES = {minimum: 1e-11, root: 1e-7}


class Run(NamedTuple):
    result: cgjax.Result
    shown: list
    operations: collections.Counter


@functools.cache
def run(solve, *off):
    """A batch of solves, the points that its host callback saw, and its program's operations."""
    shown = []
    starts = np.random.default_rng(0).uniform(0, 2, (len(MAXITER), SIZES[solve]))
    batch = jax.vmap(lambda x0, n: solve(x0, maxiter=n, callback=cgjax.on_host(shown.append)))
    with switches.without(*off):
        lowered = jax.jit(batch).lower(starts, MAXITER)
    result = jax.block_until_ready(lowered.compile()(starts, MAXITER))
    return Run(result, shown, collections.Counter(re.findall(r"stablehlo\.\w+", lowered.as_text())))


@pytest.mark.parametrize(
    ("solve", "names"),
    [
        (minimum, ["few kernels"]),
        (minimum, ["short sums"]),
        (minimum, ["shared lanes"]),
        pytest.param(root, switches.WORKAROUNDS, id="root-all"),
    ],
    ids=lambda value: value.__name__ if callable(value) else ", ".join(value),
)
def test_results_do_not_depend_on_a_workaround(solve, names):
    on, off = run(solve), run(solve, *names)
    assert on.operations != off.operations
    for result, shown, _ in (on, off):
        assert list(result.status) == [Status.MAX_ITERATIONS, Status.CONVERGED, Status.CONVERGED]
        np.testing.assert_allclose(result.x[1:], 1, rtol=1e-7)
        assert len(shown) == result.nit.sum()
    # Rounding may change the last steps of a full solve, so counts are compared on the short one.
    for name in ("x", "fun", "nit", "nfev"):
        actual, expected = getattr(off.result, name)[0], getattr(on.result, name)[0]
        np.testing.assert_allclose(actual, expected, rtol=0, atol=TOLERANCES[solve])


@pytest.mark.parametrize("name", ["little effort", "one kernel"])
def test_a_plain_call_does_not_depend_on_a_workaround(name, compilations):
    on = minimum(np.zeros(5), maxiter=3)
    compilations.clear()
    with switches.without(name):
        off = minimum(np.zeros(5), maxiter=3)
    assert compilations
    np.testing.assert_allclose(off.x, on.x, rtol=0, atol=1e-11)


def test_a_derivative_does_not_depend_on_shared_code():
    def first(shift):
        return cgjax.minimize(lambda x: jnp.sum(jnp.cosh(x - shift**2)), np.zeros(2), tol=1e-9).x[0]

    with switches.without("shared code"):
        assert jax.jit(jax.grad(first))(0.7) == pytest.approx(1.4)


def test_jax_reuses_no_trace_that_was_made_under_other_switches():
    is_on = jax.jit(lambda: switches.is_on("short sums"))
    assert is_on()
    with switches.without("short sums"):
        assert not is_on()
    assert is_on()


def test_blocks_nest_and_are_undone_by_an_error():
    def turned_off():
        return {name for name in switches.WORKAROUNDS if not switches.is_on(name)}

    with switches.without("short sums"):
        with pytest.raises(ZeroDivisionError), switches.without("shared lanes"):
            assert turned_off() == {"short sums", "shared lanes"}
            raise ZeroDivisionError
        assert turned_off() == {"short sums"}
    assert not turned_off()


def test_unknown_names_are_refused():
    with pytest.raises(ValueError, match="Known: one kernel"), switches.without("kernels"):
        pass


def test_the_package_imports_nothing_else_of_cgjax():
    for path in pathlib.Path(xla.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                names = [node.module] if hasattr(node, "module") else [v.name for v in node.names]
                assert not any(re.match(r"cgjax(?!\.xla)", name) for name in names), path
