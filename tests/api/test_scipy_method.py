"""cgjax as SciPy's `method`, against SciPy's own methods and known minima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

import cgjax

START, BOX = np.array([-1.2, 1.0]), [(-2.0, 2.0), (-2.0, 2.0)]
# The wells are at the roots of the derivative 4x³ − 4x + 0.3, and the leftmost is the deeper.
DEEPEST = np.roots([4, 0, -4, 0.3]).min()


def wells(x, tilt):
    return jnp.sum((x**2 - 1) ** 2 + tilt * x)


def solve(fun, x0=START, args=(), **keywords):
    return optimize.minimize(fun, x0, args, method=cgjax.scipy_method, **keywords)


def test_result_is_scipys_with_numpy_values():
    result = solve(wells, [-1, -1], 0.3, bounds=BOX, jac="3-point")
    assert type(result) is optimize.OptimizeResult and "Converged" in repr(result)
    np.testing.assert_allclose(result.x, DEEPEST, rtol=1e-10)
    assert result.success is True and result.x.flags.writeable
    assert {name: type(value) for name, value in result.items()} == {
        **dict.fromkeys(("x", "jac"), np.ndarray),
        **dict.fromkeys(("status", "nit", "nfev", "njev", "nrestart"), int),
        **dict.fromkeys(("message", "method"), str),
        "fun": float,
        "success": bool,
    }


@pytest.mark.parametrize(
    "bounds",
    [
        [[-0.5, 0.0], [-3.0, 2.0]],  # `cgjax.minimize` would find these two pairs ambiguous.
        np.array([[-0.5, 0.0], [-3.0, 2.0]]),
        ((-0.5, None), (None, None)),
        optimize.Bounds([-0.5, -3], 0),
    ],
)
def test_bounds_are_read_as_scipy_reads_them(bounds):
    result = solve(wells, [-0.2, -0.8], (0.3,), bounds=bounds)
    np.testing.assert_allclose(result.x, [-0.5, DEEPEST])


def test_global_optimisers_compile_once(compilations):
    def in_either(x, tilt):  # Two of them also evaluate it themselves, which NumPy does faster.
        return ((x**2 - 1) ** 2 + tilt * x).sum()

    solve(in_either, args=(0.3,), bounds=BOX)
    compilations.clear()
    local = {"method": cgjax.scipy_method, "bounds": BOX}
    hopped = optimize.basinhopping(
        wells, [1, 1], 50, stepsize=2, minimizer_kwargs={**local, "args": (0.3,)}, rng=0
    )
    assert hopped.minimization_failures == 0 and hopped.njev > 50 and not compilations

    sampled = optimize.shgo(in_either, BOX, (0.3,), minimizer_kwargs=local, sampling_method="sobol")
    annealed = optimize.dual_annealing(in_either, BOX, (0.3,), 100, minimizer_kwargs=local, rng=0)
    assert sampled.nljev > 0 and annealed.njev > 0 and not compilations
    for result in (hopped, sampled, annealed):
        np.testing.assert_allclose(result.x, DEEPEST, rtol=1e-7)


def test_value_and_gradient_from_one_function_stay_compiled():
    calls = []

    def both(x, tilt):
        calls.append(isinstance(x, jax.core.Tracer))
        return wells(x, tilt), 4 * x * (x**2 - 1) + tilt

    np.testing.assert_allclose(solve(both, [-2, -1], (0.3,), jac=True, bounds=BOX).x, DEEPEST)
    assert len(calls) <= 3
    local = {"method": cgjax.scipy_method, "jac": True}
    sampled = optimize.shgo(both, BOX, (0.3,), n=32, minimizer_kwargs=local)
    np.testing.assert_allclose(sampled.x, DEEPEST)
    assert calls.count(True) <= 2 * (1 + len(sampled.xl))


def test_numpy_function_is_called_in_python(compilations):
    calls = []

    def both(x, shift):
        value = rosen(x)
        calls.append(x)
        x -= 0  # SciPy's users may write to x.
        return np.array([value + shift]), list(rosen_der(x))

    result = solve(both, args=(2,), jac=True)
    assert result.success and result.fun == pytest.approx(2) and result.nfev == len(calls)
    np.testing.assert_allclose(result.x, 1, atol=1e-8)
    compilations.clear()
    assert solve(both, -START, (3,), jac=True).fun == pytest.approx(3) and not compilations

    def fails(x):
        if rosen(x) < 1:
            raise KeyError("mine")
        return rosen(x), rosen_der(x)

    with pytest.raises(KeyError, match="mine"):
        solve(fails, jac=True)
    with pytest.raises(ValueError, match=r"in place of float64 numbers of shape \(2,\)"):
        solve(lambda x: (rosen(x), np.ones(3)), jac=True)
    with pytest.raises(TypeError, match=r"must return \(value, gradient\)"):
        solve(rosen, jac=True)


def forgiving(x):
    try:
        return float(np.sum((np.asarray(x) - 3) ** 2))
    except Exception:
        return 1e10


def partly_forgiving(x):
    try:
        penalty = np.sum(np.square(x - 6))
    except Exception:
        penalty = 0
    return (x**2).sum() + penalty


def forgiving_with_gradient(x):
    try:
        return np.sum(np.square(x - 3)), 2 * (x - 3)
    except Exception:
        return 1e10, np.zeros(2)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (forgiving, None),
        (forgiving, lambda x: 2 * (x - 3)),
        (partly_forgiving, None),
        (partly_forgiving, lambda x: 4 * x - 12),
        (forgiving_with_gradient, True),
    ],
)
def test_a_function_that_catches_errors_is_not_compiled(fun, jac):
    result = solve(fun, jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x, 3, rtol=1e-7)


@pytest.mark.parametrize(
    "value", [rosen, lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2]
)
def test_jac_may_return_what_fun_has_stored(value):
    stored = {"g": np.zeros(2)}

    def fun(x):
        stored["g"] = rosen_der(x)
        return value(x)

    np.testing.assert_allclose(solve(fun, jac=lambda x: stored["g"]).x, 1, atol=1e-8)


def test_constraints_from_a_generator_hold():
    rows = ({"type": "ineq", "fun": lambda x, i=i: 0.5 - x[i]} for i in range(2))
    result = solve(rosen, jac=rosen_der, constraints=rows)
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-7)


def test_differences_count_their_calls_and_stay_within_bounds():
    points = []

    def fun(x):
        points.append(x)
        return rosen(x)

    result = solve(fun, bounds=[(-2, 0.5), (0.0, 2)])
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-7)
    called = np.array([x for x in points if isinstance(x, np.ndarray)])
    assert len(called) == result.nfev and called[:, 0].max() <= 0.5 and called[:, 1].min() >= 0
    assert 40 < solve(rosen, options={"maxfev": 52}).nfev <= 52


def test_hessp_in_numpy_selects_newton():
    result = solve(rosen, jac=rosen_der, hessp=rosen_hess_prod, tol=1e-9)
    assert result.success and result.method == "Newton-CG" and result.nhev > 0
    assert np.abs(rosen_der(result.x)).max() <= 1e-9


def test_callbacks_and_options():
    seen, options = [], {"method": "fr", "return_all": True, "maxiter": 3, "workers": None}
    result = solve(wells, args=(0.3,), options=options, callback=lambda x: seen.append(x) or True)
    assert (result.method, result.status, result.nit) == ("fr", 1, 3)
    np.testing.assert_array_equal(result.allvecs, [START, *seen])

    def stop(intermediate_result):
        seen.append(intermediate_result)
        raise StopIteration

    result = solve(wells, args=(0.3,), options=options, callback=stop)
    theirs = optimize.minimize(rosen, START, callback=stop)
    assert (result.success, result.status, result.nit) == (False, theirs.status, theirs.nit)
    assert type(seen[-2]) is optimize.OptimizeResult
    assert seen[-2].fun == pytest.approx(float(wells(result.x, 0.3)))


def test_constraints_agree_with_slsqp():
    def distance(x):
        return ((x - 2) ** 2).sum()

    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    result = solve(distance, constraints=[disc])
    theirs = optimize.minimize(distance, START, method="SLSQP", constraints=[disc], tol=1e-12)
    assert result.success and result.maxcv == result.constr_violation < 1e-8
    np.testing.assert_allclose(result.x, theirs.x, atol=1e-6)
    assert type(result.multipliers[0]) is np.ndarray
    np.testing.assert_allclose(result.multipliers[0], 8**0.5 - 1, rtol=1e-6)


def test_a_float32_start_keeps_its_type_and_huge_bounds_become_infinite():
    result = solve(wells, np.float32([0.75, -1]), (0.3,), bounds=[(0.7, 0.8), (-1e50, 1e50)])
    assert result.success and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, [0.8, DEEPEST], rtol=1e-5)


@pytest.mark.usefixtures("float32_at_first")
def test_a_float64_start_is_solved_in_float64_whatever_the_setting():
    np.testing.assert_allclose(solve(wells, [-1, -1], (0.3,)).x, DEEPEST, rtol=1e-10)
    # A solve this large runs its callbacks on another thread, which has the global setting.
    centre, seen = 1.7e9 + np.arange(20_000) / 7, []

    def in_numpy(x):
        return np.sum(np.square(x - centre)), 2 * (x - centre)

    result = solve(in_numpy, centre + 1, jac=True, callback=seen.append)
    assert result.success and jnp.ones(1).dtype == np.float32
    np.testing.assert_allclose([result.x, seen[-1]], [centre] * 2, rtol=1e-12)


@pytest.mark.usefixtures("float32_at_first", "default_promotion")
def test_a_function_that_needs_float32_gets_it_with_a_warning():
    first = jnp.zeros(2)

    def looped(x):
        return wells(jax.lax.fori_loop(0, 2, lambda _, y: y + x / 2, first), 0.3)

    with pytest.warns(UserWarning, match="solves in float32") as caught:
        result = solve(looped, [0.75, -1], bounds=[(0.7, 0.8), (-9, 9)])  # float32 rounds 0.8 up.
    assert [warning.filename for warning in caught] == [__file__]
    assert result.success and result.x.dtype == np.float64 and result.x[0] == 0.8


@pytest.mark.parametrize(
    ("fun", "keywords", "error", "message"),
    [
        (lambda x: x.misspelt, {}, AttributeError, "'numpy.ndarray' object has no"),
        (jnp.sum, {"hess": np.diag}, ValueError, "Pass hessp"),
        (jnp.sum, {"hessp": jnp.add, "options": {"method": "CG"}}, ValueError, "hessp applies"),
        (jnp.sum, {"options": {"metod": "CG"}}, ValueError, "Did you mean 'method'"),
        (jnp.sum, {"options": {"eps": 1e-8}}, ValueError, "Unknown key 'eps'"),
        (jnp.sum, {"options": {"method": "Powell"}}, ValueError, "Unknown method"),
        (jnp.sum, {"bounds": [(0, 1)] * 3}, ValueError, "each of the 2 unknowns"),
        (jnp.sum, {"bounds": [(1, 0)] * 2}, ValueError, "no room"),
        (jnp.sum, {"callback": 1}, TypeError, "callback must be a function"),
    ],
)
def test_what_cannot_be_honoured_is_refused(fun, keywords, error, message):
    with pytest.raises(error, match=message):
        solve(fun, **keywords)
