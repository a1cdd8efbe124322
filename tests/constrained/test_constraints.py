"""Solves with general constraints, against closed forms and SciPy's SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import cgjax
from benchmarks import stress_constrained
from cgjax import Status
from cgjax.core.constraints import Constraints


def hs71(x):
    return x[0] * x[3] * jnp.sum(x[:3]) + x[2]


HS71_START = np.array([1.0, 5, 5, 1])
HS71 = [
    {"type": "eq", "fun": lambda x, radius: x @ x - radius, "args": (40.0,)},
    NonlinearConstraint(lambda x: -jnp.prod(x), -np.inf, -25),
    LinearConstraint(scipy.sparse.csr_array([[0.0, 1, -1, 0], [1, 1, 1, 1]]), [-3, 0], [0.5, 20]),
]
ON_CIRCLE = {"type": "eq", "fun": lambda x: x @ x - 1}


@pytest.fixture(scope="module")
def by_slsqp():
    bounds, options = [(1, 5)] * 4, {"ftol": 1e-13}
    dense = [*HS71[:2], LinearConstraint(HS71[2].A.toarray(), HS71[2].lb, HS71[2].ub)]
    return scipy.optimize.minimize(
        hs71,
        HS71_START,
        (),
        "SLSQP",
        jax.grad(hs71),
        bounds=bounds,
        constraints=dense,
        options=options,
    )


@pytest.fixture(scope="module")
def watched_solve():
    """A solve of problem 71 of Hock and Schittkowski, with all that it showed and called."""
    points, shown = [], []

    def fun(x):
        jax.debug.callback(points.append, x)
        return hs71(x), 2 * x

    def solve(stop_at=-1, **limits):
        def callback(intermediate_result):
            shown.append(intermediate_result)
            return intermediate_result.nit == stop_at

        points.clear(), shown.clear()
        keywords = {"tol": 1e-9, "maxiter": 500, "maxfev": 5000} | limits
        result = cgjax.minimize(
            fun,
            HS71_START,
            has_aux=True,
            bounds=(1, 5),
            constraints=HS71,
            history=True,
            callback=cgjax.on_host(callback),
            **keywords,
        )
        return result, np.array(points), list(shown)

    return solve


def test_solution_and_multipliers_are_those_of_slsqp(watched_solve, by_slsqp):
    result, points, _ = watched_solve()
    assert result.success and result.constr_violation <= 1e-9
    np.testing.assert_allclose(result.x, by_slsqp.x, atol=1e-6)
    equality, product, (difference, total) = result.multipliers
    # SLSQP lists the lower limits of a constraint, and then its upper ones.
    ours = [equality, product, 0, 0, difference, total]
    np.testing.assert_allclose(ours, by_slsqp.multipliers, atol=1e-5)
    assert difference > 0 and total == 0
    assert points.min() >= 1 and points.max() <= 5 and len(points) == result.nfev


def test_results_callbacks_and_history_show_f_and_not_the_lagrangian(watched_solve):
    result, _, shown = watched_solve()
    assert [int(seen.nit) for seen in shown] == list(range(1, result.nit + 1))
    for seen in (result, shown[0], shown[-1]):
        np.testing.assert_allclose(seen.fun, hs71(seen.x), rtol=1e-14)
        np.testing.assert_allclose(seen.jac, jax.grad(hs71)(seen.x), rtol=1e-14)
        np.testing.assert_array_equal(seen.aux, 2 * seen.x)
        assert seen.constr_violation >= abs(seen.x @ seen.x - 40) - 1e-13
    assert result.history.fun[-1] == result.fun and result.history.grad_norm[-1] <= 1e-9
    np.testing.assert_allclose(result.history.fun[1], shown[0].fun, rtol=1e-14)


def test_limits_and_the_callback_hold_in_whichever_round_they_fall(watched_solve):
    whole = watched_solve()[0]
    for nit in range(1, whole.nit - 1):
        result, _, shown = watched_solve(stop_at=nit)
        assert (result.status, result.nit) == (Status.STOPPED, nit)
        np.testing.assert_array_equal(result.x, shown[-1].x)
    for nit in range(whole.nit - 1):
        result = watched_solve(maxfev=nit + 1)
        assert result[0].status == Status.MAX_EVALUATIONS and len(result[1]) <= nit + 1
        np.testing.assert_allclose(result[0].fun, hs71(result[0].x), rtol=1e-14)


def test_an_unreachable_tolerance_gives_the_solution_without_success(watched_solve, by_slsqp):
    result = watched_solve(tol=1e-25, maxfev=100_000)[0]
    assert not result.success and result.status != Status.INFEASIBLE
    np.testing.assert_allclose(result.x, by_slsqp.x, atol=1e-5)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_no_false_success_on_problems_with_known_solutions(precision, default_promotion):
    """These include redundant, infeasible and unbounded ones, at random scales."""
    case = stress_constrained.Case(precision, "L-BFGS")
    for family, counts in stress_constrained.stress(case, seed=0, count=20):
        assert counts["false"] == counts["misjudged"] == 0, family
        assert counts["solved"] >= (12 if precision == "float32" else 18), family


@pytest.fixture(scope="module")
def in_a_ring():
    """Minimise −(d·x)⁴ − tilt·x₀ with inner ≤ ‖x‖² ≤ outer."""

    @jax.jit
    def solve(x0, d, tilt, inner, outer, maxiter):
        rows = NonlinearConstraint(
            lambda x: {"in": x @ x - inner, "out": [x @ x]}, 0.0, {"in": np.inf, "out": outer}
        )
        fun = lambda x: -((jnp.asarray(d) @ x) ** 4) - tilt * x[0]  # noqa: E731
        return cgjax.minimize(fun, x0, constraints=rows, maxiter=maxiter)

    def with_defaults(x0, d=(1.0, 0.0), tilt=0.0, inner=-1.0, outer=1.0, maxiter=1000):
        return solve(jnp.array(x0), d, tilt, inner, outer, maxiter)

    return with_defaults


def test_a_tiny_feasible_set_is_not_taken_for_rounding(in_a_ring):
    result = in_a_ring([0.0, 0.0], tilt=1e9, outer=1e-18)
    assert result.success and result.x[0] == pytest.approx(1e-9, rel=1e-3, abs=0)


def test_a_multiplier_of_zero_has_the_sign_of_the_nearer_limit():
    """A loose `tol` may leave it zero although that limit binds, and its derivative then counts."""
    limits = Constraints((), jnp.array([0.0, 0, 0, 1]), jnp.array([1.0, 1, 1, 1]))
    signs = limits.signs(jnp.array([0.9, 0.1, 0.1, 1.1]), jnp.array([0.0, 0, -1, -1]))
    assert list(signs) == [-1, 1, -1, 1]


def test_an_unbounded_subproblem_is_left_behind(in_a_ring):
    """The first penalty goes by the slope at the start, which is tiny, and f is quartic in x."""
    result = in_a_ring([1e-3, 0.5], inner=-1.0)
    assert result.success
    np.testing.assert_allclose(abs(result.x), [1, 0], atol=1e-8)
    (multipliers,) = result.multipliers
    assert multipliers["in"] == 0 and multipliers["out"][0] == pytest.approx(2)


def test_a_start_where_every_gradient_vanishes_is_left(in_a_ring):
    result = in_a_ring([0.0, 0.0], d=(0.0, 0.0), inner=0.25)
    assert result.success and 0.25 - 1e-10 <= result.x @ result.x <= 1 + 1e-10


def test_infeasible_constraints_give_the_least_violation(in_a_ring):
    result = in_a_ring([0.3, 0.1], tilt=1.0, inner=2.0)
    assert result.status == Status.INFEASIBLE and not result.success
    assert result.constr_violation == pytest.approx(0.5, abs=1e-2)


def test_a_start_that_is_not_finite_or_may_not_move_is_returned(in_a_ring):
    assert in_a_ring([0.3, 0.1], inner=np.nan).status == Status.NON_FINITE
    assert in_a_ring([0.3, 0.1], outer=-1.0).status == Status.NON_FINITE
    assert in_a_ring([np.nan, 0.1]).status == Status.NON_FINITE
    result = in_a_ring([3.0, 0.0], maxiter=0)
    assert (result.status, result.fun, result.constr_violation) == (Status.MAX_ITERATIONS, -81, 8)
    assert in_a_ring([3.0, 0.0], maxiter=7).nit == 7


WEIGHTS, SUM = np.array([1.0, 2, 4]), {"type": "eq", "fun": lambda x: jnp.sum(x) - 7}


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "prp+", "preconditioner": lambda x, g: g / WEIGHTS},
        {"method": "Newton-CG", "hessp": lambda x, v: WEIGHTS * v},
        {"method": "BFGS", "jac": "forward"},
    ],
    ids=lambda keywords: keywords["method"],
)
def test_any_method_solves_the_subproblems(keywords):
    result = cgjax.minimize(
        lambda x: x @ (WEIGHTS * x) / 2, np.zeros(3), tol=1e-7, constraints=SUM, **keywords
    )
    assert result.success and result.method == keywords["method"]
    np.testing.assert_allclose([*result.x, *result.multipliers], [4, 2, 1, 4], atol=1e-6)


def test_a_constraint_that_jax_cannot_differentiate_uses_its_jac():
    def on_host(function, shape):
        return lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct(shape, x.dtype), x)

    circle = {
        "type": "eq",
        "fun": on_host(lambda x: x @ x - 1, ()),
        "jac": on_host(lambda x: 2 * x, (2,)),
    }
    result = cgjax.minimize(lambda x: 3 * x[0] + 4 * x[1], [1.0, 0], constraints=circle, tol=1e-8)
    np.testing.assert_allclose([*result.x, *result.multipliers], [-0.6, -0.8, -2.5], atol=1e-7)


@pytest.mark.parametrize("in_lanes", [False, True])
def test_best_of_many_starts_is_feasible_if_any_is(in_lanes):
    """c has a peak below zero near −1, where f is lower than at any feasible point."""

    def c(x):
        x = jnp.sort(x) if in_lanes else x  # A sort keeps the solves out of one kernel.
        return 0.2 * x[0] - 5 * (x[0] ** 2 - 1) ** 2

    def solve(*starts):
        constraints = {"type": "ineq", "fun": c}
        return cgjax.multistart(
            jnp.sum, np.array(starts)[:, None], constraints=constraints, tol=1e-8
        )

    best, everything = solve(-1.0, 1.0, -1.1)
    assert list(everything.status) == [Status.INFEASIBLE, Status.CONVERGED, Status.INFEASIBLE]
    assert best.success and best.x[0] == pytest.approx(
        scipy.optimize.brentq(lambda t: c(jnp.array([t])), 0, 1)
    )
    assert everything.multipliers[0].shape == (3,) and best.multipliers[0].shape == ()
    best, everything = solve(-1.0, -1.05, -1.1)
    assert (
        best.status == Status.INFEASIBLE
        and best.constr_violation == everything.constr_violation.min()
    )


@pytest.mark.parametrize("tol", [1e-6, None])
def test_the_objective_is_in_the_program_once_and_no_jacobian_is_formed(tol):
    def solve(x0):
        rows = {"type": "ineq", "fun": lambda x: jnp.diff(x) ** 3}
        return cgjax.minimize(lambda x: jnp.sum(jnp.tanh(x)), x0, constraints=rows, tol=tol)

    program = str(jax.make_jaxpr(solve)(jnp.ones(70_000)))
    assert (
        program.count("= tanh") == 1
        and "69999,70000" not in program
        and "70000,69999" not in program
    )


@pytest.mark.parametrize(
    ("constraints", "keywords", "message"),
    [
        (abs, {}, "constraints must be a dictionary"),
        (scipy.optimize.Bounds(0, 1), {}, "Pass a Bounds as bounds"),
        ([ON_CIRCLE, {"fun": abs}], {}, r"type of constraints\[1\] must be"),
        ({"type": "eq", "fn": abs}, {}, "unknown key 'fn'"),
        ({"type": "eq", "fun": 1.0}, {}, "fun of constraints must be a function"),
        ({"type": "ineq", "fun": lambda x: x[0] >= 1}, {}, "return a - b"),
        ({"type": "eq", "fun": lambda x: None}, {}, "must return numbers"),
        ({"type": "eq", "fun": lambda x: jax.lax.complex(x, x)}, {}, "must return real numbers"),
        ({"type": "eq", "fun": lambda x, a: x}, {}, "args holds 0 item"),
        ({"type": "eq", "fun": np.linalg.norm}, {}, "constraints passed a traced array to NumPy"),
        (ON_CIRCLE | {"jac": lambda x: jnp.eye(2)}, {}, "a row for each of its 1 value"),
        (
            {"type": "eq", "fun": lambda x: jnp.tile(x, 2), "jac": lambda x: jnp.eye(2, 4)},
            {},
            "shape",
        ),
        (NonlinearConstraint(abs, [0, 0, 0], 1), {}, "lb and ub of constraints must"),
        (NonlinearConstraint(abs, 2, 1), {}, "leaves no room"),
        (NonlinearConstraint(abs, 0, 1, keep_feasible=True), {}, "keep_feasible"),
        (LinearConstraint(np.eye(3), 0, 1), {}, r"matrix of shape \(3, 3\)"),
        (ON_CIRCLE, {"l1": 1.0}, "cannot be combined with l1"),
        (ON_CIRCLE, {"carry": 1.0}, "cannot be combined with carry"),
        (ON_CIRCLE, {"options": {"ftol": 1e-3}}, "cannot be combined with options"),
    ],
)
def test_bad_input_is_named(constraints, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cgjax.minimize(jnp.sum, [1.0, 2.0], constraints=constraints, **keywords)


def test_entry_points_without_constraints_say_so():
    with pytest.raises(ValueError, match=r"solver\(\) cannot honour constraints"):
        cgjax.solver(jnp.sum, constraints=ON_CIRCLE)
    with pytest.raises(ValueError, match="constraints need values of f"):
        cgjax.minimize(None, [1.0], jac=abs, method="dong-prp+", constraints=ON_CIRCLE)
    with pytest.raises(TypeError, match="constraints"):
        cgjax.nonlinear_cg(constraints=ON_CIRCLE)


def test_no_constraints_compile_to_the_same_program():
    def program(**keywords):
        return str(
            jax.make_jaxpr(lambda x: cgjax.minimize(hs71, x, tol=1.0, **keywords).x)(HS71_START)
        )

    lines = [
        [line for line in program(**k).splitlines() if "0x" not in line]
        for k in ({}, {"constraints": ()})
    ]
    assert lines[0] == lines[1]
